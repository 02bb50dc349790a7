"""Budgets of costs, and groups of candidates."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.spectra import dense_lambda2, dense_trace, random_graph, small_graphs

from mac_ros import MacRosError, select_edges
from mac_ros.evaluation import worlds
from mac_ros.graph.edges import selection_input

METHODS = ["mac", "madow", "nearest", "naive", "even"]


def random_groups(rng, size, count):
    """Groups that overlap or are empty, candidates in none, and costs that differ tenfold."""
    groups = [rng.integers(size, size=rng.integers(5)) for _ in range(count)]
    return groups, 10 ** rng.uniform(-0.5, 0.5, count)


def union(groups, chosen):
    return sorted({int(edge) for group in chosen for edge in groups[group]})


def best_lambda2(graph, groups, costs, budget):
    subsets = (list(s) for n in range(len(costs) + 1) for s in combinations(range(len(costs)), n))
    full = (
        subset
        for subset in subsets
        if 0 <= budget - costs[subset].sum() < np.delete(costs, subset).min(initial=np.inf)
    )
    return max(dense_lambda2(*graph, union(groups, subset)) for subset in full)


@st.composite
def priced_graphs(draw):
    fixed, candidates, _ = draw(small_graphs())
    rng, size = np.random.default_rng(draw(st.integers(0, 2**32))), len(candidates[0])
    groups, costs = random_groups(rng, size, draw(st.integers(1, 8)))
    if draw(st.booleans()):
        groups, costs = None, 10 ** rng.uniform(-1, 1, size)
    return (fixed, candidates), groups, costs, costs.sum() * draw(st.floats(0, 1.1))


@pytest.mark.parametrize("method", METHODS)
@given(case=priced_graphs(), effort=st.sampled_from([0, 2]))
def test_the_budget_and_the_bound_always_hold(method, case, effort):
    graph, groups, costs, budget = case
    selection = select_edges(*graph, budget, method, effort=effort, costs=costs, groups=groups)
    chosen = selection.groups
    if groups is None:
        assert chosen is None
        groups, chosen = [[k] for k in range(len(costs))], selection.indices
    assert costs[chosen].sum() <= budget
    assert selection.indices.tolist() == union(groups, chosen)
    for spared in chosen:
        assert union(groups, set(chosen) - {spared}) != union(groups, chosen)
    assert selection.lambda2 == pytest.approx(dense_lambda2(*graph, selection.indices), rel=1e-6)
    best = best_lambda2(graph, groups, costs, budget)
    assert selection.upper_bound >= best * (1 - 1e-7)
    assert (selection.lambda2 > 0) == (selection.upper_bound > 0) == (best > 0)
    if method == "mac" and effort:
        assert selection.lambda2 >= best * (1 - 1e-4)


def test_mac_is_near_the_optimum_where_it_cannot_try_selections_outright():
    shares = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        graph = random_graph(rng, 50, 20, decades=2)
        groups, costs = random_groups(rng, 20, 10)
        budget = costs.sum() * rng.uniform(0.15, 0.5)
        selection = select_edges(*graph, budget, costs=costs, groups=groups)
        shares.append(selection.lambda2 / best_lambda2(graph, groups, costs, budget))
    assert np.mean(shares) >= 0.95


def test_equal_costs_are_a_budget_of_edges():
    graph = selection_input(worlds.manhattan(300).edges)
    priced = select_edges(*graph, 76.0, costs=np.full(300, 2.5))
    assert priced.indices.tolist() == select_edges(*graph, 30).indices.tolist()


def test_a_budget_that_is_the_sum_of_the_costs_buys_them_all():
    graph = random_graph(np.random.default_rng(0), 60, 30)
    for costs in np.full(30, 0.1), *np.random.default_rng(0).uniform(size=(5, 30)):
        assert len(select_edges(*graph, costs.sum(), costs=costs).indices) == 30
        assert len(select_edges(*graph, np.nextafter(costs.sum(), 0), costs=costs).indices) == 29


def test_a_dearer_group_of_the_same_candidates_changes_nothing():
    graph = selection_input(worlds.manhattan(300).edges)
    groups, costs = np.arange(300).reshape(-1, 2), np.random.default_rng(0).uniform(1, 2, 150)
    once = select_edges(*graph, 20, costs=costs, groups=groups)
    twice = select_edges(*graph, 20, costs=[*costs + 0.1, *costs], groups=[*groups, *groups])
    assert twice.groups.tolist() == (once.groups + 150).tolist()
    assert twice.upper_bound == once.upper_bound


@pytest.mark.parametrize("pricing", [{"groups": []}, {"groups": [[]]}, {"costs": [3, 4]}])
def test_nothing_to_buy_leaves_the_fixed_graph(pricing):
    selection = select_edges(([0, 1], [1, 2], [1, 1]), ([0, 1], [2, 2], [1, 1]), 2.5, **pricing)
    assert len(selection.indices) == 0
    assert (selection.lambda2, selection.upper_bound) == pytest.approx((1, 1))


@pytest.fixture(scope="module")
def team():
    """Three robots, and a group for each keyframe: the matches that it is an end of."""
    fixed, (i, j, weight) = selection_input(worlds.sessions(3, 150).edges)
    groups = [np.flatnonzero((i == key) | (j == key)) for key in np.unique([i, j])]
    costs = np.random.default_rng(0).lognormal(0, 0.7, len(groups))
    return (fixed, (i, j, weight)), {"groups": groups, "costs": costs}


def test_mac_beats_the_baselines_and_spends_its_budget(team):
    graph, pricing = team
    ours = select_edges(*graph, 12.5, **pricing)
    assert 12.5 - pricing["costs"][ours.groups].sum() < 0.5
    for method in METHODS[1:]:
        assert ours.lambda2 > select_edges(*graph, 12.5, method, **pricing).lambda2
    by_trace = select_edges(*graph, 12.5, objective="trace", **pricing)
    assert dense_trace(*graph, by_trace.indices) < 1.02 * dense_trace(*graph, ours.indices)


def test_a_warm_start_of_groups_is_never_made_worse_and_may_cost_more(team):
    graph, pricing = team
    good = select_edges(*graph, 12.5, effort=3, **pricing)
    again = select_edges(*graph, 12.5, effort=0, warm_start=good, **pricing)
    assert again.lambda2 >= good.lambda2 * (1 - 1e-8)
    for options in {"warm_start": good.groups}, {"time_limit": 1e-9}:
        smaller = select_edges(*graph, 4, **options, **pricing)
        assert pricing["costs"][smaller.groups].sum() <= 4 and smaller.lambda2 > 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"costs": [1]}, "2 numbers, one for each candidate"),
        ({"costs": [1, 1], "groups": [[0]]}, "one for each group"),
        ({"costs": [1, 0]}, "cost of candidate 1 is 0"),
        ({"costs": [np.nan], "groups": [[0]]}, "cost of group 0 is nan"),
        ({"costs": ["dear", 1]}, "must be real numbers"),
        ({"costs": np.array([1j, 1])}, "must be real numbers"),
        ({"costs": [1e308, 1.5e308]}, "too large to add up"),
        ({"groups": np.array(1)}, "sequence of index arrays"),
        ({"groups": [[0], [2]]}, "group 1 holds 2, but there are 2 candidates"),
        ({"groups": [[-1]]}, "group 0 holds -1"),
        ({"groups": [[0.5]]}, "group 0 must be .* whole numbers"),
        ({"groups": [[True, False]]}, "group 0 must be .* whole numbers"),
        ({"groups": [0, 1]}, "group 0 must be a flat array"),
        ({"groups": {"a": [0]}}, "sequence of index arrays"),
        ({"groups": [[0]], "budget": -0.5}, "budget must be at least 0"),
        ({"groups": [[0]], "warm_start": [1]}, "warm_start holds 1, but there are 1 groups"),
        ({"groups": [[0]], "method": "greedy_esp"}, "greedy_esp"),
    ],
)
def test_bad_costs_and_groups_are_named(change, cause):
    sound = {"fixed": ([0, 1], [1, 2], [1, 1]), "candidates": ([0, 1], [2, 2], [1, 1]), "budget": 1}
    with pytest.raises(MacRosError, match=cause):
        select_edges(**sound | change)
