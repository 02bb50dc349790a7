import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from support.loops import ring, thinned

from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.solver import solve
from mac_ros.evaluation import worlds
from mac_ros.evaluation.certificate import certify
from mac_ros.evaluation.sesync.staircase import synchronise
from mac_ros.formats.reading import read_recording
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import concatenated, make_edges

PLAIN = BackendSettings(kernel="none")
POSES = 6


def rough_graph(d, noise, rng):
    """A ring with two chords, and τ and κ for each edge. `noise` is in radians and metres."""
    i, j = np.array([[k, (k + 1) % POSES] for k in range(POSES)] + [[0, 3], [4, 1]]).T
    truth, tau, kappa = random_poses(d, POSES, 2, rng), *rng.uniform(1, 5, (2, len(i)))
    measured = poses.compose(poses.between(truth[i], truth[j]), random_poses(d, len(i), noise, rng))
    diagonal = np.column_stack([tau] * d + ([kappa] if d == 2 else [2 * kappa] * 3))
    information = diagonal[:, :, None] * np.eye(diagonal.shape[1])
    return make_edges(i, j, measured, information, abs(i - j) > 1), tau, kappa


def random_poses(d, count, sigma, rng):
    return as_poses(d, rng.normal(0, sigma, count * (3 * d - 3)))


def as_poses(d, numbers):
    if d == 2:
        return poses.from_planar(numbers.reshape(-1, 3))
    rows = numbers.reshape(-1, 6)
    return np.hstack([rows[:, :3], Rotation.from_rotvec(rows[:, 3:]).as_quat()])


def residuals(estimate, edges, tau, kappa):
    """SE-Sync's objective, term by term."""
    a, b = estimate[edges["source"]], estimate[edges["target"]]
    ra, rb, measured = (Rotation.from_quat(p[:, 3:].copy()) for p in (a, b, edges["pose"]))
    turns = (rb.as_matrix() - (ra * measured).as_matrix()) * np.sqrt(kappa)[:, None, None]
    steps = (b[:, :3] - a[:, :3] - ra.apply(edges["pose"][:, :3].copy())) * np.sqrt(tau)[:, None]
    return np.concatenate([turns.ravel(), steps.ravel()])


@pytest.mark.parametrize("d", [2, 3])
def test_no_descent_beats_a_proven_optimum(d):
    rng, proven = np.random.default_rng(d), []
    for noise in (0.05, 0.3, 0.6, 1.0, 2.0, 2.0, 2.0):
        edges, *weights = graph = rough_graph(d, noise, rng)
        start = Trajectory(np.arange(POSES, dtype=np.uint64), random_poses(d, POSES, 3, rng))
        found = synchronise(edges, start)
        at_the_poses = np.sum(residuals(found.trajectory.poses, edges, *weights) ** 2)
        assert found.objective == pytest.approx(at_the_poses, rel=1e-9)
        proven.append(found.proven)
        for guess in rng.normal(0, 2, (2 * found.proven, POSES * (3 * d - 3))):
            fit = least_squares(lambda x, g=graph: residuals(as_poses(d, x), *g), guess, ftol=1e-6)
            assert 2 * fit.cost >= found.objective * (1 - 1e-4)
    assert all(proven[:2]) and not all(proven)  # under wild noise the relaxation is not exact


@pytest.mark.parametrize(
    "world", [worlds.sessions(2, 100), worlds.grid3d(4)], ids=["symbols in 2d", "3d"]
)
def test_certifies_a_sound_solve_and_leaves_it_as_it_is(world):
    solution = solve(world.edges, PLAIN)
    checked = certify(world.edges, solution, PLAIN)
    assert solution.certified is None and solution.certified_objective is None
    assert checked.certified and checked.certified_objective > 0
    assert checked.trajectory is solution.trajectory


def test_the_optima_of_separate_components_add_up():
    first = worlds.manhattan(80).edges
    second = first.copy()
    second["source"], second["target"] = first["source"] + 1000, first["target"] + 1000
    one, both = (
        certify(edges, solve(edges, PLAIN), PLAIN)
        for edges in (first, concatenated([first, second]))
    )
    assert both.certified
    assert both.certified_objective == pytest.approx(2 * one.certified_objective, rel=1e-4)


@pytest.mark.parametrize("count", [30, 1000])
def test_the_staircase_unwinds_a_ring_that_is_wound_once_too_often(count):
    edges, truth = ring(count)
    found = synchronise(edges, ring(count, turns=2)[1])
    assert found.proven and found.objective < 1e-3
    np.testing.assert_allclose(found.trajectory.poses[:, :3], truth.poses[:, :3], atol=1e-3 * count)


def test_a_local_minimum_is_replaced_by_the_global_one():
    edges, _ = ring(60)
    stuck = solve(edges, PLAIN, start=ring(60, turns=2)[1])
    assert stuck.converged
    assert stuck.cost > 100
    rescued = certify(edges, stuck, PLAIN)
    assert rescued.certified
    assert rescued.cost == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "published"),
    {
        "intel": 52.35,
        "city10000": 638.6,
        "ais2klinik": 188.5,
        "sphere2500": 1687,
        "torus3D": 24230,
    }.items(),
)
def test_the_optima_are_those_that_se_sync_publishes(benchmark_graphs, name, published):
    edges = read_recording(benchmark_graphs / f"{name}.g2o").edges
    checked = certify(edges, solve(edges, PLAIN), PLAIN)
    assert checked.certified
    assert float(f"{checked.certified_objective:.4g}") == published


def test_sparse_ais2klinik_converges_to_a_certified_optimum(benchmark_graphs):
    edges = thinned(read_recording(benchmark_graphs / "ais2klinik.g2o").edges, 10)
    solution = solve(edges, PLAIN)
    checked = certify(edges, solution, PLAIN)
    assert checked.certified
    assert checked.cost == solution.cost
