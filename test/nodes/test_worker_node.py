"""The nodes replace a publisher, and drop a subscription, while a user's executor waits on them."""

import sys

import pytest

pytest.importorskip("rclpy")

SCRIPT = """
import sys
import rclpy
from rclpy.executors import MultiThreadedExecutor
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String
from mac_ros.nodes import qos
from mac_ros.nodes.worker_node import WorkerNode
from mac_ros.nodes.on_demand import OnDemand
from mac_ros.nodes.backend.handover_receiver import HandoverReceiver
from mac_ros.nodes.settings import OutputSettings

rclpy.init()
node, other = WorkerNode("host", OutputSettings), rclpy.create_node("other")
executor = MultiThreadedExecutor(2)
executor.add_node(node)
node.create_timer(0.001, lambda: None, rclpy.callback_groups.ReentrantCallbackGroup())
sys.setswitchinterval(1e-5)  # the threads take turns often, as on a busy machine

def until(condition):
    while not condition():
        executor.spin_once(0.01)
"""
DROPPED = """
for _ in range(40):
    HandoverReceiver(node, print)
graph = other.create_publisher(PointCloud2, "mac_sparsifier/graph", qos.LOSSLESS)
until(lambda: graph.get_subscription_count() == 40)
other.create_publisher(PointCloud2, "mac_sparsifier/graph_with_evidence", qos.LOSSLESS)
until(lambda: graph.get_subscription_count() == 0)
"""
REPLACED = """
outputs = [OnDemand(node, String, "text") for _ in range(40)]
for output in outputs:
    node.every(0.05, output.tend)
reader = other.create_subscription(String, "host/text", print, qos.LATCHED)
for name in ("latched", "outdated"):
    for output in outputs:
        output.offer(String, name)
    until(lambda: all(output.shown == name for output in outputs))
    other.destroy_subscription(reader)
    until(lambda: not node.count_subscribers("host/text"))
"""


@pytest.mark.parametrize("change", [DROPPED, REPLACED], ids=["subscription", "publisher"])
def test_a_multithreaded_executor_survives(live, change):
    remap = ["--ros-args", "-r", f"__ns:={live.namespace}"]
    process = live.run([sys.executable, "-c", SCRIPT + change + "executor.shutdown()", *remap])
    assert process.wait(60) == 0, process.log
