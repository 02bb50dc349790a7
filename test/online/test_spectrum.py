"""A status is worked out on a skeleton. These hold it against dense algebra on every pose."""

import copy
import dataclasses

import numpy as np
import pytest
from support.loops import planar_edges
from support.online import play
from support.spectra import dense_laplacian
from support.streets import slipped

from mac_ros import Sparsifier, select_edges
from mac_ros.evaluation import worlds
from mac_ros.graph.edges import make_edges, selection_input


def eigenvalues(graph):
    return np.linalg.eigvalsh(
        dense_laplacian(*selection_input(graph), range(graph["closure"].sum()))
    )


def uneven(edges):
    """With weights that span four decades."""
    factor = 10 ** np.random.default_rng(0).uniform(-2, 2, len(edges))[:, None, None]
    source, target, pose = edges["source"], edges["target"], edges["pose"]
    return make_edges(source, target, pose, edges["information"] * factor, edges["closure"])


TOWN = worlds.manhattan(1900, 800).edges


@pytest.mark.parametrize(
    ("edges", "budget"),
    [(TOWN, 0), (TOWN, 5), (TOWN, 300), (uneven(TOWN), 60), (worlds.sessions(3, 650).edges, 40)],
)
def test_the_figures_are_those_of_all_poses(edges, budget):
    sparsifier = Sparsifier(budget=budget, reserve=-1, screen=False)
    status, values = play(sparsifier, edges, 40)[-1].status, eigenvalues(sparsifier.graph())
    assert status.lambda2 == pytest.approx(values[1], rel=0.01)
    assert status.heading_sigma == pytest.approx(
        np.sqrt((1 / values[1:]).sum() / len(values)), rel=0.02
    )
    best = select_edges(*selection_input(edges), budget, effort=3).lambda2
    assert status.upper_bound >= best * (1 - 1e-6)


def test_the_figures_are_those_of_the_loosened_odometry():
    sparsifier = Sparsifier(budget=2)
    status = play(sparsifier, slipped(worlds.laps(3, 80), 40, (0, 0, 0.8)))[-1].status
    assert status.loosened
    assert status.lambda2 == pytest.approx(eigenvalues(sparsifier.graph())[1], rel=0.01)


def test_a_status_keeps_the_figures_of_its_cycle():
    sparsifier = Sparsifier(budget=20)
    early, graph = play(sparsifier, TOWN[:300])[-1].status, sparsifier.graph()
    sparsifier.withdraw(graph["id"][:50])
    play(sparsifier, TOWN[300:])
    assert early.lambda2 == pytest.approx(eigenvalues(graph)[1])
    assert dataclasses.asdict(copy.deepcopy(early)) == dataclasses.asdict(early)


def test_components_are_listed_by_their_first_keys():
    sparsifier = Sparsifier()
    for first, count in ((100, 3), (0, 9)):
        keys = first + np.arange(count)
        sparsifier.add(planar_edges(keys, keys + 1, [[1, 0, 0]] * count, False))
        status = sparsifier.cycle().status
    paths = [2e4 * (1 - np.cos(np.pi / poses)) for poses in (10, 4)]
    assert status.component_lambda2 == pytest.approx(paths)
