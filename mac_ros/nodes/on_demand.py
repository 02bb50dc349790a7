"""Publish what costs the whole run: only for a subscriber, and on its own thread."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from mac_ros.nodes import qos
from mac_ros.nodes.polling import Polled
from mac_ros.nodes.worker_node import WorkerNode


class OnDemand:
    """`shown` names the last message offered, once no subscriber can be given an older one."""

    def __init__(
        self, node: WorkerNode, kind: type, topic: str, caught_up: Callable[[], None] = lambda: None
    ) -> None:
        self.shown = ""
        self._node, self._kind, self._topic, self._caught_up = node, kind, topic, caught_up
        self._publisher = self._advertise()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix=topic)
        self._lock = threading.Lock()
        self._due: tuple[str, Callable[[], Any]] | None = None
        self._building = self._latched = False

    def offer(self, build: Callable[[], Any], name: str = "") -> None:
        """In place of any message that is still to be built."""
        with self._lock:
            self._due = name, build
            if not (self._start() or self._latched):
                self.shown = name

    def tend(self) -> None:
        """On a timer: serve a late subscriber, and leave no outdated message latched for one."""
        with self._lock:
            if not self._due or self._start() or not self._latched:
                return
            self._node.destroy_publisher(self._publisher)
            self._publisher = self._advertise()
            self._latched, self.shown = False, self._due[0]
        self._caught_up()

    def close(self) -> None:
        with self._lock:
            self._due = None
        self._thread.shutdown()

    def _advertise(self) -> Any:
        topic = f"~/{self._topic}"
        return self._node.create_publisher(self._kind, topic, qos.LATCHED, callback_group=Polled())

    def _start(self) -> bool:
        """Whether a message is being built. Call it holding the lock."""
        if self._due and not self._building and self._publisher.get_subscription_count():
            self._thread.submit(self._publish, *self._due)
            self._due, self._building, self._latched = None, True, True
        return self._building

    def _publish(self, name: str, build: Callable[[], Any]) -> None:
        try:
            self._publisher.publish(build())
        except CancelledError:  # the node is stopping
            pass
        except Exception as error:  # the node must outlive any one message
            if self._node.context.ok():
                self._node.log_rarely(
                    self._topic, f"could not publish the {self._topic}: {error!r}", error=True
                )
        with self._lock:
            self._building, self.shown = False, name
            self._start()
        self._caught_up()
