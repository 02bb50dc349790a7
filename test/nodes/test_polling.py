import pytest

pytest.importorskip("rclpy")

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter
from rosgraph_msgs.msg import Clock

from mac_ros.nodes.base import WorkerNode
from mac_ros.nodes.settings import OutputSettings


def test_simulated_time_is_current_and_gives_the_executor_no_work(live):
    topic = f"{live.namespace}/clock"
    node = WorkerNode(
        "simulated",
        OutputSettings,
        context=live.context,
        cli_args=["--ros-args", "-r", f"/clock:={topic}"],
        parameter_overrides=[Parameter("use_sim_time", value=True)],
    )
    executor = SingleThreadedExecutor(context=live.context)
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
    executor.shutdown()
    node.destroy_node()
