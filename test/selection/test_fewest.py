"""The fewest edges that meet a target for λ₂ or for the heading uncertainty."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.spectra import best_lambda2, dense_lambda2, dense_sigma, random_graph, small_graphs

from mac_ros import MacRosError, fewest_edges, select_edges
from mac_ros.evaluation import worlds
from mac_ros.graph.edges import selection_input
from mac_ros.selection.fewest import fewest_for_sigma
from mac_ros.selection.methods import choose
from mac_ros.selection.problem import Problem
from mac_ros.selection.search import Search
from mac_ros.selection.settings import SelectionSettings
from mac_ros.selection.uncertainty import heading_sigma

TOWN = selection_input(worlds.manhattan(300).edges)


@pytest.mark.parametrize("excess", [1.1, 2.0])
def test_the_target_is_met_with_about_as_few_as_a_scan_over_budgets_needs(excess):
    target = excess * dense_sigma(*TOWN, range(300))
    selection = fewest_edges(*TOWN, heading_sigma=target)
    assert selection.heading_sigma <= target
    assert dense_sigma(*TOWN, selection.indices) == pytest.approx(selection.heading_sigma, rel=0.01)
    fewer = int(len(selection.indices) / 1.1)
    for budget in range(fewer - 4, fewer + 1):
        for objective in "lambda2", "trace":
            rival = select_edges(*TOWN, budget, objective=objective)
            assert dense_sigma(*TOWN, rival.indices) > target


@given(graph=small_graphs(), excess=st.sampled_from([1.001, 1.5, 100]))
def test_any_target_within_reach_is_met_and_the_pieces_are_joined(graph, excess):
    fixed, candidates, _ = graph
    everything = select_edges(fixed, candidates, 100)
    target = excess * dense_sigma(fixed, candidates, everything.indices)
    selection = fewest_edges(fixed, candidates, heading_sigma=target)
    assert dense_sigma(fixed, candidates, selection.indices) <= target
    assert selection.components == everything.components


def test_a_target_out_of_reach_is_told_and_the_last_candidates_are_spared():
    graph = selection_input(worlds.laps(3, 100).edges)
    size = len(graph[1][0])
    best = dense_sigma(*graph, range(size))
    with pytest.warns(RuntimeWarning, match=f"out of reach: all {size} candidates give 0.01"):
        selection = fewest_edges(*graph, heading_sigma=best / 2)
    assert dense_sigma(*graph, selection.indices) <= 1.02 * best
    assert selection.heading_sigma > best and len(selection.indices) < 0.75 * size


@pytest.mark.parametrize("budget", [2, 5])
def test_a_handful_is_no_more_than_select_edges_needs(budget):
    graph = random_graph(np.random.default_rng(0), 150, 200, decades=1)
    target = 1.004 * dense_sigma(*graph, select_edges(*graph, budget, objective="trace").indices)
    assert len(fewest_edges(*graph, heading_sigma=target).indices) <= budget


@pytest.mark.filterwarnings("error")
def test_a_target_just_within_reach_is_not_called_out_of_it():
    graph = selection_input(worlds.laps(5, 150).edges)
    target = 1.003 * dense_sigma(*graph, range(len(graph[1][0])))
    selection = fewest_edges(*graph, heading_sigma=target, effort=0)
    assert dense_sigma(*graph, selection.indices) <= 1.003 * target


def test_a_good_guess_takes_few_solves_and_nothing_on_the_full_graph(monkeypatch):
    problem, search = Problem.from_arrays(*TOWN), Search(SelectionSettings(objective="trace"))
    solve, sizes = partial(choose, problem, search=search), []
    target = heading_sigma(problem, solve(60).chosen)
    monkeypatch.setattr(
        "mac_ros.selection.fewest.heading_sigma",
        lambda problem, chosen, seed: sizes.append(len(chosen)) or heading_sigma(problem, chosen),
    )
    found = fewest_for_sigma(problem, target, search, solve, 0, guess=58, slack=0.05)
    assert found.reached and found.sigma <= target
    assert len(sizes) <= 4 and max(sizes) < 80
    assert len(fewest_for_sigma(problem, target, search, solve, 90).outcome.chosen) == 90


@pytest.mark.parametrize(
    ("targets", "cause"),
    [
        ({}, "exactly one"),
        ({"connectivity": 0.5, "heading_sigma": 0.1}, "exactly one"),
        ({"heading_sigma": 0}, "heading_sigma must be above 0"),
        ({"heading_sigma": np.nan}, "finite"),
    ],
)
def test_a_bad_target_is_named(targets, cause):
    with pytest.raises(MacRosError, match=cause):
        fewest_edges(*TOWN, **targets)


@given(graph=small_graphs(), share=st.sampled_from([0.3, 0.9, 1.0]))
def test_fewest_edges_meets_its_share_and_fewer_could_not(graph, share):
    fixed, candidates, _ = graph
    target = share * dense_lambda2(fixed, candidates, range(len(candidates[0])))
    chosen = fewest_edges(fixed, candidates, share).indices
    assert dense_lambda2(fixed, candidates, chosen) >= target * (1 - 1e-6)
    if target and len(chosen):
        assert best_lambda2(fixed, candidates, len(chosen) - 1) < target * (1 + 1e-6)
