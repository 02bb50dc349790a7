"""SE-Sync's cost as a quadratic form in the rotations, with the translations eliminated.

    cost = Σ κ ‖R_j − R_i R_ij‖² + τ ‖t_j − t_i − R_i t_ij‖² = tr(Yᵀ Q Y) at the best t

A point Y has the shape (n, d, r): block i is R_iᵀ, and its d rows are orthonormal. With a rank r
above d, the rotations are lifted into r dimensions. Q is dense, so it is never formed.
"""

from collections.abc import Callable

import gtsam
import numpy as np
from scipy.sparse import bsr_matrix, coo_matrix, csc_matrix, hstack, vstack
from scipy.sparse.linalg import SuperLU, splu

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.errors import SolveError
from mac_ros.geometry import poses
from mac_ros.graph.edges import Edges, index_poses

Operator = Callable[[FloatArray], FloatArray]


class ObjectiveMatrix:
    """One connected graph in `d` dimensions. Its first pose stays at the origin."""

    def __init__(self, edges: Edges, d: int) -> None:
        self.keys, i, j = index_poses(edges)
        n = len(self.keys)
        self.n, self.d = n, d
        variance = np.trace(np.linalg.inv(edges["information"][:, :d, :d]), axis1=1, axis2=2)
        root_kappa = np.sqrt(edges["weight"])[:, None, None]
        root_tau = np.sqrt(d / variance)[:, None, None]
        turn = poses.rotation_matrix(edges["pose"][:, 3:])[:, :d, :d].transpose(0, 2, 1)
        turns = _rows(root_kappa * np.eye(d), j, n) - _rows(root_kappa * turn, i, n)
        levers = -_rows(root_tau * edges["pose"][:, None, :d], i, n)
        steps = (_rows(root_tau, j, n) - _rows(root_tau, i, n))[:, 1:]
        # The whitened residuals are by_rotation · Y + by_translation · t.
        self._by_rotation = vstack([turns, levers]).tocsr()
        self._by_translation = vstack([csc_matrix((turns.shape[0], n - 1)), steps]).tocsr()
        jacobian = hstack([self._by_rotation, self._by_translation])
        self._normal = (jacobian.T @ jacobian).tocsc()

        order = _dissection(n, i, j)
        self._moving = order[order > 0] - 1
        self._laplacian = _factor(steps.T @ steps, self._moving)
        columns = np.column_stack([d * order[:, None] + np.arange(d), n * d + order - 1])
        self._order = columns[(order[:, None] > 0) | (np.arange(d + 1) < d)]

    def translations(self, point: FloatArray) -> FloatArray:
        """The best ones for these rotations, (n, r)."""
        pull = -(self._by_translation.T @ (self._by_rotation @ _flat(point)))
        result = np.zeros((self.n, point.shape[2]))
        result[self._moving + 1] = self._laplacian.solve(pull[self._moving])
        return result

    def cost(self, point: FloatArray) -> float:
        return float(np.sum(self._residuals(point) ** 2))

    def times(self, point: FloatArray) -> FloatArray:
        """Q Y."""
        return (self._by_rotation.T @ self._residuals(point)).reshape(point.shape)

    def inverse(self, blocks: FloatArray) -> Operator | None:
        """Y ↦ (Q + blockdiag(blocks))⁻¹ Y; None unless that matrix is positive definite.

        Q is a Schur complement of the sparse normal matrix, so the signs of that one's pivots
        decide. No eigenvalue is estimated.
        """
        size = self.n * self.d
        added = bsr_matrix((blocks, np.arange(self.n), np.arange(self.n + 1))).tocoo()
        added = coo_matrix((added.data, (added.row, added.col)), self._normal.shape)
        try:
            factor = _factor(self._normal + added, self._order)
        except SolveError:  # a zero pivot
            return None
        if not (np.array_equal(factor.perm_r, factor.perm_c) and (factor.U.diagonal() > 0).all()):
            return None

        def solve(point: FloatArray) -> FloatArray:
            columns = np.vstack([_flat(point), np.zeros((self.n - 1, point.shape[2]))])
            columns[self._order] = factor.solve(columns[self._order])
            return columns[:size].reshape(point.shape)

        return solve

    def round_off(self, point: FloatArray) -> float:
        """By how much the normal matrix's last digits could change the cost near this point."""
        columns = np.vstack([_flat(point), self.translations(point)[1:]])
        return float(np.finfo(float).eps * self._normal.diagonal() @ (columns**2).sum(axis=1))

    def _residuals(self, point: FloatArray) -> FloatArray:
        moved = self._by_translation @ self.translations(point)[1:]
        return self._by_rotation @ _flat(point) + moved


def _flat(point: FloatArray) -> FloatArray:
    return point.reshape(-1, point.shape[2])


def _rows(blocks: FloatArray, pose: IndexArray, n: int) -> csc_matrix:
    """A block row for each edge, with its one block at a pose."""
    m, height, width = blocks.shape
    return bsr_matrix((blocks, pose, np.arange(m + 1)), shape=(m * height, n * width)).tocsc()


def _dissection(n: int, i: IndexArray, j: IndexArray) -> IndexArray:
    """On a large, well-connected map nested dissection does far less work than minimum degree."""
    graph = gtsam.SymbolicFactorGraph()
    for ends in zip(i.tolist(), j.tolist(), strict=True):
        graph.push_factor(*ends)
    ordering = gtsam.Ordering.MetisSymbolicFactorGraph(graph)
    return np.array([ordering.at(k) for k in range(n)])


def _factor(symmetric: csc_matrix, order: IndexArray) -> SuperLU:
    """L D Lᵀ in this order and without pivoting, as SuperLU's L and U = D Lᵀ."""
    matrix = symmetric.tocsc()[order][:, order].tocsc()
    try:
        return splu(matrix, "NATURAL", 0.0, relax=1, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise SolveError(f"the pose graph is numerically singular: {error}") from error
