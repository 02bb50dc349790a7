"""Where positions are all that places a 3D component, its first pose keeps the odometry's tilt.

Positions along a straight road say nothing of the roll about it, so their noise would decide it.
The assumption carries the kernel, so positions that do show another tilt overrule it.
"""

from collections.abc import Mapping

import numpy as np

from mac_ros.arrays import IndexArray
from mac_ros.backend.pieces import Pieces
from mac_ros.backend.tracker import Tracker
from mac_ros.geometry import poses
from mac_ros.graph.absolute import Kind, is_absolute, is_position, tilt_edges
from mac_ros.graph.edges import Edges
from mac_ros.graph.placement import Start
from mac_ros.graph.pose_graph import PoseGraph


class AssumedTilts:
    """Puts them into an Estimator's graph, and takes them out again."""

    def __init__(self) -> None:
        self._ids = np.zeros(0, np.uint64)
        self._gauge: object = None  # these two are what they were last chosen for
        self._starts: Mapping[int, Start] = {}

    def indices(self, graph: PoseGraph) -> IndexArray:
        return graph.constraints.find(self._ids)

    def renew(
        self, graph: PoseGraph, tracker: Tracker, starts: Mapping[int, Start], added: Edges
    ) -> bool:
        """After the tracker has taken in what was `added`. Gives whether the graph has changed."""
        if graph.group.planar or not graph.constraints.absolute:
            return False
        outdated = len(self._ids) and (is_absolute(added) & ~is_position(added)).any()
        if tracker.pieces.gauge is self._gauge and starts is self._starts and not outdated:
            return False
        self._gauge, self._starts = tracker.pieces.gauge, starts
        present, wanted = self.indices(graph), self._wanted(graph, tracker.pieces)
        if set(graph.constraints.ids[present].tolist()) == set(wanted["id"].tolist()):
            return False
        if len(present):
            graph.remove_closures(present)
            tracker.note_removal(supporting=False)
        graph.add(wanted)
        self._ids = wanted["id"]
        return True

    def _wanted(self, graph: PoseGraph, pieces: Pieces) -> Edges:
        """Without a start, the odometry is taken to begin level."""
        constraints, odometry = graph.constraints, graph.odometry
        attitudes = ~np.isin(constraints.kind, [Kind.RELATIVE, Kind.POSITION])
        attitudes[self.indices(graph)] = False
        unmeasured = pieces.gauge.located.copy()
        unmeasured[pieces.labels(constraints.j[attitudes])] = False

        keys = odometry.keys[pieces.anchor_rows]
        firsts = np.tile(poses.IDENTITY, (len(keys), 1))
        for key, start in reversed(list(self._starts.items())):
            if start.parent is None and key in odometry.row_of:
                [label] = pieces.labels(np.array([odometry.row_of[key]]))
                keys[label], firsts[label] = key, start.pose
        variances = np.full(np.count_nonzero(unmeasured), graph.noise.default_sigma_gravity**2)
        edges = tilt_edges(keys[unmeasured], poses.up_in(firsts[unmeasured]), variances)
        edges["id"] = ~edges["id"]  # the very same tilt may yet be measured
        return edges
