"""Publish a recorded graph as native factors."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import rclpy
from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from mac_ros.arrays import FloatArray
from mac_ros.errors import InputError, MacRosError
from mac_ros.formats.recording import Recording
from mac_ros.graph.edges import Edges, arrival_order
from mac_ros.nodes import qos
from mac_ros.sources.native import encode_factors

DEFAULT_RATE = 1000.0  # factors a second, for a file
_PATIENCE = 60.0  # seconds to wait for the sparsifier


@contextmanager
def ros_node(name: str, namespace: str) -> Iterator[Node]:
    """A node for a command, which leaves Ctrl-C to Python."""
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    try:
        node = Node(name, namespace=namespace)
        yield node
        node.destroy_node()
    except NameValidationException as error:
        raise InputError(" ".join(str(error).replace("^", "").split())) from error
    finally:
        rclpy.try_shutdown()


def schedule(recording: Recording, rate: float | None) -> tuple[Edges, FloatArray]:
    """The edges in order of sending, and the second for each. A bag keeps its own clock."""
    edges = recording.edges
    if recording.log is None:
        edges = edges[arrival_order(edges)]
    elif rate is None:
        arrival = {id_: u.time for u in recording.log for id_ in u.added["id"].tolist()[::-1]}
        times = np.array([arrival[id_] for id_ in edges["id"].tolist()])
        return edges, (times - times.min()) / 1e9
    rate = DEFAULT_RATE if rate is None else rate
    return edges, np.arange(len(edges)) / rate if rate else np.zeros(len(edges))


def play(
    node: Node,
    topics: tuple[str, str],
    edges: Edges,
    seconds: FloatArray,
    progress: Callable[[int], object],
) -> None:
    """Wait for a subscriber to the odometry and the closure topic, and send all to it."""
    publishers = [node.create_publisher(Odometry, topic, qos.factors()) for topic in topics]
    deadline = time.monotonic() + _PATIENCE
    for publisher in publishers:
        while not publisher.get_subscription_count():
            if time.monotonic() > deadline:
                raise MacRosError(
                    f"nobody subscribed to {publisher.topic_name} within {_PATIENCE:.0f} s: "
                    "start the sparsifier first, in the same namespace"
                )
            progress(0)
            time.sleep(0.05)
    start = time.monotonic()
    messages = encode_factors(edges, lambda _: Odometry())
    for message, closure, due in zip(messages, edges["closure"].tolist(), seconds, strict=True):
        time.sleep(max(start + due - time.monotonic(), 0))
        publishers[closure].publish(message)
        progress(1)
    for publisher in publishers:
        if not publisher.wait_for_all_acked(Duration(seconds=_PATIENCE)):
            raise MacRosError(f"a subscriber of {publisher.topic_name} did not receive everything")
