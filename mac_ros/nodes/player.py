"""Publish a recorded graph as native factors."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import rclpy
from nav_msgs.msg import Odometry
from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions

from mac_ros.arrays import FloatArray
from mac_ros.errors import InputError, MacRosError
from mac_ros.formats.recording import Recording
from mac_ros.graph.edges import Edges, arrival_order
from mac_ros.nodes import qos
from mac_ros.nodes.dds_profile import DEDICATED, use_shipped_profile
from mac_ros.nodes.delivery import acknowledged, published, unconfirming_middleware
from mac_ros.sources.native import encode_factors

DEFAULT_RATE = 1000.0  # factors a second, for a file
_PATIENCE = 60.0  # seconds to wait for the sparsifier


@contextmanager
def ros_node(name: str, namespace: str) -> Iterator[Node]:
    """A node for a command, which leaves Ctrl-C to Python."""
    use_shipped_profile(DEDICATED)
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
) -> str:
    """Wait for a subscriber to the odometry and the closure topic, and send all to it.

    Gives the reason why its arrival cannot be confirmed, or nothing if it is.
    """
    publishers = [node.create_publisher(Odometry, topic, qos.LOSSLESS) for topic in topics]
    audiences = [_first_subscribers(node, publisher, progress) for publisher in publishers]
    start = time.monotonic()
    messages = encode_factors(edges, lambda _: Odometry())
    for message, closure, due in zip(messages, edges["closure"].tolist(), seconds, strict=True):
        if (early := start + due - time.monotonic()) > 0:
            time.sleep(early)
        if not published(publishers[closure], message, _PATIENCE):
            raise _stuck(publishers[closure])
        progress(1)
    doubt = unconfirming_middleware()
    for publisher, audience in zip(publishers, audiences, strict=True):
        if not acknowledged(publisher, _PATIENCE):  # which is also true once nobody is left
            raise _stuck(publisher)
        stayed = [kind for who, kind in _subscribers(node, publisher).items() if who in audience]
        if not stayed:
            raise MacRosError(
                f"the subscriber of {publisher.topic_name} left, and may have missed factors: "
                "replay again (a repeated factor counts once)"
            )
        if ReliabilityPolicy.RELIABLE not in stayed:
            doubt = f"{publisher.topic_name} has only best-effort subscribers"
    return doubt


def _first_subscribers(
    node: Node, publisher: Publisher, progress: Callable[[int], object]
) -> set[bytes]:
    deadline = time.monotonic() + _PATIENCE
    while not (subscribers := _subscribers(node, publisher)):
        if time.monotonic() > deadline:
            raise MacRosError(
                f"nobody subscribed to {publisher.topic_name} within {_PATIENCE:.0f} s: "
                "start the sparsifier first, in the same namespace"
            )
        progress(0)
        time.sleep(0.05)
    return set(subscribers)


def _subscribers(node: Node, publisher: Publisher) -> dict[bytes, ReliabilityPolicy]:
    """By their ids, which a restarted node does not keep."""
    if not publisher.get_subscription_count():
        return {}
    found = node.get_subscriptions_info_by_topic(publisher.topic_name)
    return {bytes(each.endpoint_gid): each.qos_profile.reliability for each in found}


def _stuck(publisher: Publisher) -> MacRosError:
    return MacRosError(
        f"a subscriber of {publisher.topic_name} has not taken what was sent "
        f"within {_PATIENCE:.0f} s"
    )
