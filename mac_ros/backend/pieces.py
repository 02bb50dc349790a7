"""The unbroken pieces of a graph's odometry, and the frame that each of them lies in."""

import numpy as np

from mac_ros.arrays import IndexArray
from mac_ros.estimation.least_squares import Gauge
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.graph.skeleton import Skeleton
from mac_ros.spectral.components import spanning_forest


class Pieces:
    """They are the nodes of a skeleton without closures, and `gauge` is over those nodes."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self._count()
        self._breaks = -1  # so that the first update looks at all of it

    @property
    def held_rows(self) -> IndexArray:
        """Of the poses that stay at the origin."""
        return self._starts.rows[self.gauge.anchors[~self.gauge.located]]

    def anchor_row(self, row: IndexArray) -> int:
        """Of the first pose of this one's component."""
        return int(self.anchor_rows[self.labels(row)[0]])

    def located(self, row: IndexArray) -> bool:
        return bool(self.gauge.located[self.labels(row)[0]])

    def labels(self, rows: IndexArray) -> IndexArray:
        """Of these poses' components."""
        return self.gauge.labels[self._starts.node_before(rows)]

    @property
    def anchor_rows(self) -> IndexArray:
        """By label."""
        return self._starts.rows[self.gauge.anchors]

    def joins(self) -> IndexArray:
        """The fewest constraints that tie the pieces to each other, the earth and the vertical."""
        constraints, starts = self._graph.constraints, self._starts
        if len(starts) < 2:
            return np.zeros(0, np.intp)
        # The earth becomes node 0.
        a, b = starts.nodes_of(constraints.i) + 1, starts.nodes_of(constraints.j) + 1
        kinds = map(np.flatnonzero, (a > 0, constraints.locates(), constraints.is_tilt()))
        return np.concatenate([k[spanning_forest(len(starts) + 1, a[k], b[k])] for k in kinds])

    def note_removal(self) -> None:
        """What has gone may have held pieces together, or placed one on the earth."""
        if len(self._starts) > 1 or len(self.gauge.damped):
            self._breaks = -1

    def update(self, fresh: IndexArray, placed: int) -> bool:
        """Whether any poses have to change their frame. The first `placed` rows have an estimate.

        A new piece that merely goes on from an old one does not count.
        """
        if not self._may_have_changed(fresh):
            return False
        old = self._starts.rows
        before = self._frames(old)
        self._count()
        new = self._starts.rows >= placed
        if np.count_nonzero(~new) != len(old):
            return True
        labels = self.gauge.labels[new]
        measured = self.gauge.located | self.gauge.level
        if len(np.unique(labels)) < len(labels) or measured[labels].any():
            return True
        return not all(map(np.array_equal, before, self._frames(old)))

    def _may_have_changed(self, fresh: IndexArray) -> bool:
        constraints, starts, gauge = self._graph.constraints, self._starts, self.gauge
        if self._breaks != self._graph.odometry.breaks:
            return True
        if not len(fresh):
            return False
        if len(starts) == 1 and constraints.i[fresh].min() >= 0:  # loops within the one piece
            return False
        i, j = starts.nodes_of(constraints.i[fresh]), starts.nodes_of(constraints.j[fresh])
        labels = gauge.labels
        tied = np.where(i < 0, gauge.located[labels[j]], labels[i] == labels[j])
        return not np.where(constraints.is_tilt(fresh), gauge.level[labels[j]], tied).all()

    def _frames(self, rows: IndexArray) -> tuple[IndexArray, np.ndarray, np.ndarray]:
        """For each row, the row of its anchor, whether it is on the earth, and whether level."""
        labels = self.labels(rows)
        return self.anchor_rows[labels], self.gauge.located[labels], self.gauge.level[labels]

    def _count(self) -> None:
        constraints, odometry = self._graph.constraints, self._graph.odometry
        self._breaks = odometry.breaks
        self._starts = Skeleton(odometry)
        i, j = self._starts.nodes_of(constraints.i), self._starts.nodes_of(constraints.j)
        across = i != j
        keys = odometry.keys[self._starts.rows]
        self.gauge = Gauge(keys, i[across], j[across], constraints.is_tilt()[across])
