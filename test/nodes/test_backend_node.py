"""Both nodes together: factors in, a path out."""

import time

import numpy as np
import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from scipy.spatial.transform import Rotation
from std_srvs.srv import Trigger
from support import drives, runs, stacks
from support.batch_oracle import farthest, gtsam_optimum
from support.generated import generated_message
from support.live import ERROR, decode, pairs, pose_count
from support.live_stacks import matrix_of, send, settle, start
from support.spectra import dense_lambda2

from mac_ros.estimation.noise import NoiseModel, SensorNoise
from mac_ros.evaluation import worlds
from mac_ros.formats.reading import read_recording
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import arrival_order, make_edges, selection_input
from mac_ros.graph.pose_graph import PoseGraph

ODOMETRY = stacks.CASES["odometry"]

FAILING = """
import os, sys
from mac_ros.backend import tracker
from mac_ros.errors import SolveError
from mac_ros.nodes.backend_node import main

def solve(*arguments, real=tracker.Tracker.update):
    if os.path.exists("fail"):
        raise SolveError("a made-up failure")
    return real(*arguments)

tracker.Tracker.update = solve
sys.exit(main())
"""


def as_learnt(edges, figures):
    """One robot's edges, restated by the noise and the bias in the sparsifier's diagnostics."""
    if not figures["noise.odometry.rotation"]:
        return edges
    sensors = [
        SensorNoise(name, **{k.split(".")[2]: v for k, v in figures.items() if f".{name}." in k})
        for name in ("closures", "odometry")
    ]
    graph, edges = PoseGraph.of(edges), edges.copy()
    noise = NoiseModel.of(sensors, graph.odometry)
    steps = noise.steps(graph.odometry, graph.odometry.stepped())
    factors = steps.joined(noise.constraints(graph, slice(None)))
    edges["source"], edges["target"] = graph.odometry.keys[[factors.i, factors.j]]
    edges["closure"] = np.append(np.zeros(len(steps.i), bool), graph.constraints.is_closure)
    edges["pose"], axes = graph.group.to_rows(factors.i_T_j), graph.group.axes
    edges["information"][:, axes[:, None], axes] = factors.root.swapaxes(1, 2) @ factors.root
    return edges


def check_path(live, edges, retained, dropped=True):
    """The path is where GTSAM's own solve ends: of all closures, or else of the retained."""
    chosen = set(pairs(retained))
    ends = zip(edges["source"].tolist(), edges["target"].tolist(), strict=True)
    graph = edges[~edges["closure"] | [pair in chosen for pair in ends]]
    keys, poses = np.union1d(edges["source"], edges["target"]), live.path()
    assert len(poses) == len(keys)
    assert live.backend["closures"] == len(retained)
    path, counted = Trajectory(keys, poses), as_learnt(edges if dropped else graph, live.sparsifier)
    assert live.backend["evidence"] == (len(edges) - len(graph)) * dropped
    assert farthest(path, gtsam_optimum(counted, path, cauchy=3.0)[0]) < 0.05
    return graph


def test_intel_in_one_burst(live, benchmark_graphs):
    edges = read_recording(benchmark_graphs / "intel.g2o").edges
    live.start("sparsifier_node", budget=157)
    live.start("backend_node")
    live.send(edges[arrival_order(edges)])
    retained = live.settle(edges)
    graph = check_path(live, edges, retained)
    assert pose_count(graph) == 1728 and len(retained) <= 157
    lambda2 = dense_lambda2(*selection_input(graph), np.arange(len(retained)))
    assert lambda2 == pytest.approx(live.sparsifier["lambda2"], rel=1e-3)
    assert lambda2 >= 0.93 * 0.05196637  # the better rounding of the paper's own code


def test_a_late_back_end_catches_up_in_3d_with_64_bit_keys_and_loses_evicted_closures(live):
    plain, first = worlds.grid3d(5).edges, np.uint64(2**64 - 1001)
    ends = plain["source"] + first, plain["target"] + first
    edges = make_edges(*ends, plain["pose"], plain["information"], plain["closure"])
    live.start("sparsifier_node", budget=40, period=0.2)
    live.send(edges)
    live.arrived(edges)
    live.cycle()
    live.start("backend_node", output_dir=live.folder / "saved")
    check_path(live, edges, live.settle(edges))

    assert live.set("budget", 10).successful
    retained = live.settle(edges)
    assert len(retained) == 10
    graph = check_path(live, edges, retained)
    tum, g2o = live.call("mac_backend/save").message.split()
    assert np.allclose(np.loadtxt(tum)[:, 1:4], live.path()[:, :3], atol=1e-6)
    assert pairs(read_recording(g2o).edges) == pairs(graph)

    assert live.call("mac_sparsifier/reset").success
    live.reports("mac_backend", poses=0, closures=0)
    live.until(lambda: live.sparsifier["poses"] == 0 and not len(live.path()))
    assert len(live.path()) == len(live.retained()) == 0
    assert not live.call("mac_backend/save").success


def test_either_node_is_killed_and_restarts_alone(live):
    edges = worlds.manhattan(300).edges
    first, second, third = np.array_split(edges, 3)
    parameters = {"budget": 30, "period": 0.2, "state_dir": live.folder / "state"}
    sparsifier, backend = live.start("sparsifier_node", **parameters), live.start("backend_node")
    live.send(first)
    before = live.settle(first)
    assert live.set("period", 1000).successful
    live.send(second)
    live.arrived(edges[: -len(third)])
    assert pairs(live.retained()) == pairs(before)  # the second part is stored, and not solved
    sparsifier.kill()
    sparsifier.wait()

    old_run = live.backend["graph"].split()[0]
    live.start("sparsifier_node", **parameters)
    live.until(lambda: not live.backend["graph"].startswith(old_run))
    check_path(live, edges[: -len(third)], live.settle(edges[: -len(third)]))

    assert backend.stop() == 0
    live.send(third)
    live.start("backend_node")
    check_path(live, edges, live.settle(edges))


def test_the_verdict_evicts_false_closures_for_good(live):
    world = worlds.fooled(worlds.laps(4, 60), share=0.005)
    false = set(pairs(world.edges[np.isin(world.edges["id"], world.false_ids)]))
    true = world.edges[~np.isin(world.edges["id"], world.false_ids)]
    live.start("sparsifier_node", budget=1000, period=0.2, screen=False)
    live.start("backend_node")
    handovers = live.listen("mac_sparsifier/graph", qos=100)
    live.until(lambda: handovers)
    live.send(world.edges)
    live.reports(inconsistent=len(false), retained=true["closure"].sum())
    rows = np.concatenate([decode(cloud) for cloud in handovers])
    assert false <= set(pairs(rows[rows["action"] == 0]))  # they did get in
    assert live.set("budget", 50).successful
    retained = live.settle(world.edges)
    assert len(retained) == 50 and not false & set(pairs(retained))


def test_the_path_comes_once_a_failed_solve_succeeds(live):
    edges = worlds.manhattan(100).edges
    (live.folder / "fail").touch()
    live.start("sparsifier_node", period=1000)
    live.start("backend_node", script=FAILING)
    paths = live.listen("mac_backend/path", Path)
    live.send(edges)
    live.arrived(edges)
    live.cycle()
    assert live.says("a made-up failure", "mac_backend") == ERROR
    assert not paths
    (live.folder / "fail").unlink()
    live.until(lambda: paths and live.backend["level"] != ERROR)
    assert len(paths[-1].poses) == 100


STUCK_PATH = """
import os, sys, time
from mac_ros.nodes import backend_node
from mac_ros.nodes.backend import map_outputs

def build(*arguments, real=map_outputs.serialized_path):
    open("built", "a").close()
    while os.path.exists("stuck"):
        time.sleep(0.01)
    return real(*arguments)

map_outputs.serialized_path = build
sys.exit(backend_node.main())
"""


def test_the_path_is_built_only_for_a_subscriber_and_holds_nothing_up(live):
    edges = worlds.manhattan(90).edges
    edges = edges[~edges["closure"]]
    live.start("sparsifier_node", period=1000)
    live.start("backend_node", script=STUCK_PATH)
    for count in (30, 60):  # the second time, the path that was latched is out of date
        (live.folder / "built").unlink(missing_ok=True)
        live.send(edges[:count])
        live.settle(edges[:count])
        assert not (live.folder / "built").exists()
        assert len(live.path()) == count + 1
        live.until(lambda: not live.node.count_subscribers(f"{live.namespace}/mac_backend/path"))

    (live.folder / "built").unlink()
    (live.folder / "stuck").touch()
    paths = live.listen("mac_backend/path", Path)
    newest = live.listen("mac_backend/pose", PoseStamped)
    for count in (70, 89):
        newest.clear()
        live.send(edges[:count])
        live.arrived(edges[:count])
        live.cycle()
        live.reports("mac_backend", poses=count + 1)
        live.until(lambda: newest and (live.folder / "built").exists())
    (live.folder / "stuck").unlink()
    live.until(lambda: paths and len(paths[-1].poses) == 90)


STUCK_REFINEMENT = """
import os, sys, time
from mac_ros.estimation.refinement import Refinement
from mac_ros.nodes.backend_node import main

def run(*arguments, real=Refinement.run, **keywords):
    while os.path.exists("stuck"):
        open("refining", "a").close()
        time.sleep(0.01)
    return real(*arguments, **keywords)

Refinement.run = run
sys.exit(main())
"""


def test_a_refinement_holds_nothing_up_and_ends_at_the_optimum_of_all_closures(live):
    world = worlds.manhattan(1500, 300)
    edges, newest = world.edges, live.listen("mac_backend/pose", PoseStamped)
    (live.folder / "stuck").touch()
    live.start("sparsifier_node", budget=30, period=0.2)
    live.start("backend_node", script=STUCK_REFINEMENT)
    live.send(edges[:-150])
    live.until((live.folder / "refining").exists)
    saved = live.node.create_client(Trigger, "mac_backend/save")
    live.until(saved.service_is_ready)
    saved = saved.call_async(Trigger.Request())
    newest.clear()
    live.send(edges[-150:])
    live.reports("mac_backend", poses=1500, closures=30, refined="False")
    live.until(lambda: newest)
    live.arrived(edges)
    live.cycle()
    live.until(lambda: live.backend["graph"] == live.sparsifier["graph"])
    assert not saved.done()
    (live.folder / "stuck").unlink()
    live.until(saved.done)
    optimum = gtsam_optimum(as_learnt(edges, live.sparsifier), world.truth, 3.0)[0]
    tum = np.loadtxt(saved.result().message.split()[0])
    assert np.linalg.norm(tum[:, 1:4] - optimum, axis=1).max() < 0.01
    live.reports("mac_backend", refined="True")
    assert np.linalg.norm(live.path()[:, :3] - optimum, axis=1).max() < 0.01


def test_without_tf2_msgs_or_dropped_closures_the_path_is_that_of_the_retained(live):
    script = "import sys; sys.modules['tf2_msgs'] = None\n"
    script += "from mac_ros.nodes.backend_node import main; sys.exit(main())"
    edges = worlds.manhattan(200).edges
    live.start("sparsifier_node", period=1000, budget=3, dropped_per_pose=0)
    backend = live.start("backend_node", script=script)
    live.send(edges)
    check_path(live, edges, live.settle(edges), dropped=False)
    assert "no transform is broadcast" in backend.log


def next_transform(live, transforms, frame, since):
    """The first from `frame` that was sent after this time. They are dated 0.1 s ahead."""

    def is_new(header):
        return (
            header.frame_id == frame and header.stamp.sec + header.stamp.nanosec / 1e9 > since + 0.1
        )

    return live.until(lambda: [t for t in transforms if is_new(t.header)])[0]


def test_map_to_odom_carries_the_latest_keyframe_to_its_optimised_pose(live):
    transforms = live.transforms()
    frame = f"{live.namespace[1:]}_map"  # /tf is shared
    start(live, ODOMETRY)
    live.start("backend_node", map_frame=frame)
    send(live, ODOMETRY.encode(ODOMETRY.run, generated_message))
    settle(live, ODOMETRY.run)
    live.solved()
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
