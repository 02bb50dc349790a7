"""Publish the path, which costs the whole run: only for a subscriber, and on its own thread."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from nav_msgs.msg import Path

from mac_ros.nodes import qos
from mac_ros.nodes.base import WorkerNode


class PathOutput:
    """`shown` names the last path offered, once no subscriber can be given an older one."""

    def __init__(self, node: WorkerNode, caught_up: Callable[[], None]) -> None:
        self.shown = ""
        self._node, self._caught_up = node, caught_up
        self._publisher = node.create_publisher(Path, "~/path", qos.LATCHED)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="path")
        self._lock = threading.Lock()
        self._due: tuple[str, Callable[[], bytes]] | None = None
        self._building = self._latched = False

    def offer(self, name: str, build: Callable[[], bytes]) -> None:
        """In place of any path that is still to be built."""
        with self._lock:
            self._due = name, build
            if not (self._start() or self._latched):
                self.shown = name

    def tend(self) -> None:
        """On a timer: serve a late subscriber, and leave no outdated path latched for one."""
        with self._lock:
            if not self._due or self._start() or not self._latched:
                return
            self._node.destroy_publisher(self._publisher)
            self._publisher = self._node.create_publisher(Path, "~/path", qos.LATCHED)
            self._latched, self.shown = False, self._due[0]
        self._caught_up()

    def close(self) -> None:
        with self._lock:
            self._due = None
        self._thread.shutdown()

    def _start(self) -> bool:
        """Whether a path is being built. Call it holding the lock."""
        if self._due and not self._building and self._publisher.get_subscription_count():
            self._thread.submit(self._publish, *self._due)
            self._due, self._building, self._latched = None, True, True
        return self._building

    def _publish(self, name: str, build: Callable[[], bytes]) -> None:
        try:
            self._publisher.publish(build())
        except Exception as error:  # the node must outlive any one path
            if self._node.context.ok():
                self._node.log_rarely("path", f"could not publish the path: {error!r}", error=True)
        with self._lock:
            self._building, self.shown = False, name
            self._start()
        self._caught_up()
