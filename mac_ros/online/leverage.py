"""How much a closure would tighten the retained graph, guessed without a solve.

The guess is w R, the closure's weight times the effective resistance between its ends. R adds up
the way from each end to the nearest retained closures, and the odometry from one end to the
other, of which a stretch that c closures span carries 1 / (1 + c) of the current. Odometry that
runs beside a chain, as to a window of predecessors, stiffens all alike and is left out.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.graph.skeleton import Skeleton
from mac_ros.graph.weights import OdometryWeights
from mac_ros.selection.problem import Links


class Guess(NamedTuple):
    gain: FloatArray  # w R
    trailing: BoolArray  # it ends in a tail
    nodes: IndexArray  # (2, n): those before its ends


class Leverage:
    def __init__(self, weights: OdometryWeights, retained: Links) -> None:
        odometry, self._weights, self._retained = weights.odometry, weights, retained
        bridges = odometry.bridges()
        spanning = retained.joined(odometry.ties.links(bridges)) if len(bridges) else retained
        self._skeleton = skeleton = Skeleton(odometry, spanning.i, spanning.j)
        self._at = weights.resistance(skeleton.rows)
        self._chain = np.where(skeleton.chained, _steps(self._at), np.inf)
        self._ends = skeleton.node_before(np.array([spanning.i, spanning.j]))
        opened = np.bincount(self._ends.min(axis=0), minlength=len(skeleton))
        closed = np.bincount(self._ends.max(axis=0), minlength=len(skeleton))
        self._cover = (opened - closed).cumsum()  # how many span each chain
        self._share, self._way = self._ways(self._cover + 1)

    def of(self, closures: Links) -> Guess:
        """For closures that are not retained."""
        rows = np.array([closures.i, closures.j])
        node, at = self._skeleton.node_before(rows), self._weights.resistance(rows)
        reach = at - self._at[node]
        way = self._way[node] + reach * self._share[node]
        local = (reach * (1 - reach / self._chain[node])).sum(axis=0)
        resistance = local + np.abs(way[1] - way[0])
        direct = np.where(
            self._weights.odometry.on_one_segment(*rows), np.abs(at[1] - at[0]), np.inf
        )
        in_tail = ~self._skeleton.chained[node] & (reach > 0)
        return Guess(
            closures.weight * np.minimum(resistance, direct), in_tail[0] | in_tail[1], node
        )

    def across(self, closures: Links, first: float, last: float) -> FloatArray:
        """The part of the guess that comes from spanning the poses between two rows."""
        skeleton = self._skeleton
        between = (skeleton.rows > first) & (skeleton.rows < last)
        way = np.where(between, _steps(self._way), 0).cumsum()
        a, b = way[skeleton.node_before(np.array([closures.i, closures.j]))]
        return closures.weight * np.abs(b - a)

    @cached_property
    def losses(self) -> FloatArray:
        """For each retained closure, the guess if it were not."""
        ends = self._ends[:, : len(self._retained.i)]
        _, way = self._ways(np.maximum(self._cover, 1))
        conductance = 1 / self._chain[ends] + 1 / self._chain[ends - 1]  # chain −1 is a tail
        alone = (np.bincount(self._ends.ravel())[ends] == 1) & (conductance > 0)
        local = np.divide(1, conductance, out=np.zeros(ends.shape), where=alone).sum(axis=0)
        return self._retained.weight * (local + np.abs(way[ends[1]] - way[ends[0]]))

    def _ways(self, paths: IndexArray) -> tuple[FloatArray, FloatArray]:
        """The part of each chain's resistance that counts, and the sum of that up to each node."""
        chained = self._skeleton.chained
        share = np.where(chained, 1 / paths**2, 0)
        counted = np.where(chained, self._chain, 0) * share
        return share, counted.cumsum() - counted


def _steps(values: FloatArray) -> FloatArray:
    """From each to the next, and 0 from the last."""
    steps = np.zeros(len(values))
    steps[:-1] = values[1:] - values[:-1]
    return steps
