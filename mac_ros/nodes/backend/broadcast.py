"""The process that repeats the back end's transforms on /tf. See broadcaster.py.

Its standard input is a socket, on which each packet is a Broadcast in JSON. It ends with the
back end, however that ends. It imports little, so that it starts before it is needed.
"""

import json
import os
import select
import signal
import socket
import sys
import time
from typing import Any, NamedTuple

import rclpy
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from rclpy.time import Time
from rosgraph_msgs.msg import Clock

from mac_ros.nodes import qos
from mac_ros.nodes.messages import message_type
from mac_ros.nodes.polling import Polled

_PERIOD = 0.05  # seconds, real or simulated: half the default transform_tolerance
# Seconds between looks at /clock. They cost the same however often a simulator steps, and one
# of them is a whole period at 25 times real time.
_CLOCK_POLL = 0.002
_LARGEST_PACKET = 1 << 20  # bytes; more than a socket's buffer lets through


class Broadcast(NamedTuple):
    transforms: list[tuple[str, str, list[float]]]  # parent, child and parent_T_child
    tolerance: float  # seconds by which they are dated ahead
    simulated: bool  # whether by /clock


class _SimulatedTime:
    """The latest /clock, which is 0 before the first as in any node."""

    def __init__(self, node: Node) -> None:
        self._nanoseconds = 0
        self._group = Polled()
        latest = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
        node.create_subscription(Clock, "/clock", self._take, latest, callback_group=self._group)

    def time_ns(self) -> int:
        self._group.poll()
        return self._nanoseconds

    def _take(self, message: Clock) -> None:
        self._nanoseconds = Time.from_msg(message.clock).nanoseconds


def _repeat(node: Node, orders: socket.socket, parent: int) -> None:
    """Publish each Broadcast at once, and again whenever either clock has moved by a period."""
    kind = message_type("tf2_msgs/msg/TFMessage")
    publisher = node.create_publisher(kind, "/tf", qos.STREAM)
    broadcast = Broadcast([], 0.0, simulated=False)
    simulated_time = None
    last_stamp = 0
    deadline = time.monotonic()
    while os.getppid() == parent:  # a fork of the parent may keep the socket open
        wait = _CLOCK_POLL if broadcast.simulated else max(deadline - time.monotonic(), 0)
        ordered = bool(select.select([orders], [], [], wait)[0])
        while select.select([orders], [], [], 0)[0]:
            packet = orders.recv(_LARGEST_PACKET)
            if not packet:
                return
            broadcast = Broadcast(*json.loads(packet))
        if broadcast.simulated:
            simulated_time = simulated_time or _SimulatedTime(node)
            stamp = simulated_time.time_ns()
        else:
            stamp = time.time_ns()
        if ordered or time.monotonic() >= deadline or abs(stamp - last_stamp) >= _PERIOD * 1e9:
            last_stamp = stamp
            deadline = time.monotonic() + _PERIOD
            if broadcast.transforms:
                publisher.publish(kind(transforms=_dated(broadcast, stamp)))


def _dated(broadcast: Broadcast, nanoseconds: int) -> list[Any]:
    stamp = Time(nanoseconds=nanoseconds + round(broadcast.tolerance * 1e9)).to_msg()
    messages = []
    for parent, child, pose in broadcast.transforms:
        message = TransformStamped(child_frame_id=child)
        message.header.frame_id = parent
        message.header.stamp = stamp
        t, q = message.transform.translation, message.transform.rotation
        t.x, t.y, t.z, q.x, q.y, q.z, q.w = pose
        messages.append(message)
    return messages


def main() -> None:
    """The arguments are the back end's process id, the node's name, and ROS's own."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    # It never spins, so it must offer no service that a tool would wait for.
    node = Node(
        sys.argv[2],
        enable_rosout=False,
        start_parameter_services=False,
        parameter_overrides=[Parameter("start_type_description_service", value=False)],
    )
    try:
        _repeat(node, socket.socket(fileno=sys.stdin.fileno()), int(sys.argv[1]))
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


if __name__ == "__main__":
    main()
