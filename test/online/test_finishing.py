"""cycle(full=True), against a batch solve on every pose and against trying every selection."""

from itertools import combinations

import numpy as np
import pytest
from support.online import ids, play
from support.spectra import dense_laplacian

from mac_ros import Sparsifier, select_edges
from mac_ros.evaluation import worlds
from mac_ros.evaluation.playback import run_online
from mac_ros.formats.recording import Recording
from mac_ros.graph.edges import selection_input
from mac_ros.online.settings import SparsifierSettings

TOWN = worlds.manhattan(1500).edges


@pytest.mark.parametrize(
    ("edges", "budget"), [(TOWN, 15), (TOWN, 120), (worlds.sessions(3, 400).edges, 80)]
)
def test_a_replay_ends_with_the_figures_of_a_batch_solve(edges, budget):
    batch = select_edges(*selection_input(edges), budget)
    status = run_online(Recording(edges), SparsifierSettings(budget=budget), course=False).status
    assert status.lambda2 >= 0.9 * batch.lambda2
    assert batch.lambda2 <= status.upper_bound <= 1.5 * batch.upper_bound


@pytest.mark.parametrize("seed", range(4))
def test_no_selection_beats_either_bound(seed):
    edges = worlds.manhattan(120, 12, seed=seed).edges
    graph, count = selection_input(edges), edges["closure"].sum()
    best = max(
        np.linalg.eigvalsh(dense_laplacian(*graph, subset))[1]
        for subset in combinations(range(count), 2)
    )
    sparsifier = Sparsifier(budget=2, screen=False)
    flowing, finished = play(sparsifier, edges)[-1].status, sparsifier.cycle(full=True).status
    assert min(flowing.upper_bound, finished.upper_bound) >= best * (1 - 1e-9)
    assert finished.lambda2 >= 0.9 * best


def test_closures_that_the_reserve_let_go_compete_again(tmp_path):
    settings = {"budget": 20, "reserve": 0.02, "state_dir": str(tmp_path)}
    with Sparsifier(**settings) as sparsifier:
        play(sparsifier, TOWN)
        status, retained = sparsifier.cycle(full=True).status, ids(sparsifier.retained())
    assert status.lambda2 >= 0.9 * select_edges(*selection_input(TOWN), 20).lambda2
    assert (status.reserve, status.evidence) == (5, TOWN["closure"].sum() - 20)
    with Sparsifier(**settings) as restarted:
        assert ids(restarted.retained()) == retained and restarted.status().reserve == 5


def test_finishing_again_changes_nothing():
    sparsifier = Sparsifier(budget=200)
    play(sparsifier, TOWN)
    sparsifier.cycle(full=True)
    again = sparsifier.cycle(full=True)
    assert not (len(again.added) or len(again.removed) or sparsifier.dirty)


def test_irrevocable_closures_stay_and_the_bound_still_tightens():
    sparsifier = Sparsifier(policy="fraction", fraction=0.02, irrevocable=True)
    flowing, before = play(sparsifier, TOWN)[-1].status, ids(sparsifier.retained())
    cycle = sparsifier.cycle(full=True)
    assert ids(sparsifier.retained()) == before and not len(cycle.removed)
    assert cycle.status.upper_bound < flowing.upper_bound
