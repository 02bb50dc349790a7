"""Dense and brute-force oracles, and small random graphs to hold against them."""

from itertools import combinations

import numpy as np
from hypothesis import strategies as st


def dense_laplacian(fixed, candidates, chosen):
    """Over the nodes that any edge mentions, chosen or not."""
    nodes = np.unique(np.concatenate([*fixed[:2], *candidates[:2]]))
    matrix = np.zeros((len(nodes), len(nodes)))
    picked = [np.asarray(column)[list(chosen)] for column in candidates]
    for i, j, weight in (*zip(*fixed, strict=True), *zip(*picked, strict=True)):
        ends = np.searchsorted(nodes, [i, j])
        matrix[np.ix_(ends, ends)] += weight * np.array([[1, -1], [-1, 1]])
    return matrix


def dense_lambda2(fixed, candidates, chosen):
    values = np.linalg.eigvalsh(dense_laplacian(fixed, candidates, chosen))
    return values[1] if values[1] > 1e-13 * values[-1] else 0.0


def dense_trace(fixed, candidates, chosen):
    return (1 / np.linalg.eigvalsh(dense_laplacian(fixed, candidates, chosen))[1:]).sum()


def best_lambda2(fixed, candidates, budget):
    subsets = combinations(range(len(candidates[0])), min(budget, len(candidates[0])))
    return max(dense_lambda2(fixed, candidates, subset) for subset in subsets)


def random_graph(rng, nodes, size, decades=6.0, breaks=0.0):
    """A path with a share `breaks` of its steps missing, and `size` random candidates."""
    steps = np.flatnonzero(rng.random(nodes - 1) >= breaks)
    i = rng.integers(nodes, size=size)
    j = (i + rng.integers(1, nodes, size=size)) % nodes
    weights = 10 ** rng.uniform(-decades / 2, decades / 2, len(steps) + size)
    return (steps, steps + 1, weights[size:]), (i, j, weights[:size])


@st.composite
def small_graphs(draw):
    """(fixed, candidates, budget), with parallel edges, broken paths and equal weights."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    nodes, size = draw(st.integers(2, 12)), draw(st.integers(1, 9))
    shape = draw(st.sampled_from([0.0, 1.0, 6.0])), draw(st.sampled_from([0.0, 0.0, 0.3, 1.0]))
    return *random_graph(rng, nodes, size, *shape), draw(st.integers(0, size + 1))


def dense_sigma(fixed, candidates, chosen, mass=None):
    matrix = dense_laplacian(fixed, candidates, chosen)
    mass = np.ones(len(matrix)) if mass is None else mass
    values = np.linalg.eigvalsh(matrix / np.sqrt(np.outer(mass, mass)))
    return np.sqrt((1 / values[values > 1e-13 * values[-1]]).sum() / mass.sum())
