import time
from concurrent.futures import ThreadPoolExecutor

import pytest

pytest.importorskip("rclpy")

from rclpy.node import Node
from rclpy.parameter import Parameter
from rosgraph_msgs.msg import Clock
from support.live import factor

from mac_ros.nodes.settings import OutputSettings
from mac_ros.nodes.sparsifier.inputs import Inputs
from mac_ros.nodes.worker_node import WorkerNode
from mac_ros.sources.native import NativeSource
from mac_ros.sources.settings import SourceSettings


@pytest.fixture(params=["executors.SingleThreadedExecutor", "experimental.EventsExecutor"])
def executor(request, live):
    module, name = request.param.split(".")
    executor = getattr(pytest.importorskip(f"rclpy.{module}"), name)(context=live.context)
    yield executor
    executor.shutdown()


def test_a_backlog_is_read_in_order_under_the_lock_without_waiting_for_a_tick(live, executor):
    node = WorkerNode("reader", OutputSettings, context=live.context, namespace=live.namespace)
    heard = []

    class Slow(NativeSource):
        def receive(self, topic, message):
            assert not other_thread.submit(inputs.lock.acquire, blocking=False).result()
            heard.append(int(message.child_frame_id))
            time.sleep(0.005)

    inputs = Inputs(node, Slow(SourceSettings()))
    executor.add_node(node)
    publisher = live.publisher("odometry_factors")
    with ThreadPoolExecutor(1) as other_thread:
        for key in range(40):
            publisher.publish(factor(key, key + 1))
        live.until(lambda: inputs.poll() or heard)
        live.until(lambda: executor.spin_once(0.01) or len(heard) == 40)
    assert heard == list(range(1, 41))
    executor.remove_node(node)
    node.destroy_node()


def test_simulated_time_is_current_and_gives_the_executor_no_work(live, executor):
    topic = f"{live.namespace}/clock"
    node = WorkerNode(
        "simulated",
        OutputSettings,
        context=live.context,
        cli_args=["--ros-args", "-r", f"/clock:={topic}"],
        parameter_overrides=[Parameter("use_sim_time", value=True)],
    )
    executor.add_node(node)
    ticks, clock = live.publisher(topic, Clock), Clock()
    for clock.clock.sec in (500, 20):
        live.until(lambda: ticks.publish(clock) or node.header().stamp.sec == clock.clock.sec)

    clock.clock.sec = 30
    for _ in range(5):
        ticks.publish(clock)
        executor.spin_once(0.01)
    assert Node.get_clock(node).now().to_msg().sec == 20  # rclpy's own, which does not poll
    assert node.header().stamp.sec == 30

    node.set_parameters([Parameter("use_sim_time", value=False)])
    assert node.header().stamp.sec > 10**9
    executor.remove_node(node)
    node.destroy_node()
