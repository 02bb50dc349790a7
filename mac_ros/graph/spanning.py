"""Connected pieces of a graph, and poses chained along a spanning forest."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.geometry import poses
from mac_ros.spectral.components import Components


def component_labels(count: int, i: IndexArray, j: IndexArray) -> IndexArray:
    """For each of `count` nodes its component, numbered from 0 in order of their first nodes."""
    return Components(count, i, j).labels


def under_one_root(count: int, roots: IndexArray, i: IndexArray, j: IndexArray) -> csr_matrix:
    """The adjacency with one more node, `count`, above the roots. A forest becomes one tree."""
    ends = np.concatenate([i, roots]), np.concatenate([j, np.full(len(roots), count)])
    return csr_matrix((np.ones(len(ends[0]), bool), ends), shape=(count + 1, count + 1))


def parents_towards(count: int, roots: IndexArray, i: IndexArray, j: IndexArray) -> IndexArray:
    """For each node the next on a shortest way to a root, and `count` for a root."""
    return breadth_first_order(under_one_root(count, roots, i, j), count, directed=False)[1][:count]


def chain_poses(
    placed: FloatArray, known: BoolArray, i: IndexArray, j: IndexArray, i_T_j: FloatArray
) -> FloatArray:
    """Dead reckoning: `placed` (n, 7), with every pose not `known` reached over fewest edges.

    A component with no known pose starts from its first pose, where `placed` has it.
    """
    count = len(placed)
    open_edges = np.flatnonzero(~(known[i] & known[j]))
    i, j, i_T_j = i[open_edges], j[open_edges], i_T_j[open_edges]
    labels = component_labels(count, i, j)
    first = np.unique(labels, return_index=True)[1]
    is_root = known.copy()
    is_root[first[np.bincount(labels, known) == 0]] = True
    parent = parents_towards(count, np.flatnonzero(is_root), i, j)

    result = placed.copy()
    forward, backward = parent[j] == i, parent[i] == j
    result[i[backward]] = poses.inverse(i_T_j[backward])
    result[j[forward]] = i_T_j[forward]
    # Pointer doubling: each pass folds a pose's ancestor into it, halving the depth.
    child = np.flatnonzero(parent != count)
    while len(child):
        result[child] = poses.compose(result[parent[child]], result[child])
        parent[child] = parent[parent[child]]
        child = child[parent[child] != count]
    result[:, 3:] /= np.linalg.norm(result[:, 3:], axis=1, keepdims=True)
    return result
