"""Predict, from an elimination order alone, whether a Cholesky factor would turn dense.

A robot that keeps driving the same streets leaves a graph without small separators. Its factor
then ends in a dense block, whose cost grows with the cube of the number of loops.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from mac_ros.arrays import IndexArray
from mac_ros.spectral.components import Components

# What the iterative solver costs, in the multiplications that a factorisation makes meanwhile.
# They are twice the measured break-even, since exact solves are worth something.
_PER_LOOP = 10_000
_PER_NODE = 300
_LOOPS_PER_ROW = 3  # even a random graph needs this many for each row of the dense block
_NEARLY_ALL = 0.9


def fills_densely(
    components: Components, i: IndexArray, j: IndexArray, order: Callable[[], IndexArray]
) -> bool:
    """Whether the factor's last block costs more than iterating. `order` is by minimum degree."""
    nodes, loops = components.nodes, len(i) - components.nodes + components.count
    rows = round((6 * (_PER_LOOP * max(loops, 0) + _PER_NODE * nodes)) ** (1 / 3))  # rows³ / 6
    if loops <= _LOOPS_PER_ROW * rows:
        return False
    # Minimum degree leaves the densest part of each component to the end.
    backwards = order()[::-1]
    backwards = backwards[np.argsort(components.labels[backwards], kind="stable")]
    labels, late = components.labels[backwards], np.zeros(nodes, bool)
    late[backwards[:rows]] = True
    late[backwards[rows:][labels[rows:] != labels[:-rows]]] = True
    # Eliminating a connected region joins all the nodes that border on it to each other.
    late_i, late_j = late[i], late[j]
    inner, border = ~(late_i | late_j), np.flatnonzero(late_i != late_j)
    early = coo_matrix((np.ones(inner.sum()), (i[inner], j[inner])), shape=(nodes, nodes))
    region = connected_components(early, directed=False)[1].astype(np.int64)
    inside = np.where(late_i[border], j[border], i[border])
    neighbours = np.unique(region[inside] * nodes + i[border] + j[border] - inside)
    return bool(np.bincount(neighbours // nodes).max(initial=0) >= _NEARLY_ALL * rows)
