"""What a back end needs beyond the retained graph, to reach the optimum of all closures."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.estimation.noise import SensorNoise
from mac_ros.graph.edges import Edges
from mac_ros.graph.heirs import Heirs


class Evidence(NamedTuple):
    """A change to the closures and absolute measurements that count. The retained are among them.

    Retractions come first, so an edge that is in both counts afterwards.
    """

    added: Edges
    retracted: KeyArray  # ids
    noise: tuple[SensorNoise, ...]  # all that is learnt now; empty if closures are not screened
    pinned: KeyArray = np.zeros(0, np.uint64)  # ids of all that are pinned now
    heirs: Heirs | None = None  # of all poses that were forgotten lately, if those have changed
