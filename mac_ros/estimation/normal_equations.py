"""Linear least squares over a graph, with a block of unknowns at each node."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse import bsr_matrix, csc_matrix

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.errors import SolveError
from mac_ros.geometry.groups import transposed
from mac_ros.spectral import factorization

_DENSE = 150  # unknowns, up to which a dense factorisation is quicker than setting up a sparse one
_FEW_VALUES = 10_000  # up to which counting is quicker than making a sparse matrix
_ROUNDING = 1e-14  # share that is added to the diagonal, so that rounding leaves no zero pivot


class NormalEquations:
    """JᵀJ for factors with a block at node i and one at node j.

    A node of −1 is held still, and a node that no factor reaches stays where it is.
    """

    def __init__(self, count: int, i: IndexArray, j: IndexArray) -> None:
        self._count = count
        self._i, self._j = i, j
        self._ends = np.concatenate([i, j]) % (count + 1)  # a held node is one beyond the last
        self._both = np.flatnonzero((i >= 0) & (j >= 0))
        self._sparse: factorization.Cholmod | factorization.SuperLU | None = None
        self._solve: Callable[[FloatArray], FloatArray]

    def factor(self, at_i: FloatArray, at_j: FloatArray, damping: FloatArray | float = 0.0) -> None:
        """`damping`, (count, dof), is added to the diagonal."""
        self._at_i, self._at_j = at_i, at_j
        self._transposed = transposed(np.concatenate([at_i, at_j])).copy()
        diagonal = self._summed(self._transposed @ transposed(self._transposed))
        np.einsum("nii->ni", diagonal)[:] += damping
        self.factor_blocks(diagonal, (self._transposed[: len(at_i)] @ at_j)[self._both])

    def factor_blocks(self, diagonal: FloatArray, coupling: FloatArray) -> None:
        """From the diagonal blocks, and the blocks (i, j) of factors with two free ends."""
        count, dof = diagonal.shape[:2]
        entries = np.einsum("nii->ni", diagonal)  # a view
        entries += _ROUNDING * entries
        entries[entries == 0] = 1
        if count * dof > _DENSE or not self._factor_dense(diagonal, coupling):
            self._factor_sparse(diagonal, coupling)

    def solve(self, right: FloatArray) -> FloatArray:
        """(JᵀJ)⁻¹ times (count, dof, k)."""
        x = self._solve(np.asfortranarray(right.reshape(-1, right.shape[2])))
        if not np.isfinite(x).all():
            raise SolveError("the graph's noise spans too wide a range to be solved")
        return np.ascontiguousarray(x).reshape(right.shape)

    def fit(
        self, values: FloatArray, pull: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The x for which J x is nearest to (factors, dof, k) values, and what it leaves of them.

        `pull` is a further force on the nodes.
        """
        force = self.pulled(values)
        x = self.solve(force if pull is None else force + pull)
        padded = np.concatenate([x, np.zeros((1, *x.shape[1:]))])  # for the nodes of −1
        return x, values - (self._at_i @ padded[self._i] + self._at_j @ padded[self._j])

    def pulled(self, values: FloatArray) -> FloatArray:
        """Jᵀ times (factors, dof, k)."""
        return self._summed(self._transposed @ np.concatenate([values, values]))

    def log_determinant(self) -> float:
        if self._sparse:
            return self._sparse.log_determinant()
        return 2 * float(np.log(self._dense.diagonal()).sum())

    def _factor_dense(self, diagonal: FloatArray, coupling: FloatArray) -> bool:
        """Gives whether it succeeded."""
        count, dof = diagonal.shape[:2]
        size = count * dof
        places = self._i[self._both] * count + self._j[self._both]
        blocks = sums(places, coupling, count * count).reshape(count, count, dof, dof)
        blocks += blocks.transpose(1, 0, 3, 2)
        blocks.reshape(-1, dof, dof)[:: count + 1] = diagonal
        self._dense, failed = dpotrf(blocks.swapaxes(1, 2).reshape(size, size))
        if not failed:
            self._solve = lambda right: dpotrs(self._dense, right)[0] if size else right
            self._sparse = None
        return not failed

    def _factor_sparse(self, diagonal: FloatArray, coupling: FloatArray) -> None:
        size = diagonal.shape[0] * diagonal.shape[1]
        below = self._i[self._both] > self._j[self._both]
        coupling = np.where(below[:, None, None], transposed(coupling), coupling)
        slot, columns, starts = self._pattern
        blocks = sums(slot, np.concatenate([diagonal, coupling]), len(columns))
        lower = bsr_matrix((blocks, columns, starts), shape=(size, size)).tocsr().T
        self._sparse = self._sparse or factorization.Factorization(lower)
        self._sparse.factor(lower)
        self._solve = self._sparse.solve

    @cached_property
    def _pattern(self) -> tuple[IndexArray, IndexArray, IndexArray]:
        """Of the blocks on and above the diagonal: where each goes, the columns and the rows."""
        count = self._count
        i, j = self._i[self._both], self._j[self._both]
        above = np.minimum(i, j).astype(np.int64) * count + np.maximum(i, j)
        places = np.concatenate([np.arange(count) * (count + 1), above])
        distinct, slot = np.unique(places, return_inverse=True)
        starts = distinct.searchsorted(np.arange(count + 1) * count)
        return slot, (distinct % count).astype(np.int32), starts.astype(np.int32)

    def _summed(self, per_end: FloatArray) -> FloatArray:
        return sums(self._ends, per_end, self._count + 1)[:-1]


def sums(index: IndexArray, values: FloatArray, count: int) -> FloatArray:
    """The sum of the blocks that go to each of `count` places."""
    width = values.shape[1] * values.shape[2]
    if values.size < _FEW_VALUES:
        places = (index[:, None] * width + np.arange(width)).ravel()
        total = np.bincount(places, values.ravel(), count * width).astype(float, copy=False)
    else:
        ones = (
            np.ones(len(index)),
            index.astype(np.int32, copy=False),
            np.arange(len(index) + 1, dtype=np.int32),
        )
        total = csc_matrix(ones, shape=(count, len(index))) @ values.reshape(-1, width)
    return total.reshape(count, *values.shape[1:])
