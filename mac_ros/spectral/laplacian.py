"""A weighted graph Laplacian that can be refactored cheaply when its weights change.

Vectors over the nodes are rows: a block of them has shape (k, nodes).
"""

import numpy as np
from scipy.sparse import csc_matrix

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.spectral import factorization
from mac_ros.spectral.components import Components, spanning_forest
from mac_ros.spectral.fill import fills_densely
from mac_ros.spectral.iterative import IterativeSolver

LARGE = 20_000  # nodes
_WIDEST_RANGE = 1e12  # of weights that double precision can eliminate against each other
# Relative errors of an iterative solve. An energy's or an eigenvalue's is their square.
FINE, ROUGH = 1e-5, 1e-2


class Laplacian:
    """L = Σ w_k a_k a_kᵀ over a fixed list of edges, with a_k = e_i − e_j.

    The edges of positive weight must connect each of the `components`. Where the factor would be
    dense, solves are `iterative` and good to a tolerance. Otherwise they are exact.
    """

    def __init__(
        self,
        components: Components,
        i: IndexArray,
        j: IndexArray,
        order: IndexArray | None = None,
        exact: bool = False,
    ) -> None:
        """`order` is from shared_order; without one the factorisation finds its own.

        `exact` asks for a factor however dense.
        """
        self.components, self.nodes, self.i, self.j = components, components.nodes, i, j
        self.order, self._row = order, np.arange(self.nodes)
        if order is not None:
            self._row[order] = np.arange(self.nodes)
        self._lower, self._slot = _pattern(self.nodes, self._row[i], self._row[j])
        self._diagonal = self._lower.indptr[self._row]
        ordering = "amd" if order is None else "natural"
        self._factor = factorization.Factorization(self._lower, ordering)
        self.weights: FloatArray = np.zeros(len(i))
        self.iterative: IterativeSolver | None = None
        if order is None and not exact and fills_densely(components, i, j, self._factor.order):
            self.iterative = IterativeSolver(self.nodes, i, j, components.first)

    def factor(self, weights: FloatArray) -> "Laplacian":
        self.weights = weights = self._within_precision(weights)
        if self.iterative:
            self.iterative.factor(weights)
            return self
        degree = np.bincount(self.i, weights, self.nodes) + np.bincount(self.j, weights, self.nodes)
        # Tying one node of each component to ground makes L definite and leaves L⁺ b as it is.
        ground = self.components.first
        degree[ground] += np.where(degree[ground] > 0, degree[ground], 1.0)
        self._lower.data[:] = -np.bincount(self._slot, weights, len(self._lower.data))
        self._lower.data[self._diagonal] = degree
        self._factor.factor(self._lower)
        return self

    def strengthen(self, edge: int, weight: float) -> None:
        """Add to one edge's weight, by a rank-one update of the factor where there is one."""
        self.weights[edge] += weight
        ends = np.sort(self._row[[self.i[edge], self.j[edge]]]).astype(np.int32)
        values = np.array([1.0, -1.0]) * np.sqrt(weight)
        column = csc_matrix((values, ends, np.array([0, 2], np.int32)), shape=(self.nodes, 1))
        if self.iterative or not self._factor.update(column):
            self.factor(self.weights)

    def potentials(self, currents: FloatArray, tolerance: float = FINE) -> FloatArray:
        """A solution x of L x = b, for each row b that sums to zero on every component."""
        if self.iterative:
            return self.iterative.solve(currents, tolerance)
        if self.order is None:
            return self._factor.solve(currents.T).T
        solved = self._factor.solve(currents.take(self.order, axis=-1).T).T
        return solved.take(self._row, axis=-1)

    def solve(self, vectors: FloatArray, tolerance: float = FINE) -> FloatArray:
        """L⁺ M v for centred rows v: the potentials with zero mean."""
        return self.components.centre(self.potentials(self.components.weigh(vectors), tolerance))

    def inject(self, flows: FloatArray) -> FloatArray:
        """Σ f_k a_k for each row f of values on the edges."""
        currents = np.empty((len(flows), self.nodes))
        for current, flow in zip(currents, flows, strict=True):
            current[:] = np.bincount(self.i, flow, self.nodes)
            current -= np.bincount(self.j, flow, self.nodes)
        return currents

    def energies(self, vectors: FloatArray) -> FloatArray:
        """vᵀ L v for each row v, summed over edges so that nothing cancels."""
        return differences(vectors, self.i, self.j) ** 2 @ self.weights

    def stiffness(self, vectors: FloatArray) -> FloatArray:
        """uᵀ L v for each pair of rows."""
        across = differences(vectors, self.i, self.j)
        return across * self.weights @ across.T

    def _within_precision(self, weights: FloatArray) -> FloatArray:
        """Cap weights so far above the weakest necessary edge that they are rigid anyway."""
        used = weights > 0
        if weights.max(initial=0) < _WIDEST_RANGE * weights.min(initial=np.inf, where=used):
            return weights
        heaviest = np.argsort(-weights)[: used.sum()]
        forest = heaviest[spanning_forest(self.nodes, self.i[heaviest], self.j[heaviest])]
        return np.minimum(weights, _WIDEST_RANGE * weights[forest[-1]])


def shared_order(nodes: int, i: IndexArray, j: IndexArray) -> IndexArray | None:
    """An elimination order for a large graph and all its subgraphs; None for any other graph.

    Nested dissection takes several times as long as minimum degree, and on a large graph with
    many loops it makes every factorisation several times quicker. No order helps a graph that fills
    densely, and its subgraphs are better off with their own.
    """
    if nodes < LARGE or len(i) < 1.1 * nodes:
        return None
    lower, kind = _pattern(nodes, i, j)[0], factorization.Factorization
    if fills_densely(Components(nodes, i, j), i, j, lambda: kind(lower).order()):
        return None
    return kind.dissect(lower)


def _pattern(nodes: int, i: IndexArray, j: IndexArray) -> tuple[csc_matrix, IndexArray]:
    """The lower triangle, and each edge's place in its data. Parallel edges share one."""
    diagonal = np.arange(nodes) * (nodes + 1)
    entry = np.concatenate([np.minimum(i, j) * nodes + np.maximum(i, j), diagonal])
    order = np.argsort(entry, kind="stable")  # quick, as odometry comes nearly sorted
    entry = entry[order]
    distinct = np.concatenate([[True], entry[1:] != entry[:-1]])
    slot = np.empty(len(entry), np.intp)
    slot[order] = np.cumsum(distinct) - 1
    rows = (entry[distinct] % nodes).astype(np.int32)
    starts = np.append(slot[len(i) :], len(rows)).astype(np.int32)
    return csc_matrix((np.ones(len(rows)), rows, starts), shape=(nodes, nodes)), slot[: len(i)]


def differences(vectors: FloatArray, i: IndexArray, j: IndexArray) -> FloatArray:
    """a_kᵀ v = v_i − v_j for each row v and edge k."""
    result = vectors.take(i, axis=-1, mode="clip")  # the mode only skips the bounds check
    result -= vectors.take(j, axis=-1, mode="clip")
    return result
