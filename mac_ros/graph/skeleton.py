"""A few poses that stand for all: the nodes, and the chains of odometry between them."""

import math

import numpy as np

from mac_ros.arrays import IndexArray
from mac_ros.graph.odometry import Odometry


class Skeleton:
    """Nodes are the `rows` given and the starts of odometry, numbered along the segments.

    A chain is the odometry from one node to the next. The poses beyond the last node of a piece
    of odometry are its tail, so a skeleton stays valid while the odometry grows.
    """

    def __init__(self, odometry: Odometry, *rows: IndexArray) -> None:
        starts = np.fromiter(odometry.starts, np.intp, len(odometry.starts))
        every = np.concatenate([starts, *rows])
        every = every[every >= 0]  # the earth is no node
        self.odometry = odometry
        self.places, first = np.unique(odometry.place[every], return_index=True)
        self.rows = every[first]
        self.chained = np.zeros(len(first), bool)  # whether a chain leads on to the next node
        self.chained[:-1] = first[1:] >= len(starts)  # the next node is no start

    def __len__(self) -> int:
        return len(self.rows)

    def node_before(self, rows: IndexArray) -> IndexArray:
        """For a node's row, the node itself."""
        return self.places.searchsorted(self.odometry.place[rows], "right") - 1

    def nodes_of(self, rows: IndexArray) -> IndexArray:
        """The nodes in these rows. The earth, −1, keeps its number."""
        return np.where(rows < 0, -1, self.node_before(rows))

    def meshed(self, count: int) -> "Skeleton":
        """With up to so many further nodes, spread evenly, which keep each chain's bend small."""
        rows = mesh(self.odometry, count)
        return Skeleton(self.odometry, self.rows, rows[self.chained[self.node_before(rows)]])

    def chain_ends(self) -> tuple[IndexArray, IndexArray]:
        """The rows at which each chain starts and ends."""
        chains = np.flatnonzero(self.chained)
        return self.rows[chains], self.rows[chains + 1]


def mesh(odometry: Odometry, count: int) -> IndexArray:
    """About so many rows, spread evenly."""
    spacing = max(math.ceil(odometry.length / count), 1)
    return odometry.present(np.arange(0, odometry.length, spacing))
