"""The closures that a selection chooses among."""

import numpy as np

from mac_ros.arrays import BoolArray
from mac_ros.graph.links import EdgeSlots


class Candidates(EdgeSlots):
    """The retained closures and the reserve. All of them are believed."""

    def __init__(self) -> None:
        super().__init__()
        self.retained = np.zeros(0, bool)
        self.pinned = np.zeros(0, bool)
        self.marginal = np.zeros(0, bool)  # it only just passed the outlier test
        self.recent = np.zeros(0, bool)  # a candidate only since the last re-selection
        self.stated = np.zeros(0, np.int8)  # its state as the last cycle left it; 0 if it is new
        self.priority = np.zeros(0)  # in the reserve

    def competing(self) -> BoolArray:
        return self.used & ~self.pinned
