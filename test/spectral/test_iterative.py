"""Graphs whose factor would be dense: telling them from others, and solving without one."""

import numpy as np
import pytest
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import laplacian as sparse_laplacian
from support.spectra import random_graph

from mac_ros.evaluation import worlds
from mac_ros.graph.edges import selection_input
from mac_ros.selection.problem import Problem
from mac_ros.spectral import factorization
from mac_ros.spectral.components import Components
from mac_ros.spectral.laplacian import Laplacian


def tangle(decades=1.0):
    fixed, chords = random_graph(np.random.default_rng(0), 6000, 4000, decades)
    return [np.concatenate(pair) for pair in zip(fixed, chords, strict=True)]


@pytest.mark.parametrize("kind", [factorization.Factorization, factorization.SuperLU])
def test_only_a_graph_without_small_separators_is_solved_iteratively(kind, monkeypatch):
    monkeypatch.setattr(factorization, "Factorization", kind)
    for world in worlds.manhattan(4000), worlds.grid3d(14), worlds.laps():
        assert not Problem.from_arrays(*selection_input(world.edges)).laplacian().iterative
    i, j, _ = tangle()
    road = np.arange(3000)
    for start in 0, 10_000:  # beside another component, before it or after
        edges = np.r_[i + 4000, start + road], np.r_[j + 4000, start + road + 1]
        problem = Problem.from_arrays((*edges, np.ones(len(edges[0]))), ())
        assert problem.laplacian().iterative
        assert not problem.laplacian(exact=True).iterative


@pytest.mark.parametrize("decades", [0, 8])
def test_a_solve_meets_its_tolerance_with_masses_components_and_absent_edges(decades):
    rng, (i, j, weight) = np.random.default_rng(1), tangle(decades)
    weight[-300:] = 0
    i, j, weight = np.r_[i, 6000, 6001], np.r_[j, 6001, 6002], np.r_[weight, 1, 2]
    components = Components(6004, i, j, rng.uniform(1, 50, 6004))  # the last node is alone
    laplacian = Laplacian(components, i, j).factor(weight)
    assert laplacian.iterative
    adjacency = coo_matrix((weight, (i, j)), shape=(6004, 6004))
    truth = components.centre(rng.normal(size=(3, 6004)) * [[1], [1e-9], [0]])
    vectors = (sparse_laplacian(adjacency + adjacency.T) @ truth.T).T / components.mass
    for tolerance in 1e-2, 1e-6:
        error = laplacian.solve(vectors, tolerance) - truth
        assert (laplacian.energies(error) <= (3 * tolerance) ** 2 * laplacian.energies(truth)).all()
