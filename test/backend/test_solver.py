import numpy as np
import pytest
from support.batch_oracle import farthest, gtsam_optimum
from support.loops import ring, thinned

from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.solver import solve
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.formats.reading import read_recording
from mac_ros.geometry import poses
from mac_ros.geometry.groups import PLANE
from mac_ros.graph.edges import is_planar, make_edges, no_edges

PLAIN = BackendSettings(kernel="none")


def with_correlated_noise(edges):
    d = 3 if is_planar(edges).all() else 6
    axes = PLANE if d == 3 else np.arange(6)
    mixing = np.eye(d) + 0.3 * np.random.default_rng(0).normal(size=(len(edges), d, d))
    root = mixing @ np.sqrt(edges["information"][:, axes[:, None], axes])
    information = root.transpose(0, 2, 1) @ root
    return make_edges(
        edges["source"], edges["target"], edges["pose"], information, edges["closure"]
    )


@pytest.mark.parametrize("world", [worlds.manhattan(300), worlds.grid3d(5)], ids=["2d", "3d"])
@pytest.mark.parametrize("kernel", ["none", "cauchy"])
def test_agrees_with_gtsam_started_from_the_truth(world, kernel):
    edges = with_correlated_noise(world.edges)
    solution = solve(edges, BackendSettings(kernel=kernel, kernel_scale=2.0))
    positions, cost = gtsam_optimum(edges, world.truth, 2.0 if kernel == "cauchy" else None)
    assert solution.converged
    assert solution.cost == pytest.approx(cost, rel=1e-3)
    assert farthest(solution.trajectory, positions) < 0.01


def test_huber_lies_between_cauchy_and_plain_least_squares():
    world = worlds.fooled(worlds.manhattan(200), 0.01)
    cauchy, huber, plain = (
        solve(world.edges, BackendSettings(kernel=kernel)) for kernel in ("cauchy", "huber", "none")
    )
    assert cauchy.cost < huber.cost < plain.cost


def test_false_closures_do_not_bend_the_start():
    world = worlds.fooled(worlds.sessions(3, 200), 0.2)
    assert trajectory_errors(solve(world.edges).trajectory, world.truth).ate_rmse < 0.2


def test_each_component_has_its_first_pose_at_the_origin():
    edges = worlds.sessions(3, 50).edges
    solution = solve(edges[~edges["closure"]])
    np.testing.assert_allclose(solution.trajectory.poses[::50], [poses.IDENTITY] * 3, atol=1e-9)
    assert solution.cost == pytest.approx(0, abs=1e-9)


def test_says_when_it_ran_out_of_iterations():
    assert not solve(worlds.manhattan(300).edges, BackendSettings(max_iterations=1)).converged


def test_no_edges_give_no_poses():
    assert solve(no_edges()).trajectory.poses.shape == (0, 7)


@pytest.mark.parametrize("name", ["sphere2500", "torus3D"])
def test_sparse_benchmarks_reach_the_optimum_next_to_the_full_solution(benchmark_graphs, name):
    edges = read_recording(benchmark_graphs / f"{name}.g2o").edges
    sparse = thinned(edges, 10)
    _, cost = gtsam_optimum(sparse, solve(edges, PLAIN).trajectory)
    assert solve(sparse, PLAIN).cost <= cost * (1 + 1e-3)


def test_an_unmeasured_step_among_very_precise_ones_is_solved():
    edges, truth = ring(40)
    edges = edges[~edges["closure"]]
    scale = np.where(np.arange(len(edges)) == 20, 1e-12, 1e8)
    edges["information"] *= scale[:, None, None]
    edges["weight"] *= scale
    found = solve(edges).trajectory.poses
    assert found[:21, :2] == pytest.approx(truth.poses[:21, :2], abs=1e-3)
    assert np.isfinite(found).all()
