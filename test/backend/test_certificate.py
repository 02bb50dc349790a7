import numpy as np
import pytest
from support.loops import ring, thinned

from mac_ros.backend import gtsam_objects
from mac_ros.backend.batch import refine, solve
from mac_ros.backend.certificate import certify, is_global_optimum
from mac_ros.backend.least_squares import LeastSquares
from mac_ros.backend.settings import BackendSettings
from mac_ros.evaluation import worlds
from mac_ros.formats.reading import read_recording

PLAIN = BackendSettings(kernel="none")


@pytest.mark.parametrize(
    "world", [worlds.sessions(2, 100), worlds.grid3d(4)], ids=["symbols in 2d", "3d"]
)
def test_certifies_a_sound_solve_and_leaves_it_as_it_is(world):
    solution = solve(world.edges, PLAIN)
    checked = certify(world.edges, solution, PLAIN)
    assert solution.certified is None
    assert checked.certified
    assert checked.trajectory is solution.trajectory


@pytest.mark.parametrize("count", [30, 10_000])
def test_a_ring_wound_once_too_often_is_not_the_optimum(count):
    edges, truth = ring(count)
    problem, trust = LeastSquares(edges), np.ones(count)
    assert is_global_optimum(problem, trust, truth.poses[:, 3:])
    assert not is_global_optimum(problem, trust, ring(count, turns=2)[1].poses[:, 3:])


def test_a_local_minimum_is_replaced_by_the_global_one():
    edges, _ = ring(60)
    between = gtsam_objects.edge_factors(edges, True, PLAIN)
    stuck = refine(LeastSquares(edges), between, ring(60, turns=2)[1].poses, PLAIN)
    assert stuck.converged
    assert stuck.cost > 100
    rescued = certify(edges, stuck, PLAIN)
    assert rescued.certified
    assert rescued.cost == pytest.approx(0, abs=1e-6)


def test_sparse_ais2klinik_converges_to_a_certified_optimum(benchmark_graphs):
    edges = thinned(read_recording(benchmark_graphs / "ais2klinik.g2o").edges, 10)
    solution = solve(edges, PLAIN)
    checked = certify(edges, solution, PLAIN)
    assert checked.certified
    assert checked.cost == solution.cost
