"""How good the selections are."""

import numpy as np
import pytest
from hypothesis import given
from support.spectra import (
    best_lambda2,
    dense_lambda2,
    dense_trace,
    small_graphs,
)

from mac_ros import select_edges
from mac_ros.evaluation import worlds
from mac_ros.formats.reading import read_recording
from mac_ros.graph.edges import selection_input


@given(small_graphs())
def test_mac_finds_the_optimum_of_a_small_graph(graph):
    assert select_edges(*graph).lambda2 >= best_lambda2(*graph) * (1 - 1e-4)


@pytest.mark.parametrize(
    "world",
    [worlds.manhattan(1000), worlds.grid3d(8), worlds.laps(4, 150), worlds.sessions(3, 300)],
)
def test_mac_beats_the_other_methods_with_a_bound_as_tight_as_the_papers(world):
    graph = selection_input(world.edges)
    budget = len(graph[1][0]) // 10
    ours = select_edges(*graph, budget)
    for method in ("madow", "nearest", "naive", "even"):
        theirs = select_edges(*graph, budget, method)
        assert ours.lambda2 >= 0.995 * theirs.lambda2
        assert ours.upper_bound <= 1.01 * theirs.upper_bound


def test_a_warm_start_is_never_made_worse_and_may_have_another_size():
    graph = selection_input(worlds.grid3d(7).edges)
    good = select_edges(*graph, 60, effort=4)
    assert select_edges(*graph, 60, effort=0).lambda2 < good.lambda2
    assert select_edges(*graph, 60, effort=0, warm_start=good).lambda2 >= good.lambda2 * (1 - 1e-8)
    for budget in (5, 200):
        assert len(select_edges(*graph, budget, warm_start=good.indices).indices) == budget


def test_once_lambda2_saturates_the_budget_goes_to_accuracy():
    (i, j, weight), candidates = selection_input(worlds.manhattan(400).edges)
    tail = np.arange(399, 520, dtype=np.uint64)  # a dead end that no closure reaches
    graph = (
        (np.r_[i, tail], np.r_[j, tail + np.uint64(1)], np.r_[weight, weight[:121] / 50]),
        candidates,
    )
    floor = dense_trace(*graph, range(400))
    excess = {
        method: dense_trace(*graph, select_edges(*graph, 60, method).indices) - floor
        for method in ("mac", "madow", "even")
    }
    assert excess["mac"] < min(excess["madow"], excess["even"])


def test_the_trace_objective_lowers_the_trace():
    graph = selection_input(worlds.manhattan(500).edges)
    by_trace, usual = (select_edges(*graph, 40, objective=o) for o in ("trace", "lambda2"))
    assert dense_trace(*graph, by_trace.indices) < dense_trace(*graph, usual.indices)
    assert by_trace.lambda2 == pytest.approx(dense_lambda2(*graph, by_trace.indices))


def reference_rows(folder, reference, names):
    for name in names:
        graph = selection_input(read_recording(folder / f"{name}.g2o").edges)
        for row in reference[name]:
            yield graph, int(row["budget"]), row


def test_madow_reproduces_the_authors_values(benchmark_graphs, reference):
    for graph, budget, row in reference_rows(benchmark_graphs, reference, ["intel", "city10000"]):
        draws = [select_edges(*graph, budget, "madow", seed) for seed in range(3)]
        assert np.median([d.lambda2 for d in draws]) == pytest.approx(row["madow"], rel=0.07)
        assert draws[0].upper_bound == pytest.approx(row["upper_bound"], rel=0.02)


def test_mac_holds_its_own_on_every_benchmark_row(benchmark_graphs, reference):
    for graph, budget, row in reference_rows(benchmark_graphs, reference, list(reference)):
        selection = select_edges(*graph, budget)
        assert selection.lambda2 >= 0.995 * max(row["nearest"], row["madow"], row["even"])
        assert selection.upper_bound <= min(1.01 * row["upper_bound"], 1.00001 * row["full"])
