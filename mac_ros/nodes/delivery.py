"""Publishing on queues that keep all, which can be full."""

import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.duration import Duration
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import QoSProfile
from rclpy.utilities import get_rmw_implementation_identifier

PublishError = rclpy_implementation.RCLError  # what a queue that stays full for 0.1 s raises
_ASK_EVERY = 0.01  # seconds: about the time in which Fast DDS answers and resends
_RETRY = 0.5  # seconds; an attempt that fails holds the whole process up for 0.1 s


def published(publisher: Publisher, message: Any, seconds: float) -> bool:
    """Wait for room in the queue."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(PublishError):
            publisher.publish(message)
            return True
        acknowledged(publisher, _ASK_EVERY)
    return False


def acknowledged(publisher: Publisher, seconds: float) -> bool:
    """Wait until all that was published has arrived.

    By asking again and again: rclpy's own wait holds up all threads and Ctrl-C. From 2.14.6 on,
    Fast DDS also asks the subscribers at each question, and not only every 3 s.
    """
    deadline = time.monotonic() + seconds
    while not publisher.wait_for_all_acked(Duration()):
        if time.monotonic() > deadline:
            return False
        time.sleep(_ASK_EVERY)
    return True


def unconfirming_middleware() -> str:
    """Why acknowledged() proves nothing here; empty where it does."""
    name = get_rmw_implementation_identifier()
    is_dds = any(vendor in name for vendor in ("fastrtps", "dds"))
    return "" if is_dds else f"{name} reports no acknowledgements"


class Outbox:
    """A publisher that keeps, in order, what a full queue refuses. Thread-safe."""

    def __init__(self, node: Node, kind: Any, topic: str, profile: QoSProfile) -> None:
        self._publisher = node.create_publisher(kind, topic, profile)
        self._waiting: deque[Any] = deque()
        self._lock = threading.Lock()
        node.create_timer(_RETRY, self._retry, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def publish(self, message: Any) -> None:
        with self._lock:
            self._waiting.append(message)
            if len(self._waiting) == 1:
                self._flush()

    def _retry(self) -> None:
        with self._lock:
            self._flush()

    def _flush(self) -> None:
        with suppress(PublishError):
            while self._waiting:
                self._publisher.publish(self._waiting[0])
                self._waiting.popleft()
