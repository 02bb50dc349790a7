"""How much a closure would tighten the retained graph, guessed without a solve.

The guess is w R, the closure's weight times the effective resistance between its ends. R adds up
the way from each end to the nearest retained closures, and the odometry from one end to the
other, of which a stretch that c closures span carries 1 / (1 + c) of the current. Odometry that
runs beside a chain, as to a window of predecessors, stiffens all alike and is left out.
"""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.graph.skeleton import Skeleton
from mac_ros.online.candidate_graph import CandidateGraph


class Guess(NamedTuple):
    gain: FloatArray  # w R
    trailing: BoolArray  # it ends in a tail
    nodes: IndexArray  # (2, n): those before its ends


class Leverage:
    def __init__(self, graph: CandidateGraph, retained: IndexArray) -> None:
        odometry, closures, ties = graph.odometry, graph.closures, graph.odometry.ties
        self._graph, self._retained, tied = graph, retained, odometry.bridges()
        self._skeleton = skeleton = Skeleton(odometry, ties.ends(tied), closures.ends(retained))
        self._at = odometry.resistance[skeleton.rows]
        self._chain = np.where(skeleton.chained, np.diff(self._at, append=0), np.inf)
        a = skeleton.node_before(np.concatenate([closures.a[retained], ties.a[tied]]))
        b = skeleton.node_before(np.concatenate([closures.b[retained], ties.b[tied]]))
        self._ends, count = np.array([a, b]), len(skeleton)
        opened, closed = (
            np.bincount(end, minlength=count) for end in (np.minimum(a, b), np.maximum(a, b))
        )
        self._cover = (opened - closed).cumsum()
        self._share, self._way = self._ways(self._cover + 1)

    def of(self, slots: IndexArray) -> Guess:
        """For closures that are not retained."""
        odometry, closures = self._graph.odometry, self._graph.closures
        rows = np.array([closures.a[slots], closures.b[slots]])
        node, at = self._skeleton.node_before(rows), odometry.resistance[rows]
        reach = at - self._at[node]
        way = self._way[node] + reach * self._share[node]
        far, weight = np.abs(way[1] - way[0]), closures.weight[slots]
        resistance = (reach * (1 - reach / self._chain[node])).sum(axis=0) + far
        direct = np.where(odometry.on_one_segment(*rows), np.abs(at[1] - at[0]), np.inf)
        trailing = (~self._skeleton.chained[node] & (reach > 0)).any(axis=0)
        return Guess(weight * np.minimum(resistance, direct), trailing, node)

    def across(self, slots: IndexArray, first: float, last: float) -> FloatArray:
        """The part of the guess that comes from spanning the poses between two rows."""
        skeleton, closures = self._skeleton, self._graph.closures
        way = (
            np.diff(self._way, append=self._way[-1])
            * ((skeleton.rows > first) & (skeleton.rows < last))
        ).cumsum()
        a, b = (way[skeleton.node_before(end[slots])] for end in (closures.a, closures.b))
        return closures.weight[slots] * np.abs(b - a)

    def of_retained(self) -> FloatArray:
        """For each retained closure, the guess if it were not."""
        ends, way = self._ends[:, : len(self._retained)], self._ways(np.maximum(self._cover, 1))[1]
        conductance = 1 / self._chain[ends] + 1 / self._chain[ends - 1]  # chain −1 is a tail
        alone = (np.bincount(self._ends.ravel())[ends] == 1) & (conductance > 0)
        local = np.divide(1, conductance, out=np.zeros(ends.shape), where=alone).sum(axis=0)
        return self._graph.closures.weight[self._retained] * (
            local + np.abs(way[ends[1]] - way[ends[0]])
        )

    def _ways(self, paths: IndexArray) -> tuple[FloatArray, FloatArray]:
        """The part of each chain's resistance that counts, and the sum of that up to each node."""
        chained = self._skeleton.chained
        share = chained / paths**2
        counted = np.where(chained, self._chain, 0) * share
        return share, counted.cumsum() - counted
