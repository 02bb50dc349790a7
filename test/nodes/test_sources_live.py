"""Stacks' messages over live DDS give what the native topics give."""

import time

import numpy as np
import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import PoseStamped
from rclpy.qos import QoSProfile, ReliabilityPolicy
from scipy.spatial.transform import Rotation
from support import drives, runs, stacks
from support.bags import assert_measures
from support.generated import generated_message, message_class
from support.interfaces import is_installed, require
from support.live import DEEP, LATCHED, Live, pairs

from mac_ros.formats.reading import read_recording

BUDGET = 8
BEST_EFFORT = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
ODOMETRY, KIMERA = stacks.CASES["odometry"], stacks.CASES["kimera_incremental"]


def start(live, case, **parameters):
    """Cycles run only on request, so the selection does not depend on timing."""
    settings = {"budget": BUDGET, "period": 1e6, "source": case.source, **case.settings}
    return live.start("sparsifier_node", **settings | parameters)


def send(live, messages, odometry_qos=DEEP):
    messages = list(messages)
    publishers = {
        topic: live.publisher(topic, message_class(kind), odometry_qos if topic == "odom" else DEEP)
        for topic, kind, _, _ in messages
    }
    if "odom" in publishers:  # a best-effort message is lost until the other side knows us too
        first = next(message for topic, _, _, message in messages if topic == "odom")
        live.until(lambda: publishers["odom"].publish(first) or "advance" in said(live))
    for topic, _, _, message in messages:
        publishers[topic].publish(message)
        live.spin(0.005 if odometry_qos is BEST_EFFORT else 0)


def said(live):
    return live.sparsifier["message"] or ""


def settle(live, run):
    poses = len({end for m in run for end in (m.source, m.target)})
    live.reports(poses=poses, loop_closures_seen=sum(m.closure for m in run))
    live.cycle()


def outcome(live, case, odometry_qos=DEEP, **parameters):
    """The retained closures and the path."""
    start(live, case, **parameters | {"budget": 0})  # a new session brings on a cycle of its own
    live.start("backend_node")
    send(live, case.encode(case.run, generated_message), odometry_qos)
    settle(live, case.run)
    assert live.set("budget", BUDGET).successful
    live.cycle()
    live.until(lambda: live.backend["graph"] == live.sparsifier["graph"])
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


def matrix_of(position, orientation):
    result = np.eye(4)
    result[:3, 3] = position.x, position.y, position.z
    result[:3, :3] = Rotation.from_quat([getattr(orientation, a) for a in "xyzw"]).as_matrix()
    return result


def next_transform(live, transforms, frame, since):
    """The first from `frame` that was sent after this time. They are dated 0.1 s ahead."""

    def is_new(header):
        return (
            header.frame_id == frame and header.stamp.sec + header.stamp.nanosec / 1e9 > since + 0.1
        )

    return live.until(lambda: [t for t in transforms if is_new(t.header)])[0]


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


def test_map_to_odom_carries_the_latest_keyframe_to_its_optimised_pose(live):
    transforms = live.transforms()
    frame = f"{live.namespace[1:]}_map"  # /tf is shared
    start(live, ODOMETRY)
    live.start("backend_node", map_frame=frame)
    send(live, ODOMETRY.encode(ODOMETRY.run, generated_message))
    settle(live, ODOMETRY.run)
    live.until(lambda: live.backend["graph"] == live.sparsifier["graph"])
    solved = time.time()
    pose, last = live.latest("mac_backend/pose", PoseStamped), live.path()[-1]
    map_T_body = matrix_of(pose.pose.position, pose.pose.orientation)
    np.testing.assert_allclose(map_T_body[:3, 3], last[:3], atol=1e-9)
    np.testing.assert_allclose(map_T_body[:3, :3], Rotation.from_quat(last[3:]).as_matrix())
    assert pose.header.stamp.sec * 10**9 + pose.header.stamp.nanosec == runs.stamp_of(47)

    ours = next_transform(live, transforms, frame, solved)
    assert ours.child_frame_id == "odom"
    map_T_odom = matrix_of(ours.transform.translation, ours.transform.rotation)
    odom_T_body = runs.dead_reckoning(ODOMETRY.run)[0, 47]
    np.testing.assert_allclose(map_T_odom @ odom_T_body, map_T_body, atol=1e-6)


def test_the_map_frame_is_there_at_once_and_outlasts_a_reset_and_restarts(live):
    """No cycle is due in this test: the first message and a break do not wait for one."""
    transforms = live.transforms()
    frame, newest = f"{live.namespace[1:]}_map", live.listen("mac_backend/pose", PoseStamped)
    case, state = stacks.Case("odometry", None, None), live.folder / "state"

    def drive(ticks, origin):
        return [
            drives.odom(k, drives.flat(k / 10 - origin, 2), make=generated_message) for k in ticks
        ]

    def x_at(tick):
        """Of map → odom, once the pose of this tick is out."""
        stamp = divmod(drives.stamp_of(tick), 10**9)
        live.until(
            lambda: (
                newest and (newest[-1].header.stamp.sec, newest[-1].header.stamp.nanosec) >= stamp
            )
        )
        return next_transform(live, transforms, frame, time.time()).transform.translation.x

    nodes = [start(live, case, state_dir=state), live.start("backend_node", map_frame=frame)]
    send(live, drive([0], 0))
    assert x_at(0) == 0 and newest[-1].pose.position.y == 2
    waiting = drives.closure(2, 97, drives.flat(9.5), make=generated_message)
    send(live, [*drive(range(60), 0), waiting, *drive(range(60, 64), 6)])
    assert x_at(60) == pytest.approx(6)
    live.reports(pending=1)

    assert [node.stop() for node in nodes] == [0, 0]
    newest.clear()
    start(live, case, state_dir=state), live.start("backend_node", map_frame=frame)
    assert x_at(60) == pytest.approx(6)
    send(live, drive(range(63, 101), 6))
    live.reports(pending=0, loop_closures_seen=1, poses=21)
    live.cycle()
    assert x_at(100) == pytest.approx(6, abs=1e-3)
    tum = np.loadtxt(live.call("mac_backend/save").message.split()[0])
    np.testing.assert_allclose(tum[:, 0] - runs.START / 1e9, np.arange(21) / 2, atol=1e-6)
    np.testing.assert_allclose(tum[:, 1:3], [(k / 2, 2) for k in range(21)], atol=1e-3)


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
