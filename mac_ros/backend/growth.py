"""When a graph has grown enough for all of its poses to be refined again."""

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.graph.pose_graph import PoseGraph

_GROWTH = 1.25  # between two refinements, which then cost five times the last
_LEAST_SPREAD = 1.0  # m²; fixes that lie closer together show no heading


class Growth:
    """Of the graph's size, and of what its fixes tell about its heading.

    That is their spread, Σ |p − centre|². Along a straight road it grows as the size cubed. After
    a long stand it grows far sooner than the size, and the whole map may have to turn.
    """

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self._size = 0  # at the last refinement, as are the next two
        self._centre = np.zeros(2)
        self._spread = 0.0
        self._further_spread = 0.0

    @property
    def due(self) -> bool:
        larger = self._present_size > _GROWTH * self._size
        wider = self._further_spread > (_GROWTH**3 - 1) * self._spread + _LEAST_SPREAD
        return larger or wider

    def make_due(self) -> None:
        self._size = 0

    def note(self, fresh: IndexArray, poses: FloatArray) -> None:
        if self._graph.constraints.absolute > self._graph.constraints.tilts:
            self._further_spread += float(((self._places(fresh, poses) - self._centre) ** 2).sum())

    def restart(self, poses: FloatArray) -> None:
        """A refinement starts from these poses."""
        self._size = self._present_size
        self._further_spread = 0.0
        places = self._places(slice(None), poses)
        if len(places):
            self._centre = places.mean(axis=0)
            self._spread = float(((places - self._centre) ** 2).sum())

    @property
    def _present_size(self) -> int:
        return self._graph.odometry.length + len(self._graph.constraints)

    def _places(self, indices: IndexArray | slice, poses: FloatArray) -> FloatArray:
        """East and north of the poses that the fixes among these constraints measure."""
        constraints = self._graph.constraints
        return poses[constraints.j[indices][constraints.locates(indices)], :2, -1]
