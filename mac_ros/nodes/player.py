"""Publish a recorded graph as native factors, with its GPS fixes."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import rclpy
from nav_msgs.msg import Odometry
from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from rclpy.validate_topic_name import validate_topic_name
from sensor_msgs.msg import NavSatFix

from mac_ros.arrays import FloatArray
from mac_ros.errors import InputError, MacRosError
from mac_ros.formats.recording import Recording
from mac_ros.graph.edges import Edges, arrival_order
from mac_ros.nodes import qos
from mac_ros.nodes.dds_profile import DEDICATED, use_shipped_profile
from mac_ros.nodes.delivery import acknowledged, published, unconfirming_middleware
from mac_ros.sources.fixes import NAV_SAT_FIX, Fix, encode_fix
from mac_ros.sources.native import encode_factors

DEFAULT_RATE = 1000.0  # factors a second, for a file
_PATIENCE = 60.0  # seconds to wait for the sparsifier

NodeName: TypeAlias = tuple[str, str]  # with its namespace
T = TypeVar("T")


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


def find_sparsifier(
    node: Node, topics: tuple[str, str], progress: Callable[[int], object]
) -> NodeName:
    """Wait for one on the odometry topic. Its service tells it from a recorder."""
    for name in topics:
        validate_topic_name(name)
    topic = node.resolve_topic_name(topics[0])

    def sparsifiers() -> list[NodeName]:
        subscribers = map(_owner, node.get_subscriptions_info_by_topic(topic))
        return [name for name in subscribers if _is_sparsifier(node, name)]

    return _wait_for(sparsifiers, topic, progress)[0]


def fix_topics(node: Node, sparsifier: NodeName) -> list[str]:
    """Those on which it takes GPS fixes, by robot."""
    subscribed = node.get_subscriber_names_and_types_by_node(*sparsifier)
    topics = [topic for topic, types in subscribed if NAV_SAT_FIX in types]
    return sorted(topics, key=lambda topic: (len(topic), topic))


def play(
    node: Node,
    topics: tuple[str, str],
    edges: Edges,
    seconds: FloatArray,
    progress: Callable[[int], object],
    fixes: Sequence[tuple[int, str, Fix]] = (),
) -> str:
    """Wait for a sparsifier on the odometry and the closure topic, and send all to it.

    Each of `fixes` is a key, a topic, and the fix to send there with that pose.
    Gives the reason why their arrival cannot be confirmed, or nothing if it is.
    """
    sparsifier = find_sparsifier(node, topics, progress)
    factors = [node.create_publisher(Odometry, topic, qos.LOSSLESS) for topic in topics]
    receivers = {
        topic: node.create_publisher(NavSatFix, topic, qos.LOSSLESS)
        for topic in {topic for _, topic, _ in fixes}
    }
    publishers = [*factors, *receivers.values()]
    audiences = [
        _wait_for(
            partial(_subscriptions, node, publisher, sparsifier), publisher.topic_name, progress
        )
        for publisher in publishers
    ]
    fixes_at = defaultdict(list)
    for key, topic, fix in fixes:
        fixes_at[key].append((receivers[topic], fix))
    start = time.monotonic()
    messages = encode_factors(edges, lambda _: Odometry())
    rows = edges[["source", "target", "closure"]].tolist()
    for message, (source, target, closure), due in zip(messages, rows, seconds, strict=True):
        if (early := start + due - time.monotonic()) > 0:
            time.sleep(early)
        _send(factors[closure], message)
        for publisher, fix in fixes_at.pop(source, []) + fixes_at.pop(target, []):
            _send(publisher, encode_fix(fix, lambda _: NavSatFix()))
        progress(1)
    for publisher, audience in zip(publishers, audiences, strict=True):
        if not acknowledged(publisher, _PATIENCE):  # which is also true once nobody is left
            raise _stuck(publisher)
        if not set(audience) & set(_subscriptions(node, publisher, sparsifier)):
            raise MacRosError(
                f"the subscriber of {publisher.topic_name} left, and may have missed factors: "
                "replay again (a repeated factor counts once)"
            )
    return unconfirming_middleware()


def _send(publisher: Publisher, message: Any) -> None:
    if not published(publisher, message, _PATIENCE):
        raise _stuck(publisher)


def _wait_for(
    look: Callable[[], list[T]], topic: str, progress: Callable[[int], object]
) -> list[T]:
    deadline = time.monotonic() + _PATIENCE
    while not (seen := look()):
        if time.monotonic() > deadline:
            raise MacRosError(
                f"no sparsifier subscribed to {topic} within {_PATIENCE:.0f} s: "
                "start it first, in the same namespace"
            )
        progress(0)
        time.sleep(0.05)
    return seen


def _owner(endpoint: Any) -> NodeName:
    return endpoint.node_name, endpoint.node_namespace


def _is_sparsifier(node: Node, name: NodeName) -> bool:
    try:
        services = node.get_service_names_and_types_by_node(*name)
    except RuntimeError:  # the node has left, or its name is not known yet
        return False
    return any(service.endswith("/sparsify_now") for service, _ in services)


def _subscriptions(node: Node, publisher: Publisher, sparsifier: NodeName) -> list[bytes]:
    """The ids of its reliable ones, which a restarted node does not keep."""
    if not publisher.get_subscription_count():
        return []
    return [
        bytes(endpoint.endpoint_gid)
        for endpoint in node.get_subscriptions_info_by_topic(publisher.topic_name)
        if _owner(endpoint) == sparsifier
        and endpoint.qos_profile.reliability == ReliabilityPolicy.RELIABLE
    ]


def _stuck(publisher: Publisher) -> MacRosError:
    return MacRosError(
        f"a subscriber of {publisher.topic_name} has not taken what was sent "
        f"within {_PATIENCE:.0f} s"
    )
