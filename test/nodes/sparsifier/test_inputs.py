"""Stacks' messages over live DDS give what the native topics give."""

import numpy as np
import pytest

pytest.importorskip("rclpy")

from rclpy.qos import QoSProfile
from sensor_msgs.msg import NavSatFix
from support import drives, runs, stacks
from support.bags import assert_measures
from support.generated import generated_message, message_class
from support.interfaces import is_installed, require
from support.live import DEEP, LATCHED, Live, pairs
from support.live_stacks import BEST_EFFORT, BUDGET, matrix_of, said, send, settle, start

from mac_ros.formats.reading import read_recording

ODOMETRY, KIMERA = stacks.CASES["odometry"], stacks.CASES["kimera_incremental"]


def outcome(live, case, odometry_qos=DEEP, **parameters):
    """The retained closures and the path."""
    start(live, case, **parameters | {"budget": 0})  # a new session brings on a cycle of its own
    live.start("backend_node")
    send(live, case.encode(case.run, generated_message), odometry_qos)
    settle(live, case.run)
    # A back end that started late would solve odometry and closures at once, and end 2 mm away.
    live.until(lambda: live.backend["graph"] == live.sparsifier["graph"])
    assert live.set("budget", BUDGET).successful
    live.cycle()
    live.solved()
    return pairs(live.retained()), live.path()


@pytest.fixture(scope="module")
def native(tmp_path_factory):
    outcomes = {}

    def of(run):
        if id(run) not in outcomes:
            with Live(tmp_path_factory.mktemp("native")) as live:
                outcomes[id(run)] = outcome(live, stacks.Case("native", stacks.native, run))
        return outcomes[id(run)]

    return of


def assert_as_native(live, case, native, start=None, **options):
    """Seen from `start`, the first pose. Gives the measurements that were kept."""
    (kept, path), (expected, reference) = outcome(live, case, **options), native(case.run)
    assert len(kept) == BUDGET
    assert kept == expected
    start = np.eye(4) if start is None else start
    expected = reference[:, :3] @ start[:3, :3].T + start[:3, 3]
    np.testing.assert_allclose(path[:, :3], expected, atol=1e-4)
    return [m for m in case.run if not m.closure or ends_of(m) in kept]


def assert_holds_all(live, run):
    assert live.set("budget", len(run)).successful
    live.cycle()
    assert_measures(read_recording(live.call("mac_sparsifier/save_graph").message).edges, run)


def ends_of(measurement):
    return runs.key_of(measurement.source), runs.key_of(measurement.target)


def assert_encodes(edges, run):
    """PoseGraphEdge messages are those that Kimera would send for the run."""
    expected, found = (
        {(e.robot_from, e.key_from, e.robot_to, e.key_to, e.type): e for e in messages}
        for messages in (stacks.pose_graph(run, generated_message).edges, edges)
    )
    assert len(edges) == len(run)
    assert found.keys() == expected.keys()
    for ends, edge in found.items():
        poses = (matrix_of(e.pose.position, e.pose.orientation) for e in (edge, expected[ends]))
        np.testing.assert_allclose(*poses, atol=1e-9)
        np.testing.assert_allclose(edge.covariance, expected[ends].covariance, atol=1e-12)


@pytest.mark.parametrize("qos", [DEEP, BEST_EFFORT], ids=["reliable", "best_effort"])
def test_plain_odometry(live, native, qos):
    assert_as_native(
        live, ODOMETRY, native, runs.dead_reckoning(ODOMETRY.run)[0, 0], odometry_qos=qos
    )
    assert_holds_all(live, ODOMETRY.run)


def test_pose_graph_tools_in_and_out(live, native):
    require("pose_graph_tools_msgs")
    kept = assert_as_native(live, KIMERA, native, publish_pose_graph=True)
    graph = live.latest("mac_sparsifier/pose_graph", message_class(stacks.POSE_GRAPH))
    assert_encodes(graph.edges, kept)
    assert [(n.robot_id, n.key) for n in graph.nodes] == sorted(runs.dead_reckoning(kept))
    assert_holds_all(live, KIMERA.run)


def test_whole_graphs_are_echoed_once_in_irrevocable_mode(live):
    require("pose_graph_tools_msgs")
    case, kind = stacks.CASES["hydra_whole"], message_class(stacks.POSE_GRAPH)
    start(live, case, irrevocable=True, policy="growth")
    deep = QoSProfile(depth=1000, durability=LATCHED.durability)
    echoes = live.listen("mac_sparsifier/admitted_loop_closures", kind, deep)
    messages = case.encode(case.run, generated_message)
    for graph, message in zip(stacks.growing(case.run), messages, strict=True):
        send(live, [message])
        settle(live, graph)
    retained = pairs(live.retained())
    assert len(retained) == 14  # 0.1 for each of 144 poses
    kept = [m for m in case.run if not m.closure or ends_of(m) in retained]
    live.until(lambda: len(echoes) >= len(kept))
    assert_encodes([edge for echo in echoes for edge in echo.edges], kept)


def test_a_restart_with_state_dir_carries_on_the_same_session(tmp_path):
    messages = list(ODOMETRY.encode(ODOMETRY.run, generated_message))
    cut = 1 + [m[2] for m in messages].index(runs.stamp_of(30))  # just after a keyframe
    state = tmp_path / "state"
    with Live(tmp_path) as live:
        node = start(live, ODOMETRY, state_dir=state)
        send(live, messages[:cut])
        settle(live, [m for m in ODOMETRY.run if m.index + m.closure <= 30])
        assert node.stop() == 0
    with Live(tmp_path) as live:
        start(live, ODOMETRY, state_dir=state)
        send(live, messages[cut:])
        settle(live, ODOMETRY.run)
        assert_holds_all(live, ODOMETRY.run)


def test_a_missing_message_package_is_named_with_its_remedy(live):
    if is_installed("rtabmap_msgs"):
        pytest.skip("rtabmap_msgs is installed")
    node = live.start("sparsifier_node", source="rtabmap")
    assert node.wait(60) == 1
    assert "ros-$ROS_DISTRO-rtabmap-msgs" in node.log
    assert "Traceback" not in node.log


def test_a_best_effort_gps_driver_is_heard_and_meets_no_reliable_subscription(live):
    start(live, ODOMETRY, gps_topic="fix")
    driver = live.publisher("fix", NavSatFix, BEST_EFFORT)
    *_, message = drives.fix(0, make=generated_message)
    live.until(lambda: driver.publish(message) or "before any odometry" in said(live))
    [subscription] = live.node.get_subscriptions_info_by_topic(driver.topic_name)
    assert subscription.qos_profile.reliability == BEST_EFFORT.reliability
