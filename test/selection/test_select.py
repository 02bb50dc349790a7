"""What every method promises."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.spectra import best_lambda2, dense_lambda2, random_graph, small_graphs

from mac_ros import MacRosError, select_edges
from mac_ros.evaluation import worlds
from mac_ros.graph.edges import selection_input
from mac_ros.selection.settings import METHODS
from mac_ros.spectral import factorization

each_method = pytest.mark.parametrize("method", METHODS)
NONE = ([], [], [])


@each_method
@given(graph=small_graphs(), effort=st.sampled_from([0, 2]))
def test_lambda2_is_true_and_no_selection_beats_the_bound(method, graph, effort):
    fixed, candidates, budget = graph
    selection = select_edges(*graph, method, effort=effort)
    size, best = len(candidates[0]), best_lambda2(*graph)
    assert len(set(selection.indices)) == len(selection.indices) == min(budget, size)
    true = dense_lambda2(fixed, candidates, selection.indices)
    assert selection.lambda2 == pytest.approx(true, rel=1e-6)
    assert (true > 0) == (best > 0) == (selection.components == 1)
    assert best * (1 - 1e-7) <= selection.upper_bound
    assert selection.upper_bound <= dense_lambda2(fixed, candidates, range(size)) * (1 + 1e-6)


@each_method
def test_the_same_seed_gives_the_same_choice_at_any_scale(method):
    fixed, candidates = selection_input(worlds.manhattan(300).edges)
    first = select_edges(fixed, candidates, 30, method, 3)
    for scale in (1.0, 1e-9, 7e12):
        scaled = ((i, j, w * scale) for i, j, w in (fixed, candidates))
        again = select_edges(*scaled, 30, method, 3)
        assert again.indices.tolist() == first.indices.tolist()
        assert again.lambda2 == pytest.approx(first.lambda2 * scale)


@each_method
def test_superlu_gives_the_same_answer(method, monkeypatch):
    graph = selection_input(worlds.manhattan(300).edges)
    usual = select_edges(*graph, 30, method)
    monkeypatch.setattr(factorization, "Factorization", factorization.SuperLU)
    fallback = select_edges(*graph, 30, method)
    assert fallback.indices.tolist() == usual.indices.tolist()
    assert fallback.upper_bound == pytest.approx(usual.upper_bound, rel=1e-6)


@each_method
def test_components_that_cannot_meet_are_each_improved_and_reported(method):
    a, b = (random_graph(np.random.default_rng(seed), 60, 30, 1) for seed in (1, 2))
    both = [
        (np.r_[x[0], y[0] + 100], np.r_[x[1], y[1] + 100], np.r_[x[2], y[2]])
        for x, y in zip(a, b, strict=True)
    ]
    selection = select_edges(*both, 16, method)
    first, second = (
        selection.indices[selection.indices < 30],
        selection.indices[selection.indices >= 30],
    )
    assert (selection.lambda2, selection.components) == (0, 2)
    assert min(len(first), len(second)) > 2
    expected = dense_lambda2(*a, first), dense_lambda2(*b, second - 30)
    assert selection.component_lambda2 == pytest.approx(expected)


def test_keys_of_64_bits_stay_apart():
    keys = [2**64 - 1 - k for k in range(4)]
    selection = select_edges(
        (keys[:-1], keys[1:], [1] * 3), ([5, keys[0]], [keys[0], 6], [1, 1]), 2
    )
    assert selection.components == 1
    assert select_edges(NONE, NONE, 3).components == 0


def test_naive_and_even_are_what_they_say():
    fixed, candidates = random_graph(np.random.default_rng(0), 30, 20)
    assert set(select_edges(fixed, candidates, 5, "naive").indices) == set(
        candidates[2].argsort()[-5:]
    )
    assert select_edges(fixed, candidates, 5, "even").indices.tolist() == [2, 6, 10, 14, 18]


@each_method
def test_a_time_limit_still_gives_a_full_and_honest_answer(method):
    graph = selection_input(worlds.sessions(2, 100).edges)
    selection = select_edges(*graph, 20, method, time_limit=1e-9)
    assert len(set(selection.indices)) == 20
    assert selection.lambda2 == pytest.approx(dense_lambda2(*graph, selection.indices))
    assert selection.upper_bound >= select_edges(*graph, 20).lambda2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"candidates": ([0], [2], [np.nan])}, "candidate edge 0 .* not positive"),
        ({"fixed": ([0], [1], [-1])}, "fixed edge 0 .* not positive"),
        ({"candidates": ([1], [1], [1])}, "to itself"),
        ({"candidates": ([0.5], [1], [1])}, "whole numbers"),
        ({"candidates": ([-1], [1], [1])}, "whole numbers"),
        ({"candidates": ([0, 1], [2], [1])}, "one length"),
        ({"candidates": ([0], [2])}, "three arrays"),
        ({"budget": -1}, "budget must be at least 0"),
        ({"budget": 0.2}, "whole number"),
        ({"method": "best"}, "one of mac, madow"),
        ({"warm_start": [4]}, "warm_start"),
    ],
)
def test_bad_input_is_named(change, cause):
    sound = {"fixed": ([0, 1], [1, 2], [1, 1]), "candidates": ([0], [2], [1]), "budget": 1}
    with pytest.raises(MacRosError, match=cause):
        select_edges(**sound | change)
