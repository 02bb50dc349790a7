"""The heading uncertainty of a graph."""

from dataclasses import replace

import numpy as np
import pytest
from support.spectra import dense_sigma, random_graph

from mac_ros.selection.problem import Problem
from mac_ros.selection.uncertainty import graph_heading_sigma, heading_sigma


def test_a_path_has_its_closed_form():
    n, step = 20_000, np.arange(19_999)
    sigma = graph_heading_sigma((step, step + 1, np.full(n - 1, 1e4)))
    assert sigma == pytest.approx(np.sqrt((n**2 - 1) / 6 / 1e4 / n), rel=0.01)
    assert graph_heading_sigma(([], [], [])) == 0


@pytest.mark.parametrize(("nodes", "breaks"), [(30, 0.1), (600, 0), (600, 0.02), (600, 0.5)])
def test_sigma_is_right_with_masses_and_components(nodes, breaks):
    rng = np.random.default_rng(0)
    graph = random_graph(rng, nodes, nodes // 2, 3, breaks)
    problem = Problem.from_arrays(*graph)
    problem = replace(problem, mass=rng.uniform(1, 100, problem.nodes))
    for chosen in np.arange(5), np.arange(problem.size):
        true = dense_sigma(*graph, chosen, problem.mass)
        estimates = [heading_sigma(problem, chosen, seed) for seed in (0, 0, 1, 2, 3)]
        assert estimates[0] == estimates[1]
        assert estimates == pytest.approx([true] * 5, rel=0.01)
