"""Which nodes of a graph hang together, and through which edges."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from mac_ros.arrays import FloatArray, IndexArray


class Components:
    """The connected components of a graph, whose indicators span its Laplacian's null space.

    A node may stand for several poses, its `mass`. Means and inner products are then weighted by
    it, so that eigenpairs are those of L v = λ M v.
    """

    def __init__(
        self, nodes: int, i: IndexArray, j: IndexArray, mass: FloatArray | None = None
    ) -> None:
        self.mass = mass
        self.nodes, self.count, self.labels = nodes, 1, np.zeros(nodes, np.int32)
        steps = np.minimum(i, j)[np.abs(i - j) == 1]
        if np.count_nonzero(np.bincount(steps)) != nodes - 1:  # else one unbroken trajectory
            links = coo_matrix((np.ones(len(i), bool), (i, j)), shape=(nodes, nodes))
            self.count, self.labels = connected_components(links, directed=False)
        self.sizes = np.bincount(self.labels, mass, minlength=self.count)
        # Components are numbered in the order of their first nodes.
        self.first = np.searchsorted(np.maximum.accumulate(self.labels), np.arange(self.count))

    def weigh(self, vectors: FloatArray) -> FloatArray:
        """M v."""
        return vectors if self.mass is None else vectors * self.mass

    def norm(self, vector: FloatArray) -> float:
        return float(vector @ self.weigh(vector)) ** 0.5

    def centre(self, vectors: FloatArray) -> FloatArray:
        """Subtract each component's mean, in place."""
        if self.count == 1:
            vectors -= self.weigh(vectors).sum(axis=-1, keepdims=True) / self.sizes[0]
        else:
            for vector in np.atleast_2d(vectors):
                vector -= (np.bincount(self.labels, self.weigh(vector)) / self.sizes)[self.labels]
        return vectors


def spanning_forest(nodes: int, i: IndexArray, j: IndexArray) -> IndexArray:
    """The edges that connect all they can, earlier ones preferred (Kruskal), ascending."""
    low, high = np.minimum(i, j).astype(np.int32), np.maximum(i, j).astype(np.int32)
    rank = np.unique(low.astype(np.int64) * nodes + high, return_index=True)[1]
    rank = rank[low[rank] != high[rank]]
    costs = coo_matrix((rank + 1.0, (low[rank], high[rank])), shape=(nodes, nodes))
    return np.sort(minimum_spanning_tree(costs).data).astype(np.intp) - 1
