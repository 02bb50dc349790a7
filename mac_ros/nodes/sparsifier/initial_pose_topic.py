"""The topic `initialpose`."""

from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from mac_ros.errors import InputError
from mac_ros.maps.initial_pose import InitialPose
from mac_ros.nodes import qos
from mac_ros.nodes.worker_node import WorkerNode
from mac_ros.online.overruling import Answer
from mac_ros.sources import fields


def subscribe_to_initial_pose(
    node: WorkerNode, take: Callable[[InitialPose], None], answer: Callable[[str, Answer], None]
) -> None:
    """A message that cannot be used is answered here. Each is named by its stamp."""

    def on_message(message: PoseWithCovarianceStamped) -> None:
        request = f"initialpose # {fields.read_stamp(message.header.stamp)}"
        try:
            guess = _read(message, node.settings.map_frame, request)
        except InputError as error:
            answer(request, Answer(False, str(error)))
        else:
            take(guess)

    node.create_subscription(PoseWithCovarianceStamped, "initialpose", on_message, qos.STREAM)


def _read(message: PoseWithCovarianceStamped, map_frame: str, request: str) -> InitialPose:
    frame, pose = message.header.frame_id, fields.unit_pose(fields.read_pose(message.pose.pose))
    if frame.lstrip("/") not in ("", map_frame.lstrip("/")):
        remedy = f"set RViz's fixed frame to {map_frame}"
        raise InputError(f"it is in the frame {frame[:40]!r}, not in {map_frame!r}: {remedy}")
    if pose is None:
        raise InputError(fields.UNUSABLE_POSE)
    guess = InitialPose(np.array(pose), np.reshape(message.pose.covariance, (6, 6)), request)
    return guess if guess.is_sound else guess._replace(covariance=np.zeros((6, 6)))
