"""The odometry's weights in the Laplacian: as measured, except where it has been loosened."""

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.graph.edges import Edges
from mac_ros.graph.odometry import SEGMENT_BITS, Odometry


class OdometryWeights:
    """Of the odometry as it is now, to read on any thread. `loosened` edges keep their ids."""

    def __init__(self, odometry: Odometry, loosened: Edges) -> None:
        self.odometry = odometry.frozen()
        ties, slots = odometry.ties, odometry.ties.slots()
        self.ties = ties.links(slots)
        step_weights: dict[int, float] = {}  # by the row that the step leads to
        columns = (loosened[name].tolist() for name in ("id", "source", "target", "weight"))
        for id_, source, target, weight in zip(*columns, strict=True):
            if id_ in ties.slot_of:
                self.ties.weight[slots.searchsorted(ties.slot_of[id_])] = weight
            else:
                row = odometry.row_of[max(source, target)]
                step_weights[row] = step_weights.get(row, 0.0) + weight
        self._places = np.zeros(0, np.int64)  # of the loosened steps, ascending
        if step_weights:
            rows = np.array(sorted(step_weights, key=odometry.place.__getitem__))
            measured = odometry.resistance[rows] - odometry.resistance[odometry.previous[rows]]
            extra = 1 / np.array([step_weights[row] for row in rows]) - measured
            self._places = odometry.place[rows]
            self._extra = np.append(0, extra.cumsum())
            self._extra_moment = np.append(0, (extra * _position(self._places)).cumsum())

    def resistance(self, rows: IndexArray) -> FloatArray:
        """The sum of 1 / κ along each row's segment, up to that row."""
        measured = self.odometry.resistance[rows]
        return measured + self._within_segment(self._extra, rows) if len(self._places) else measured

    def moment(self, rows: IndexArray) -> FloatArray:
        """The sum of `resistance`, likewise. A step at position p counts q − p + 1 times at q."""
        measured = self.odometry.moment[rows]
        if not len(self._places):
            return measured
        extra = (_position(self.odometry.place[rows]) + 1) * self._within_segment(self._extra, rows)
        return measured + extra - self._within_segment(self._extra_moment, rows)

    def _within_segment(self, sums: FloatArray, rows: IndexArray) -> FloatArray:
        """What the loosened steps from the start of each row's segment add to a running sum."""
        places = self.odometry.place[rows]
        first = self._places.searchsorted(places - _position(places))
        return sums[self._places.searchsorted(places, "right")] - sums[first]


def _position(places: IndexArray) -> IndexArray:
    return places % (1 << SEGMENT_BITS)
