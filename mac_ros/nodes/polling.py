"""Read a topic without waking the executor, each of whose turns costs several messages' time."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.exceptions import InvalidHandle
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.subscription import Subscription

_TURN = 0.02  # seconds for which one topic may keep the thread that reads it


class Polled(ReentrantCallbackGroup):
    """No executor waits for a subscription in this group: its callback runs in poll().

    The EventsExecutor ignores callback groups, so a node must also list only `unpolled` entities.
    A publisher or subscription that is destroyed while the node spins belongs in such a group too:
    a MultiThreadedExecutor that is about to wait for it, or for one of its events, would raise.
    """

    def __init__(self) -> None:
        super().__init__()
        self._subscriptions: list[Any] = []
        self._lock = threading.RLock()  # so that of two threads, neither overtakes the other

    def add_entity(self, entity: Any) -> None:
        super().add_entity(entity)
        if isinstance(entity, Subscription):
            self._subscriptions.append(entity)

    def can_execute(self, entity: Any) -> bool:
        """Not even events: Fast DDS's wait for one returns at once while a message is unread."""
        return False

    def poll(self) -> bool:
        """Give each subscription a turn, and tell whether more may be waiting."""
        with self._lock:
            return sum(map(_read, self._subscriptions)) > 0

    def poll_events(self, context: Any) -> None:
        """Run the subscriptions' event callbacks that are due."""
        events = [event for each in self._subscriptions for event in each.event_handlers]
        if not events:
            return
        with self._lock, context.handle:
            waiting = rclpy_implementation.WaitSet(0, 0, 0, 0, 0, len(events), context.handle)
            for event in events:
                event.add_to_wait_set(waiting)
            waiting.wait(0)
            for event in events:
                if event.is_ready(waiting) and (status := event.take_data()):
                    event.callback(status)


def unpolled(entities: Iterable[Any]) -> Iterator[Any]:
    """The subscriptions or waitables that are an executor's to serve."""
    return (entity for entity in entities if not isinstance(entity.callback_group, Polled))


def _read(subscription: Any) -> bool:
    deadline = time.monotonic() + _TURN
    with suppress(InvalidHandle), subscription.handle:  # it may have been destroyed
        while taken := subscription.handle.take_message(subscription.msg_type, subscription.raw):
            subscription.callback(taken[0])
            if time.monotonic() > deadline:
                return True
    return False
