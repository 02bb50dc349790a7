"""The examples run as they are, and the nodes run inside a user's executor."""

import runpy
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import gtsam
import numpy as np
import pytest
from support import runs
from support.command import environment

EXAMPLES = Path(__file__).parents[1] / "examples"


def python_blocks(page):
    text = (EXAMPLES.parent / page).read_text("utf-8")
    return [part.split("```")[0] for part in text.split("```python")[1:]]


def printed_without_ros(name):
    """The example's lines of `label: values`."""
    path = str(EXAMPLES / name)
    run = f"runpy.run_path({path!r}, run_name='__main__')"
    script = f"import runpy, sys; sys.modules['rclpy'] = None; {run}"
    output = subprocess.check_output([sys.executable, "-c", script], env=environment(), text=True)
    lines = (line.split(": ") for line in output.splitlines())
    return {label: values.split() for label, values in lines}


def test_the_gtsam_loop_holds_the_odometry_and_the_budget():
    printed = printed_without_ros("gtsam_loop.py")
    assert printed["closures kept"] == ["20", "of", "250"]
    assert int(printed["closures evicted"][0]) > 0
    assert printed["factors in iSAM2"] == [str(1 + 299 + 20)]
    assert printed["closures rejected"] == ["10"]
    ours, isam = (float(printed[f"mean error of {name}"][0]) for name in ("the Estimator", "iSAM2"))
    assert ours < isam < 0.5


def test_the_gtsam_tutorial_quotes_its_example():
    example = " ".join((EXAMPLES / "gtsam_loop.py").read_text("utf-8").split())
    for block in python_blocks("docs/tutorial_gtsam.md"):
        assert " ".join(block.split()) in example


def test_the_readmes_python_closes_its_loop():
    [block], names = python_blocks("README.md"), {}
    exec(block, names)
    assert np.linalg.norm(names["estimator"].pose(4)[:3]) < 0.03  # 0.057 m by odometry alone


def test_the_chosen_keyframes_fit_cover_the_road_and_beat_the_best_scores():
    printed = printed_without_ros("choose_matches.py")
    sent = (printed[f"the {robot} robot sends keyframes"] for robot in ("first", "second"))
    places = sorted(int(place) for each in sent for place in each)
    assert places[0] < 100 and places[-1] > 400
    assert 570 < float(printed["kilobytes"][0]) <= 600
    assert int(printed["matches verified"][0]) > len(places)
    ours, naive = (float(printed[f"lambda2 with {s}"][0]) for s in ("these", "the best scores"))
    assert ours > 2 * naive


def test_the_swarm_slam_solver_gives_a_vector_near_the_best_in_every_round():
    example, rng = runpy.run_path(str(EXAMPLES / "swarm_slam.py")), np.random.default_rng(0)
    Match = example["Match"]
    fixed = [Match(k, k + 1, 1.0) for k in range(29) if k != 14]
    matches = [Match(k, 15 + 4 * k % 15, rng.uniform(0.5, 1)) for k in range(11)]
    matches.append(Match(14, 29, 0.0))

    def lambda2(chosen):
        laplacian = np.zeros((30, 30))
        for i, j, weight in [*fixed, *chosen]:
            laplacian[np.ix_([i, j], [i, j])] += weight * np.array([[1, -1], [-1, 1]])
        return np.linalg.eigvalsh(laplacian)[1]

    for budget in (2, 3, 0, 7):
        vector = example["run_mac_solver"](None, fixed, matches, np.zeros(len(matches)), budget)
        chosen = [matches[k] for k in np.nonzero(vector.astype(int))[0]]
        assert len(vector) == len(matches) and len(chosen) == budget
        assert lambda2(chosen) >= 0.95 * max(map(lambda2, combinations(matches, budget)))
        fixed, matches = fixed + chosen, [match for match in matches if match not in chosen]


def test_the_swarm_slam_example_spreads_its_rounds_over_the_road():
    places = [int(k) for each in printed_without_ros("swarm_slam.py").values() for k in each]
    assert len(set(places)) == 12 and np.diff([0, *sorted(places), 200]).max() < 50


def test_the_kiss_slam_optimizer_keeps_its_first_pose_and_rejects_a_false_closure(tmp_path, capsys):
    optimizer = runpy.run_path(str(EXAMPLES / "kiss_slam_optimizer.py"))["PoseGraphOptimizer"](None)
    step, rng = runs.matrix([3, 0, 0, 0, 0, np.pi / 10]), np.random.default_rng(0)
    first = runs.matrix([5, 2, 1, 0.1, 0.2, 1])
    truth = np.array([first @ np.linalg.matrix_power(step, key) for key in range(40)])
    optimizer.add_variable(0, first)
    optimizer.fix_variable(0)
    for key in range(1, 40):
        measured = step @ runs.matrix(rng.normal(0, [0.03] * 3 + [0.003] * 3))
        optimizer.add_variable(key, optimizer.estimates()[key - 1] @ measured)
        optimizer.add_factor(key, key - 1, measured, np.eye(6))
        if key >= 20:
            optimizer.add_factor(key - 20 if key != 30 else 2, key, np.eye(4), np.eye(6))
            optimizer.optimize()
    poses = np.array(list(optimizer.estimates().values()))
    np.testing.assert_allclose(poses[0], first, atol=1e-6)
    np.testing.assert_allclose(poses, truth, atol=0.4)
    assert capsys.readouterr().out.count("rejected") == 1

    optimizer.write_graph(str(tmp_path / "graph.g2o"))
    graph, values = gtsam.readG2o(str(tmp_path / "graph.g2o"), True)
    assert graph.size() == 39 + 19
    np.testing.assert_allclose(values.atPose3(39).matrix(), poses[39], atol=1e-6)


def test_front_ends_feed_several_pairs_of_nodes_in_one_executor(live):
    from nav_msgs.msg import Path as PathMessage
    from support.live import decode, poses_of

    script = f"""
import rclpy
from rclpy.executors import MultiThreadedExecutor
from rclpy.parameter import Parameter
from mac_ros.nodes.backend_node import BackendNode
from mac_ros.nodes.sparsifier_node import SparsifierNode

rclpy.init()
executor, nodes = MultiThreadedExecutor(), []
for budget in (5, 9):
    namespace = f"{live.namespace}/r{{budget}}"
    overrides = [Parameter("budget", value=budget)]
    nodes += [SparsifierNode(namespace=namespace, parameter_overrides=overrides)]
    nodes += [BackendNode(namespace=namespace)]
for node in nodes:
    executor.add_node(node)
executor.spin()
"""
    live.run([sys.executable, "-c", script])
    for budget in (5, 9):
        remap = ["--ros-args", "-r", f"__ns:={live.namespace}/r{budget}"]
        paths = live.listen(f"r{budget}/mac_backend/path", PathMessage)
        assert live.call(f"r{budget}/mac_sparsifier/sparsify_now").message.startswith("0 closures")
        assert live.run([sys.executable, EXAMPLES / "front_end.py", *remap]).wait(60) == 0
        kept = live.listen(f"r{budget}/mac_sparsifier/retained_edges")
        live.until(lambda k=kept, n=budget: k and len(decode(k[-1])) == n)
        live.until(lambda p=paths: p and len(p[-1].poses) == 120)
        angle = 2 * np.pi * np.arange(120) / 40
        circle = 5 * np.column_stack([np.sin(angle), 1 - np.cos(angle)])
        np.testing.assert_allclose(poses_of(paths[-1])[:, :2], circle, atol=1e-4)


def test_the_manuals_closure_joins_the_two_moments_that_it_names():
    pytest.importorskip("rclpy")
    from support import drives
    from support.generated import generated_message

    [block], names = python_blocks("docs/tutorial_robot.md"), {}
    exec(block, names)
    stream = [drives.odom(k, drives.flat(k / 10), make=generated_message) for k in range(31)]
    then, now = stream[0][3], stream[30][3]
    message = names["closure"](then.header.stamp, now.header.stamp, now.pose.pose, [0.25] * 6)
    edge = drives.converted([*stream, ("loop_closures", None, 0, message)]).added[-1]
    assert (edge["source"], edge["target"], edge["pose"][0]) == (0, 6, 3)
    assert np.diag(edge["information"]) == pytest.approx([4] * 6)
