"""Drive a live sparsifier with the messages of support.stacks."""

import numpy as np
from rclpy.qos import QoSProfile, ReliabilityPolicy
from scipy.spatial.transform import Rotation
from support.generated import message_class
from support.live import DEEP

BUDGET = 8
BEST_EFFORT = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)


def start(live, case, **parameters):
    """Cycles run only on request, so the selection does not depend on timing."""
    settings = {"budget": BUDGET, "period": 1e6, "source": case.source, **case.settings}
    return live.start("sparsifier_node", **settings | parameters)


def send(live, messages, odometry_qos=DEEP):
    messages = list(messages)
    publishers = {
        topic: live.publisher(topic, message_class(kind), odometry_qos if topic == "odom" else DEEP)
        for topic, kind, _, _ in messages
    }
    if "odom" in publishers:  # a best-effort message is lost until the other side knows us too
        first = next(message for topic, _, _, message in messages if topic == "odom")
        live.until(lambda: publishers["odom"].publish(first) or "advance" in said(live))
    for topic, _, _, message in messages:
        publishers[topic].publish(message)
        live.spin(0.005 if odometry_qos is BEST_EFFORT else 0)


def said(live):
    return live.sparsifier["message"] or ""


def settle(live, run):
    poses = len({end for m in run for end in (m.source, m.target)})
    live.reports(poses=poses, loop_closures_seen=sum(m.closure for m in run))
    live.cycle()


def matrix_of(position, orientation):
    result = np.eye(4)
    result[:3, 3] = position.x, position.y, position.z
    result[:3, :3] = Rotation.from_quat([getattr(orientation, a) for a in "xyzw"]).as_matrix()
    return result
