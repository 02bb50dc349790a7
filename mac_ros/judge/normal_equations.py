"""Linear least squares over a graph, with a block of unknowns at each node."""

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.skeleton.groups import transposed
from mac_ros.spectral import factorization
from mac_ros.spectral.components import Components


class NormalEquations:
    """JᵀJ for edges with one block at each end. Each component's first node is held still."""

    def __init__(self, components: Components, i: IndexArray, j: IndexArray, dof: int) -> None:
        self._i, self._j, self._dof, nodes = i, j, dof, components.nodes
        ends = np.concatenate([i, j])
        self._gather = csr_matrix(
            (np.ones(len(ends)), (ends, np.arange(len(ends)))), (nodes, len(ends))
        )
        row, column = np.indices((dof, dof))
        size, at_i, at_j = nodes * dof, dof * i[:, None, None], dof * j[:, None, None]
        self._lower = row >= column
        one, other = at_i + row, at_j + column
        entries = [
            ((dof * np.arange(nodes)[:, None, None] + column) * (size + 1) + row - column)[
                :, self._lower
            ],
            np.minimum(one, other) * size + np.maximum(one, other),
        ]
        distinct, self._slot = np.unique(
            np.concatenate([e.ravel() for e in entries]), return_inverse=True
        )
        starts = distinct.searchsorted(np.arange(size + 1) * size).astype(np.int32)
        rows = (distinct % max(size, 1)).astype(np.int32)
        self._matrix = csc_matrix((np.ones(len(rows)), rows, starts), shape=(size, size))
        self._held = starts[(dof * components.first[:, None] + np.arange(dof)).ravel()]
        self._factor = factorization.Factorization(self._matrix)

    def factor(self, at_i: FloatArray, at_j: FloatArray) -> None:
        self._at_i, self._at_j, self._both = at_i, at_j, transposed(np.concatenate([at_i, at_j]))
        diagonal = self._summed(self._both @ transposed(self._both))[:, self._lower]
        values = np.concatenate([diagonal.ravel(), (transposed(at_i) @ at_j).ravel()])
        data = self._matrix.data
        data[:] = np.bincount(self._slot, values, len(data))
        data[self._held] += data[self._held] + 1
        self._factor.factor(self._matrix)

    def solve(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For (edges, dof, k) values: the x that fits J x to them best, and what it leaves."""
        pulled = self._summed(self._both @ np.concatenate([values, values]))
        x = self._factor.solve(np.asfortranarray(pulled.reshape(-1, values.shape[2])))
        x = np.ascontiguousarray(x).reshape(pulled.shape)
        return x, values - self._at_i @ x[self._i] - self._at_j @ x[self._j]

    def _summed(self, per_end: FloatArray) -> FloatArray:
        shape = per_end.shape[1:]
        return (self._gather @ per_end.reshape(-1, shape[0] * shape[1])).reshape(-1, *shape)
