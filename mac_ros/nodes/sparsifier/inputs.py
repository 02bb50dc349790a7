"""Subscribe to a source's topics, and notice when they are not delivering."""

import threading
import time
from functools import partial
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy
from rclpy.serialization import deserialize_message

from mac_ros.nodes import qos
from mac_ros.nodes.messages import message_type
from mac_ros.nodes.polling import Polled
from mac_ros.sources.source import Source, Topic

try:
    from rclpy.event_handler import SubscriptionEventCallbacks, UnsupportedEventTypeError
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks, UnsupportedEventTypeError

RECENT = 10.0  # seconds for which a mishap keeps the diagnostics at WARN
_BACKLOG_PERIOD = 0.0005  # seconds between turns at a backlog, in which other callbacks run


class Inputs:
    """Hold `lock` to use or replace `source`."""

    def __init__(self, node: Node, source: Source) -> None:
        self.source, self.lock = source, threading.RLock()
        self._context = node.context
        self.group = Polled()
        # Runs only while there is a backlog. The EventsExecutor takes no guard condition.
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self._backlog = node.create_timer(_BACKLOG_PERIOD, self.poll, clock=steady)
        self._backlog.cancel()
        self._fix_feeds = [_FixFeed(node, topic, self) for topic in source.gps_topics()]
        self.feeds = [_Feed(node, topic, self) for topic in source.topics()] + self._fix_feeds

    def poll(self) -> None:
        """Pass what has arrived to the source. The executor carries on with a long backlog."""
        with self.lock:
            for feed in self._fix_feeds:
                feed.follow_publishers()
            if self.group.poll():
                self._backlog.reset()
            else:
                self._backlog.cancel()

    @property
    def lost(self) -> int:
        return sum(feed.lost for feed in self.feeds)

    def troubles(self, silence_timeout: float) -> dict[str, str]:
        """What is wrong now, by subject."""
        self.group.poll_events(self._context)
        return {
            f"{feed.name} {subject}": text
            for feed in self.feeds
            for subject, text in feed.troubles(silence_timeout).items()
        }


class _Feed:
    """One topic.

    Where its publisher may offer less than we would like (best effort, or no last message), a
    second subscription asks for that little, and we listen to whichever fits the publishers.
    """

    def __init__(self, node: Node, topic: Topic, inputs: Inputs) -> None:
        self._node, self._topic, self._inputs = node, topic, inputs
        self._type = message_type(topic.type, inputs.source.install)
        self.lost, self._lost_at = 0, -RECENT
        self._heard_at = time.monotonic()
        self._publishers: list[Any] = []
        self._flexible = topic.transient_local or not topic.reliable
        self.name: str = self._open().topic_name

    def _open(self) -> Any:
        subscription = self._subscribe(True, qos.factors(True, self._topic.transient_local))
        if self._flexible:
            self._subscribe(False, qos.factors(self._topic.reliable))
        return subscription

    def troubles(self, silence_timeout: float) -> dict[str, str]:
        self._publishers = self._node.get_publishers_info_by_topic(self.name)
        now, topic, troubles = time.monotonic(), self._topic, {}
        for publisher in self._publishers:
            if publisher.topic_type != topic.type:
                troubles["type"] = f"{self.name} carries {publisher.topic_type}, not {topic.type}"
            elif topic.reliable and _is_best_effort(publisher):
                troubles["qos"] = (
                    f"mismatched QoS: {publisher.node_name} publishes {self.name} best-effort, "
                    "so nothing of it arrives; make that publisher reliable"
                )
        # Closures are rare by nature, so their topic only has to have a publisher.
        expected = not topic.optional and (topic.role == "odometry" or not self._publishers)
        if expected and 0 < silence_timeout < (quiet := now - self._heard_at):
            nobody = "" if self._publishers else " and has no publisher"
            troubles["silent"] = f"{self.name} has been silent for {quiet:.0f} s{nobody}"
        if now - self._lost_at < RECENT:
            troubles["lost"] = f"{self.lost} messages were lost on {self.name}"
        return troubles

    def _subscribe(self, ideal: bool, profile: Any) -> Any:
        def on_message(data: bytes) -> None:
            if self._listens(ideal):
                self._heard_at = time.monotonic()
                self._inputs.source.receive(self._topic, deserialize_message(data, self._type))

        def on_loss(event: Any) -> None:
            if event.total_count_change and self._listens(ideal):
                self.lost, self._lost_at = self.lost + event.total_count_change, time.monotonic()

        arguments = self._type, self._topic.name, on_message, profile
        events = SubscriptionEventCallbacks(message_lost=on_loss, use_default_callbacks=False)
        subscribe = partial(
            self._node.create_subscription, *arguments, raw=True, callback_group=self._inputs.group
        )
        try:
            return subscribe(event_callbacks=events)
        except UnsupportedEventTypeError:  # not every middleware counts losses
            return subscribe()

    def _listens(self, ideal: bool) -> bool:
        if not self._flexible:
            return True
        self._publishers = self._publishers or self._node.get_publishers_info_by_topic(self.name)
        return ideal == all(self._offers_all(publisher) for publisher in self._publishers)

    def _offers_all(self, publisher: Any) -> bool:
        keeps = publisher.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
        return not _is_best_effort(publisher) and (keeps or not self._topic.transient_local)


class _FixFeed(_Feed):
    """Asks for reliability only once the publishers are seen to offer it.

    Otherwise a best-effort driver would log that nothing will be sent to us. While we change over,
    a fix may be lost or come twice. Either is harmless, which it would not be for odometry.
    """

    _asked = False  # whether there is a reliable subscription
    _reliable_heard = False

    def follow_publishers(self) -> None:
        if self._asked:
            return
        self._publishers = self._node.get_publishers_info_by_topic(self.name)
        if self._publishers and not any(map(_is_best_effort, self._publishers)):
            self._subscribe(True, qos.LOSSLESS)
            self._asked = True

    def _open(self) -> Any:
        return self._subscribe(False, qos.factors(reliable=False))

    def _listens(self, ideal: bool) -> bool:
        self._reliable_heard |= ideal
        return super()._listens(ideal) if self._reliable_heard else True


def _is_best_effort(publisher: Any) -> bool:
    return bool(publisher.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT)
