"""Have the transforms broadcast by a process of their own, so that nothing here can stall them.

A thread would not do: GTSAM, CHOLMOD and a publisher with a full queue all keep Python's lock.
"""

import json
import math
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress

from mac_ros.arrays import FloatArray
from mac_ros.errors import InputError
from mac_ros.nodes.backend import broadcast
from mac_ros.nodes.backend.broadcast import Broadcast
from mac_ros.nodes.messages import message_type
from mac_ros.nodes.settings import BackendNodeSettings
from mac_ros.nodes.worker_node import WorkerNode

_RESTART = 2.0  # seconds between two starts, so that a process which cannot run costs little
_LEAVING = 1.0  # seconds that it gets to leave the network in good order


class Broadcaster:
    """Thread-safe, and no call but `close` waits for the process."""

    def __init__(self, node: WorkerNode[BackendNodeSettings]) -> None:
        self.failure = ""  # while the process is down
        self._node = node
        self._lock = threading.Lock()
        self._transforms: list[tuple[str, str, list[float]]] = []
        self._process: _BroadcastProcess | None = None
        self._started_at = -math.inf
        self._enabled = True
        try:
            message_type("tf2_msgs/msg/TFMessage")
        except InputError:
            self._enabled = False
            node.get_logger().info("tf2_msgs is not installed, so no transform is broadcast")
        node.context.on_shutdown(self.close)
        self.tend()

    def show(self, transforms: Mapping[str, tuple[str, FloatArray]]) -> None:
        """By child frame: its parent, and parent_T_child."""
        self._transforms = [
            (parent, child, pose.tolist()) for child, (parent, pose) in transforms.items()
        ]
        self.tend()

    def tend(self) -> None:
        """On a timer: pass on changed settings, and replace a process that has died."""
        with self._lock:
            settings = self._node.settings
            if not self._enabled or not (settings.publish_tf or self._process or self.failure):
                return
            self._keep_running()
            transforms = self._transforms if settings.publish_tf else []
            simulated = bool(self._node.get_parameter("use_sim_time").value)
            if self._process:
                self._process.order(Broadcast(transforms, settings.transform_tolerance, simulated))

    def close(self) -> None:
        with self._lock:
            self._enabled = False
            if self._process:
                self._process.close()

    def _keep_running(self) -> None:
        exit_code = self._process.exit_code() if self._process else None
        if self._process and exit_code is not None:
            self._process.close()
            self._process = None
            self._fail(f"ended with {exit_code}")
        if time.monotonic() - self._started_at < _RESTART:
            return
        if self._process:
            self.failure = ""
            return
        self._started_at = time.monotonic()
        try:
            self._process = _BroadcastProcess(self._node)
        except OSError as error:
            self._fail(f"could not start ({error})")

    def _fail(self, cause: str) -> None:
        self.failure = f"the process that broadcasts /tf {cause}, and is started again"
        self._node.log_rarely("broadcast", self.failure, error=True)


class _BroadcastProcess:
    def __init__(self, node: WorkerNode) -> None:
        self._ordered: Broadcast | None = None
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._socket.setblocking(False)
        command = [sys.executable, "-m", broadcast.__name__, str(os.getpid())]
        command += [f"{node.get_name()}_tf", *_ros_arguments(node)]
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
            "ROS_DOMAIN_ID": str(node.context.get_domain_id()),
        }
        with theirs:  # In a session of its own, so that Ctrl-C reaches the back end alone.
            self._child = subprocess.Popen(
                command, stdin=theirs.fileno(), env=environment, start_new_session=True
            )

    def exit_code(self) -> int | None:
        return self._child.poll()

    def order(self, wanted: Broadcast) -> None:
        if wanted != self._ordered:
            with suppress(BlockingIOError, ConnectionError):  # the next call tries again
                self._socket.send(json.dumps(wanted).encode())
                self._ordered = wanted

    def close(self) -> None:
        self._child.terminate()
        try:
            self._child.wait(_LEAVING)
        except subprocess.TimeoutExpired:
            self._child.kill()
            self._child.wait()
        self._socket.close()


def _ros_arguments(node: WorkerNode) -> list[str]:
    """Those that give another process this node's namespace, remappings and enclave."""
    arguments = ["--ros-args", "-r", f"__ns:={node.get_namespace()}"]
    for topic in ("/tf", "/clock"):
        arguments += ["-r", f"{topic}:={node.resolve_topic_name(topic)}"]
    for name, namespace, enclave in node.get_node_names_and_namespaces_with_enclaves():
        if (name, namespace) == (node.get_name(), node.get_namespace()):
            return [*arguments, "--enclave", enclave]
    return arguments
