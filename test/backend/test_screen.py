import numpy as np
import pytest
from support.loops import planar_edges, ring, thinned

from mac_ros.backend.estimator import Estimator
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.solver import cost_of, solve
from mac_ros.evaluation import worlds
from mac_ros.formats.reading import read_recording
from mac_ros.geometry import poses
from mac_ros.graph.keys import track_of

PLAIN = BackendSettings(kernel="none")


def condemned(edges, settings=None):
    estimator, found = Estimator(settings), set()
    estimator.update(edges)
    while len(false := estimator.false_closures()):
        found |= set(false.tolist())
        estimator.update(edges[:0], false)
    return found


def restated(edges, factor, chosen=slice(None)):
    """The same measurements, claiming `factor` times the precision."""
    edges = edges.copy()
    edges["information"][chosen] *= factor
    edges["weight"][chosen] *= factor
    return edges


@pytest.mark.parametrize("run_length", [1, 6])
@pytest.mark.parametrize("kernel", ["cauchy", "none"])
def test_finds_false_closures_alone_and_in_runs(run_length, kernel):
    world = worlds.fooled(
        worlds.manhattan(1000, 120), 0.1 if kernel == "cauchy" else 0.05, run_length
    )
    found = condemned(world.edges, BackendSettings(kernel=kernel))
    assert found == set(world.false_ids.tolist())


def test_finds_false_closures_in_3d():
    world = worlds.fooled(worlds.grid3d(6), 0.05)
    assert condemned(world.edges) == set(world.false_ids.tolist())


def test_finds_a_run_that_the_graph_bends_to_fit():
    world = worlds.laps(3, 100)
    edges = thinned(world.edges, 25)
    here, there = np.arange(30, 36), np.arange(180, 186)
    shifted = poses.compose(poses.from_planar(np.array([4.0, 0, 0])), world.truth.poses[there])
    claim = poses.to_planar(poses.between(world.truth.poses[here], shifted))
    run = planar_edges(here, there, claim, True)
    edges = np.concatenate([edges, run])
    bent = solve(edges, PLAIN).trajectory
    assert max(2 * cost_of(one, bent, PLAIN) for one in run[:, None]) < 50
    assert condemned(edges, PLAIN) == set(run["id"].tolist())


@pytest.mark.parametrize("factor", [0.01, 1, 100])
@pytest.mark.parametrize("only_odometry", [False, True])
def test_condemns_nothing_on_a_clean_graph_whatever_noise_it_states(factor, only_odometry):
    edges = worlds.manhattan(1000, 100).edges
    assert not condemned(restated(edges, factor, ~edges["closure"] | (not only_odometry)))


def test_spares_a_true_closure_after_long_drift():
    edges, truth = ring(2000)
    edges["pose"][:-1] = poses.compose(
        edges["pose"][:-1], poses.from_planar(np.array([0, 0, 7e-4]))
    )
    near = np.arange(0, 1900, 100)
    exact = poses.to_planar(poses.between(truth.poses[near], truth.poses[near + 3]))
    assert not condemned(np.concatenate([edges, planar_edges(near, near + 3, exact, True)]))


def test_waits_for_a_third_closure_when_two_joins_disagree():
    edges = worlds.sessions(2, 200).edges
    joins = track_of(edges["source"]) != track_of(edges["target"])
    true = edges[joins][::20]
    false = planar_edges(true["source"][:1] + np.uint64(40), true["target"][:1], [9, 9, 2], True)
    assert not condemned(np.concatenate([edges[~joins], false, true[-1:]]))
    assert condemned(np.concatenate([edges[~joins], false, true])) == set(false["id"].tolist())


def test_can_be_switched_off():
    world = worlds.fooled(worlds.manhattan(200), 0.05)
    assert not condemned(world.edges, BackendSettings(judge_closures=False))


@pytest.mark.parametrize("name", ["intel", "kitti_05", "smallGrid3D", "sphere2500"])
@pytest.mark.parametrize("every", [1, 3, 10])
def test_condemns_nothing_in_the_benchmarks(benchmark_graphs, name, every):
    assert not condemned(thinned(read_recording(benchmark_graphs / f"{name}.g2o").edges, every))


@pytest.mark.parametrize("judging", [True, False])
def test_a_false_closure_that_leaves_takes_its_twist_along(judging):
    """Its turn makes the ring wind round once less, which no descent undoes."""
    edges, truth = ring(200)
    estimator = Estimator(BackendSettings(kernel="none", judge_closures=judging))
    estimator.update(edges)
    straight, ends = estimator.trajectory().poses, np.arange(0, 200, 40)
    claims = poses.to_planar(poses.between(truth.poses[ends[:-1]], truth.poses[ends[1:]]))
    claims[:, 2] -= np.pi / 2
    false = restated(planar_edges(ends[:-1], ends[1:], claims, True), 100)
    estimator.update(false)
    estimator.update(edges[:0], false["id"])
    assert np.abs(estimator.trajectory().poses - straight)[:, :2].max() < 0.05
