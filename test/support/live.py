"""The nodes as real processes, and a client that knows only the documented messages.

with Live(tmp_path) as live:
    live.start("sparsifier_node", budget=20)
    live.start("backend_node")
    live.send(edges)
    graph = live.settle(edges)
"""

import json
import os
import signal
import subprocess
import sys
import time
import uuid
from collections import defaultdict
from functools import cache
from unittest import mock

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import PointCloud2, PointField
from std_srvs.srv import Trigger

from mac_ros.nodes.dds_profile import shipped_profile, use_shipped_profile

from .command import environment
from .generated import message_class
from .interfaces import provide, require

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"

DEEP = QoSProfile(depth=200_000)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
TOPICS = "odometry_factors", "loop_closure_factors"
OK, WARN, ERROR = 0, 1, 2


def factor(source, target, pose=(1, 0, 0, 0, 0, 0, 1), covariance=None, stamp=0):
    message = Odometry(child_frame_id=str(target))
    message.header.frame_id = str(source)
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(int(stamp), 10**9)
    p, q = message.pose.pose.position, message.pose.pose.orientation
    p.x, p.y, p.z, q.x, q.y, q.z, q.w = map(float, pose)
    if covariance is not None:
        message.pose.covariance = np.array(covariance, float).ravel()
    return message


def factor_of(edge):
    axes = np.ix_(*2 * [np.flatnonzero(np.diag(edge["information"]))])
    covariance = np.zeros((6, 6))
    covariance[axes] = np.linalg.inv(edge["information"][axes])
    return factor(edge["source"], edge["target"], edge["pose"], covariance, edge["stamp"])


def decode(cloud):
    """A cloud as a table, going by its `fields` alone. Two UINT32 are one 64-bit integer."""
    kinds = {PointField.UINT8: "u1", PointField.FLOAT32: "<f4", PointField.FLOAT64: "<f8"}
    formats = [
        "<u8"
        if (field.datatype, field.count) == (PointField.UINT32, 2)
        else (kinds[field.datatype], (field.count,) if field.count > 1 else ())
        for field in cloud.fields
    ]
    layout = {
        "names": [field.name for field in cloud.fields],
        "offsets": [field.offset for field in cloud.fields],
        "formats": formats,
        "itemsize": cloud.point_step,
    }
    return np.frombuffer(bytes(cloud.data), np.dtype(layout))


def pairs(table):
    """The sorted (from, to) of a decoded cloud or of edges."""
    ends = ("from", "to") if "from" in table.dtype.names else ("source", "target")
    return sorted(zip(*(table[end].tolist() for end in ends), strict=True))


def poses_of(path):
    """(n, 7): position and quaternion."""
    parts = ((entry.pose.position, entry.pose.orientation) for entry in path.poses)
    return np.array([(p.x, p.y, p.z, q.x, q.y, q.z, q.w) for p, q in parts]).reshape(-1, 7)


def pose_count(edges):
    odometry = edges[~edges["closure"]]
    return len(np.union1d(odometry["source"], odometry["target"]))


class Process(subprocess.Popen):
    def __init__(self, command, log_path, **options):
        self._log_path = log_path
        with open(log_path, "w") as log:
            super().__init__(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options)

    @property
    def log(self):
        return self._log_path.read_text()

    def stop(self, how=signal.SIGINT):
        """Gives the exit code."""
        self.send_signal(how)
        return self.wait(30)


class Live:
    """Callbacks run only inside until(), so nothing changes under a test's feet."""

    def __init__(self, folder, namespace=None):
        provide("tf2_msgs")  # so that the back end broadcasts, as it does on a robot
        self.folder, self.namespace = folder, namespace or f"/test_{uuid.uuid4().hex[:8]}"
        self.processes = []
        self.history = defaultdict(list)  # by node name: its diagnostics, oldest first
        self.context = rclpy.Context()
        rclpy.init(args=[], context=self.context, signal_handler_options=SignalHandlerOptions.NO)
        name = f"client_{uuid.uuid4().hex[:8]}"
        with mock.patch.dict(os.environ):  # as a front end is told to; the nodes find their own
            use_shipped_profile()
            self.node = rclpy.create_node(name, namespace=self.namespace, context=self.context)
        self._executor = SingleThreadedExecutor(context=self.context)
        self._executor.add_node(self.node)
        self._client = cache(self.node.create_client)
        self._publishers = {}
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 1000)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        for process in self.processes:
            process.send_signal(signal.SIGTERM)  # a killed one leaves its shared memory behind
        for process in self.processes:
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
            if process.log:
                print(*process.args, "\n", process.log[-3000:], file=sys.stderr)
        self._executor.shutdown()
        self.node.destroy_node()
        self.context.try_shutdown()

    def run(self, command, env=None, **options):
        """Any process, ended with this object. `env` adds to the environment."""
        log_path = self.folder / f"{self.namespace.strip('/')}_{len(self.processes)}.log"
        # Importing a node here names the shipped profile, which each process must find by itself.
        inherited = {k: v for k, v in environment().items() if v != str(shipped_profile())}
        options.update(env=inherited | (env or {}), cwd=self.folder)
        self.processes.append(Process(list(map(str, command)), log_path, **options))
        return self.processes[-1]

    def start(self, executable, *ros_args, env=None, prefix=(), script=None, **parameters):
        """Start sparsifier_node or backend_node, or a `script` that takes the same arguments."""
        program = ["-c", script] if script else ["-m", f"mac_ros.nodes.{executable}"]
        words = ["--ros-args", "-r", f"__ns:={self.namespace}", *ros_args]
        for name, value in parameters.items():
            words += ["-p", f"{name}:={json.dumps(value, default=str)}"]
        self.history.pop(f"mac_{executable.removesuffix('_node')}", None)
        return self.run([*prefix, sys.executable, *program, *words], env)

    def until(self, condition, timeout=60):
        """Spin until the condition gives something true, and give that."""
        deadline = time.monotonic() + timeout
        while not (result := condition()):
            assert time.monotonic() < deadline, f"timed out: {self.sparsifier} {self.backend}"
            self.spin(0.05)
        return result

    def spin(self, timeout=0.0):
        self._executor.spin_once(timeout)

    @property
    def sparsifier(self):
        """The latest diagnostics, with `level`, `message` and `stamp`; None for a missing key."""
        return self._latest("mac_sparsifier")

    @property
    def backend(self):
        return self._latest("mac_backend")

    def reports(self, node="mac_sparsifier", **values):
        """Wait for diagnostics with these values."""
        self.until(lambda: values.items() <= self._latest(node).items())

    def says(self, text, node="mac_sparsifier"):
        """Wait for diagnostics whose message holds this text, and give their level."""
        self.until(lambda: text in (self._latest(node)["message"] or ""))
        return self._latest(node)["level"]

    def listen(self, topic, kind=PointCloud2, qos=LATCHED):
        """A list that grows with the topic's messages."""
        messages = []
        self.node.create_subscription(kind, topic, messages.append, qos)
        return messages

    def transforms(self, topic="/tf"):
        """A list that grows with the transforms on /tf."""
        require("tf2_msgs")
        transforms, kind = [], message_class("tf2_msgs/msg/TFMessage")
        self.node.create_subscription(kind, topic, lambda m: transforms.extend(m.transforms), 100)
        return transforms

    def latest(self, topic, kind=PointCloud2):
        messages = []
        subscription = self.node.create_subscription(kind, topic, messages.append, LATCHED)
        self.until(lambda: messages)
        self.node.destroy_subscription(subscription)
        return messages[-1]

    def retained(self):
        return decode(self.latest("mac_sparsifier/retained_edges"))

    def path(self):
        return poses_of(self.latest("mac_backend/path", Path))

    def publisher(self, topic, kind=Odometry, qos=DEEP):
        """Once it has a subscriber."""
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(kind, topic, qos)
        self.until(self._publishers[topic].get_subscription_count)
        return self._publishers[topic]

    def send(self, edges):
        publishers = [self.publisher(topic) for topic in TOPICS]
        for edge, message in zip(edges, [factor_of(edge) for edge in edges], strict=True):
            publishers[int(edge["closure"])].publish(message)

    def call(self, service, kind=Trigger, request=None):
        client = self._client(kind, service)
        self.until(client.service_is_ready)
        answer = client.call_async(request or kind.Request())
        self.until(answer.done)
        return answer.result()

    def set(self, name, value, node="mac_sparsifier"):
        request = SetParameters.Request()
        request.parameters = [Parameter(name, value=value).to_parameter_msg()]
        return self.call(f"{node}/set_parameters", SetParameters, request).results[0]

    def arrived(self, edges):
        """Wait until the sparsifier has seen these edges and no others."""
        self.reports(poses=pose_count(edges), loop_closures_seen=edges["closure"].sum())

    def cycle(self):
        """Run a cycle now, and wait for diagnostics from after it."""
        assert self.call("mac_sparsifier/sparsify_now").success
        now = time.time()
        self.until(lambda: (self.sparsifier["stamp"] or 0) > now)

    def settle(self, edges):
        """Wait until both nodes have nothing left to do about `edges`; gives the retained set."""
        self.arrived(edges)
        self.cycle()
        self.solved(false_closures=0, poses=pose_count(edges))
        return self.retained()

    def solved(self, **values):
        """Wait until the back end has refined the sparsifier's graph, and reports these values."""
        wanted = values | {"refined": "True"}
        self.until(
            lambda: (wanted | {"graph": self.sparsifier["graph"]}).items() <= self.backend.items()
        )

    def _latest(self, name):
        return defaultdict(lambda: None, self.history[name][-1] if self.history[name] else {})

    def _on_diagnostics(self, message):
        for status in message.status:
            namespace, _, name = f"/{status.name}".rpartition("/")
            if namespace == self.namespace:
                values = {pair.key: _number(pair.value) for pair in status.values}
                stamp = message.header.stamp.sec + message.header.stamp.nanosec / 1e9
                values.update(level=ord(status.level), message=status.message, stamp=stamp)
                self.history[name].append(values)


def _number(text):
    try:
        return float(text)
    except ValueError:
        return text
