"""A weighted graph Laplacian that can be refactored cheaply when its weights change.

Vectors over the nodes are rows: a block of them has shape (k, nodes).
"""

import numpy as np
from scipy.sparse import csc_matrix

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.spectral import factorization
from mac_ros.spectral.components import Components, spanning_forest

_WIDEST_RANGE = 1e12  # of weights that double precision can eliminate against each other


class Laplacian:
    """L = Σ w_k a_k a_kᵀ over a fixed list of edges, with a_k = e_i − e_j.

    The edges of positive weight must connect each of the `components`.
    """

    def __init__(self, components: Components, i: IndexArray, j: IndexArray) -> None:
        self.components, self.nodes, self.i, self.j = components, components.nodes, i, j
        nodes, every = self.nodes, np.arange(self.nodes)
        entry = np.concatenate([np.minimum(i, j) * nodes + np.maximum(i, j), every * (nodes + 1)])
        order = np.argsort(entry, kind="stable")  # quick, as odometry comes nearly sorted
        entry = entry[order]
        distinct = np.concatenate([[True], entry[1:] != entry[:-1]])  # parallel edges share one
        slot = np.empty(len(entry), np.intp)
        slot[order] = np.cumsum(distinct) - 1
        self._slot, self._diagonal = slot[: len(i)], slot[len(i) :]
        rows = (entry[distinct] % nodes).astype(np.int32)
        starts = np.append(self._diagonal, len(rows)).astype(np.int32)
        self._lower = csc_matrix((np.ones(len(rows)), rows, starts), shape=(nodes, nodes))
        self._factor = factorization.Factorization(self._lower)
        self.weights: FloatArray = np.zeros(len(i))

    def factor(self, weights: FloatArray) -> "Laplacian":
        self.weights = weights = self._within_precision(weights)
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
        ends = np.array(sorted((self.i[edge], self.j[edge])), np.int32)
        values = np.array([1.0, -1.0]) * np.sqrt(weight)
        column = csc_matrix((values, ends, np.array([0, 2], np.int32)), shape=(self.nodes, 1))
        if not self._factor.update(column):
            self.factor(self.weights)

    def potentials(self, currents: FloatArray) -> FloatArray:
        """A solution x of L x = b, for each row b that sums to zero on every component."""
        return self._factor.solve(currents.T).T

    def solve(self, currents: FloatArray) -> FloatArray:
        """L⁺ b: the potentials with zero mean."""
        return self.components.centre(self.potentials(currents))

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

    def _within_precision(self, weights: FloatArray) -> FloatArray:
        """Cap weights so far above the weakest necessary edge that they are rigid anyway."""
        used = weights > 0
        if not used.any() or weights.max() < _WIDEST_RANGE * weights[used].min():
            return weights
        heaviest = np.argsort(-weights)[: used.sum()]
        forest = heaviest[spanning_forest(self.nodes, self.i[heaviest], self.j[heaviest])]
        return np.minimum(weights, _WIDEST_RANGE * weights[forest[-1]])


def differences(vectors: FloatArray, i: IndexArray, j: IndexArray) -> FloatArray:
    """a_kᵀ v = v_i − v_j for each row v and edge k."""
    result = vectors.take(i, axis=-1, mode="clip")  # the mode only skips the bounds check
    result -= vectors.take(j, axis=-1, mode="clip")
    return result
