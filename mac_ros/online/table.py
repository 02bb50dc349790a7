"""The edges that a Sparsifier holds, each with its standing."""

from enum import IntEnum

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.graph.edges import EDGE, Edges, is_planar, no_edges
from mac_ros.graph.noise import covariance_of


class State(IntEnum):
    """These numbers are stored in state_dir."""

    ODOMETRY = 0
    FRESH = 1  # a closure not yet screened, perhaps because its poses are still missing
    SUSPECT = 2  # failed the screen, and is tried again as the graph grows
    RESERVE = 3
    RETAINED = 4
    GONE = 5  # leaves the table at the end of the cycle


class Table:
    def __init__(self) -> None:
        self._buffer = self.edges = no_edges()
        self.state = np.zeros(0, np.int8)
        self.published: BoolArray = np.zeros(0, bool)  # part of the graph after the last cycle
        self.variance: FloatArray = np.zeros((0, 2))  # of translation and rotation, per axis

    def append(self, edges: Edges, state: np.ndarray) -> None:
        old, new = len(self.edges), len(self.edges) + len(edges)
        if new > len(self._buffer):  # room to spare, so that a cycle need not copy the past
            self._buffer = np.empty(new + new // 2, EDGE)
            self._buffer[:old] = self.edges
        self._buffer[old:new] = edges
        self.edges = self._buffer[:new]
        summed = np.einsum("nii->ni", covariance_of(edges)).reshape(-1, 2, 3).sum(axis=2)
        variance = summed / np.where(is_planar(edges)[:, None], [2, 1], 3)
        self.state = np.concatenate([self.state, state])
        self.published = np.concatenate([self.published, np.zeros(len(edges), bool)])
        self.variance = np.concatenate([self.variance, variance])

    def rows(self, *states: State) -> IndexArray:
        return np.flatnonzero(self.has(*states))

    def has(self, *states: State) -> BoolArray:
        return np.logical_or.reduce([self.state == state for state in states])

    def find(self, ids: KeyArray) -> IndexArray:
        return np.flatnonzero(np.isin(self.edges["id"], ids) & ~self.has(State.GONE))

    def publish(self) -> tuple[Edges, Edges]:
        """End a cycle: what it added to the graph and removed from it."""
        now = self.has(State.ODOMETRY, State.RETAINED)
        added, removed = self.edges[now & ~self.published], self.edges[self.published & ~now]
        if len(removed):  # an edge that was withdrawn and sent again never left
            added, removed = (
                added[~np.isin(added["id"], removed["id"])],
                removed[~np.isin(removed["id"], added["id"])],
            )
        self.published = now
        if len(gone := self.rows(State.GONE)):
            rest = np.flatnonzero(~self.has(State.GONE))
            self._buffer[gone[0] : len(rest)] = self.edges[rest[gone[0] :]]
            self.edges = self._buffer[: len(rest)]
            self.state, self.published = self.state[rest], now[rest]
            self.variance = self.variance[rest]
        return added, removed
