"""Small graphs, where trying selections outright is quicker and surer than estimating."""

from itertools import islice

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.selection.items import padded
from mac_ros.selection.problem import Links, Problem
from mac_ros.selection.search import Search

_MOST_NODES = 48  # beyond these, an effort's trials no longer cover one round of swaps
_MOST_CANDIDATES = 200  # each is held as a dense matrix
_TRIAL_NODES = 16  # an effort counts trials of this size; a larger one costs by its entries
_BATCH = 500  # selections between two looks at the clock
_TIE_BREAK = 1e-6  # weight of the trace beside λ₂
_ZERO = 1e-300  # stands in for the eigenvalue of a graph in pieces, to keep its logarithm finite


def polish_small(
    problem: Problem, chosen: IndexArray, budget: float, search: Search
) -> IndexArray | None:
    """The optimum where all selections can be tried, else the end of steepest single swaps.

    None if the graph is too large for either.
    """
    trials = search.effort.dense_trials * _TRIAL_NODES**2 // max(problem.nodes, _TRIAL_NODES) ** 2
    items, size, edges = problem.items, problem.size, len(problem.candidates.i)
    swaps = max(len(chosen) * (size - len(chosen)), 1)
    if problem.nodes > _MOST_NODES or max(size, edges) > _MOST_CANDIDATES or swaps > trials:
        return None
    fixed = _matrices(problem.fixed, problem.nodes).sum(axis=0)
    each = _matrices(problem.candidates, problem.nodes).reshape(edges, -1)
    if problem.mass is not None:
        scale = np.outer(problem.mass, problem.mass) ** -0.5
        fixed, each = fixed * scale, each * scale.ravel()

    def best_of(subsets: IndexArray) -> IndexArray:
        member = np.zeros((len(subsets), size), bool)
        np.put_along_axis(member, subsets, True, axis=1)
        member = items.cover(member).astype(float)
        spectra = np.linalg.eigvalsh(fixed + (member @ each).reshape(-1, *fixed.shape))
        values = np.maximum(spectra[:, problem.components.count :], _ZERO)
        objective = -np.log((1 / values).sum(axis=1))
        if search.wants_lambda2:
            objective = np.log(values[:, 0]) + _TIE_BREAK * objective
        best = subsets[np.argmax(objective)]
        return best[: len(set(best))]  # without its padding

    if (subsets := items.selections(budget, trials)) is not None:
        while (batch := list(islice(subsets, _BATCH))) and not search.expired:
            chosen = best_of(padded([chosen, *batch]))
        return problem.connected(chosen, budget)
    for _ in range(trials // swaps):
        others = np.flatnonzero(~problem.mask(chosen))
        before, chosen = chosen, best_of(items.swaps(chosen, others, budget))
        if np.array_equal(chosen, before) or search.expired:
            break
    return problem.connected(chosen, budget)


def _matrices(links: Links, nodes: int) -> FloatArray:
    """w a aᵀ for each edge, (edges, nodes, nodes)."""
    incidence = np.eye(nodes)[links.i] - np.eye(nodes)[links.j]
    return np.einsum("k,ka,kb->kab", links.weight, incidence, incidence)
