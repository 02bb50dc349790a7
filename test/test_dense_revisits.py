"""Selection among candidates whose graph would factorise densely."""

import numpy as np
import pytest
from support.spectra import dense_lambda2, random_graph

from mac_ros import fewest_edges, select_edges
from mac_ros.spectral import factorization

SIZE = 4000
GRAPH = random_graph(np.random.default_rng(0), 1500, SIZE, decades=1)


@pytest.fixture(scope="module")
def full():
    return dense_lambda2(*GRAPH, range(SIZE))


@pytest.fixture(autouse=True)
def nothing_large_is_factored(monkeypatch):
    factor = factorization.Factorization.factor

    def guarded(self, lower):
        assert lower.nnz - 2 * lower.shape[0] < 0.75 * SIZE
        factor(self, lower)

    monkeypatch.setattr(factorization.Factorization, "factor", guarded)


def test_every_answer_is_true_and_mac_is_the_best(full):
    ours, *others = (select_edges(*GRAPH, 150, m) for m in ("mac", "madow", "even"))
    for selection in ours, *others:
        assert selection.lambda2 == pytest.approx(dense_lambda2(*GRAPH, selection.indices))
        assert selection.lambda2 <= ours.lambda2 < selection.upper_bound <= full * (1 + 1e-6)
    assert select_edges(*GRAPH, SIZE).lambda2 == pytest.approx(full, rel=1e-7)


def test_more_candidates_are_no_worse():
    fixed, candidates = GRAPH
    few = select_edges(fixed, [column[:500] for column in candidates], 200)
    assert select_edges(fixed, candidates, 200).lambda2 >= few.lambda2


def test_fewest_edges_meets_its_share(full):
    chosen = fewest_edges(*GRAPH, 0.9, effort=0).indices
    assert len(chosen) < SIZE
    assert dense_lambda2(*GRAPH, chosen) >= 0.9 * full * (1 - 1e-6)
