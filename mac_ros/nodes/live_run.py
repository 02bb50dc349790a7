"""Start both nodes as processes, play a graph through them, and collect what they publish."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from mac_ros.arrays import FloatArray, KeyArray
from mac_ros.errors import MacRosError
from mac_ros.graph.edges import Edges
from mac_ros.nodes import qos
from mac_ros.nodes.handover import Handover, HandoverPieces, read_handover
from mac_ros.nodes.player import play, ros_node
from mac_ros.sources import fields

_PATIENCE = 300.0  # seconds for the nodes to finish once all is sent


class LiveRun(NamedTuple):
    diagnostics: dict[str, str]  # the sparsifier's
    ids: KeyArray  # of the edges handed to the back end
    poses: FloatArray  # its path


def run_live(
    edges: Edges, seconds: FloatArray, parameters: dict[str, Any], progress: Callable[[int], object]
) -> LiveRun:
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    namespace = f"/mac_demo_{os.getpid()}"
    with ExitStack() as stack:
        checks = [
            stack.enter_context(_process("sparsifier_node", namespace, parameters)),
            stack.enter_context(_process("backend_node", namespace, {"publish_tf": False})),
        ]
        watcher = _Watcher(stack.enter_context(ros_node("mac_demo", namespace)), checks)
        watcher.until(lambda: watcher.sparsifier and watcher.backend)
        play(watcher.node, ("odometry_factors", "loop_closure_factors"), edges, seconds, progress)
        return watcher.finish(edges)


class _Watcher:
    def __init__(self, node: Node, checks: list[Callable[[], None]]) -> None:
        self.node, self._checks = node, checks
        self.sparsifier: dict[str, str] = {}
        self.backend: dict[str, str] = {}
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, qos.STREAM)

    def finish(self, edges: Edges) -> LiveRun:
        odometry = edges[~edges["closure"]]
        poses = len(np.union1d(odometry["source"], odometry["target"]))
        graphs: list[PointCloud2] = []
        paths: list[Path] = []
        self.node.create_subscription(
            PointCloud2, "mac_sparsifier/graph", graphs.append, qos.LOSSLESS
        )
        self.until(lambda: graphs and self._count("poses") >= poses)
        taken = ("loop_closures_seen", "duplicates", "invalid")
        self.until(lambda: sum(map(self._count, taken)) >= edges["closure"].sum())
        for _ in range(10):  # the back end's verdicts may call for another cycle
            self._call("solve_full")
            graphs.clear()
            self._call("resend_graph")
            whole = self.until(lambda: _whole(graphs))
            self.until(partial(self._solved, whole.number))
            if self.backend["false_closures"] == "0":
                break
        self.until(lambda: self.backend["refined"] == "True")
        self.node.create_subscription(Path, "mac_backend/path", paths.append, qos.LATCHED)
        self.until(lambda: paths)
        path = np.array([fields.read_pose(pose.pose) for pose in paths[-1].poses])
        return LiveRun(self.sparsifier, whole.added["id"], path.reshape(-1, 7))

    def until(self, condition: Callable[[], object]) -> Any:
        deadline = time.monotonic() + _PATIENCE
        while not (result := condition()):
            for check in self._checks:
                check()
            if time.monotonic() > deadline:
                raise MacRosError(f"the nodes did not finish within {_PATIENCE:.0f} s")
            rclpy.spin_once(self.node, timeout_sec=0.1)
        return result

    def _solved(self, number: int) -> bool:
        positions = (node["graph"].split() for node in (self.sparsifier, self.backend))
        return all(position and int(position[1]) >= number for position in positions)

    def _count(self, key: str) -> int:
        return int(self.sparsifier[key])

    def _call(self, service: str) -> None:
        client = self.node.create_client(Trigger, f"mac_sparsifier/{service}")
        self.until(client.service_is_ready)
        answer = client.call_async(Trigger.Request())
        self.until(answer.done)
        if not answer.result().success:
            raise MacRosError(answer.result().message)

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            namespace, _, name = f"/{status.name}".rpartition("/")
            if namespace == self.node.get_namespace():
                if status.level == status.ERROR:
                    raise MacRosError(f"{name}: {status.message}")
                values = self.sparsifier if name == "mac_sparsifier" else self.backend
                values.update((pair.key, pair.value) for pair in status.values)


def _whole(graphs: list[PointCloud2]) -> Handover | None:
    """The first whole graph of which these messages hold every piece."""
    complete = map(HandoverPieces().join, map(read_handover, graphs))
    return next((handover for handover in complete if handover and handover.kind == "whole"), None)


@contextmanager
def _process(name: str, namespace: str, parameters: dict[str, Any]) -> Iterator[Callable[[], None]]:
    """Run a node; yields a check that raises, with the node's last words, once it has died."""
    command = [sys.executable, "-m", f"mac_ros.nodes.{name}", "--ros-args", "-r"]
    command.append(f"__ns:={namespace}")
    for key, value in parameters.items():
        command += ["-p", f"{key}:={value}"]
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

        def check() -> None:
            if process.poll() is not None:
                log.seek(0)
                raise MacRosError(f"{name} stopped: {''.join(log.readlines()[-1:]).strip()}")

        try:
            yield check
        finally:
            process.send_signal(signal.SIGINT)
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
