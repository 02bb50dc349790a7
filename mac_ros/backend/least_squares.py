"""A pose graph as a least-squares problem in NumPy: residuals, Jacobians and robust costs."""

from collections.abc import Callable
from functools import cached_property

import gtsam
import numpy as np
from scipy.sparse import bsr_matrix, csc_matrix
from scipy.sparse.linalg import SuperLU, splu

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.backend import kernel
from mac_ros.backend.settings import BackendSettings
from mac_ros.errors import SolveError
from mac_ros.graph import poses
from mac_ros.graph.edges import Edges, index_poses, is_planar
from mac_ros.graph.spanning import component_labels
from mac_ros.skeleton.groups import SE2, SE3


class LeastSquares:
    """Edges of one dimension, with poses numbered in key order.

    The first pose of each component is its anchor, and stays at the origin. An `estimate` is
    world_T_body for every pose, (n, 7).
    """

    def __init__(self, edges: Edges) -> None:
        self.edges = edges
        self.keys, self.i, self.j = index_poses(edges)
        self.planar = bool(is_planar(edges).all())
        self.group = SE2 if self.planar else SE3
        self.labels = component_labels(len(self.keys), self.i, self.j)
        self.anchors = np.unique(self.labels, return_index=True)[1]

    def anchored(self, estimate: FloatArray) -> FloatArray:
        """Each component moved so that its anchor is at the origin."""
        return poses.between(estimate[self.anchors[self.labels]], estimate)

    def errors(self, estimate: FloatArray) -> FloatArray:
        """Log(measured⁻¹ · estimated) for each edge, (m, 6)."""
        error = poses.between(self.edges["pose"], poses.between(estimate[self.i], estimate[self.j]))
        return SE3.log(SE3.from_rows(error))

    def chi2(self, estimate: FloatArray) -> FloatArray:
        """Each edge's squared error in standard deviations."""
        error = self.errors(estimate)
        return np.einsum("ni,nij,nj->n", error, self.edges["information"], error)

    def cost(self, estimate: FloatArray, settings: BackendSettings) -> float:
        return kernel.cost(self.chi2(estimate), self.edges["closure"], settings)

    def trust(self, estimate: FloatArray, settings: BackendSettings) -> FloatArray:
        return kernel.trust(self.chi2(estimate), self.edges["closure"], settings)

    def block_rows(self, at_source: FloatArray, at_target: FloatArray) -> csc_matrix:
        """The matrix with one block row an edge, from its two (m, d, d) blocks."""
        m, d = at_source.shape[:2]
        blocks = np.stack([at_source, at_target], axis=1).reshape(2 * m, d, d)
        columns = np.column_stack([self.i, self.j]).ravel()
        starts = 2 * np.arange(m + 1)
        return bsr_matrix((blocks, columns, starts), shape=(m * d, len(self.keys) * d)).tocsc()

    def free_columns(self, d: int) -> IndexArray:
        """The columns of block_rows that do not belong to an anchor, in elimination order."""
        return columns_of(self.order[~np.isin(self.order, self.anchors)], d)

    @cached_property
    def order(self) -> IndexArray:
        """The poses in an order that keeps a factorisation sparse."""
        graph = gtsam.SymbolicFactorGraph()
        for i, j in zip(self.i.tolist(), self.j.tolist(), strict=True):
            graph.push_factor(i, j)
        # On a large, well-connected map nested dissection does far less work than minimum degree.
        ordering = gtsam.Ordering.MetisSymbolicFactorGraph(graph)
        return np.array([ordering.at(k) for k in range(len(self.keys))])


def columns_of(positions: IndexArray, d: int) -> IndexArray:
    return (d * positions[:, None] + np.arange(d)).ravel()


def factor_in_order(symmetric: csc_matrix) -> SuperLU:
    """L D Lᵀ without pivoting, as SuperLU's L and U = D Lᵀ."""
    try:
        return splu(symmetric.tocsc(), "NATURAL", 0.0, relax=1, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise SolveError(f"the pose graph is numerically singular: {error}") from error


def normal_solver(matrix: csc_matrix) -> Callable[[FloatArray], FloatArray]:
    """b ↦ (AᵀA)⁻¹ b, factored once, for A cut down to free_columns."""
    return factor_in_order(matrix.T @ matrix).solve
