"""The odometry and the closures that a Sparsifier, an Estimator or a judge works on."""

import numpy as np

from mac_ros.arrays import BoolArray, IndexArray
from mac_ros.graph.edges import Edges, is_planar, no_edges
from mac_ros.graph.noise import NoiseSettings
from mac_ros.selection.problem import Links
from mac_ros.skeleton.groups import SE2, SE3, Group
from mac_ros.skeleton.links import EdgeSlots, Motions
from mac_ros.skeleton.odometry import Odometry
from mac_ros.skeleton.skeleton import Skeleton

# Upsets cost nodes in every cycle and a rebuild costs every pose once: they break even about here.
_POSES_PER_UPSET = 256


class Closures(EdgeSlots):
    """With what the judge and the selection have decided about each."""

    def __init__(self, group: Group, noise: NoiseSettings) -> None:
        super().__init__(group, noise)
        self.heard = np.zeros(0, bool)  # the judge has a verdict on it
        self.refused = np.zeros(0, bool)
        self.doubted = np.zeros(0, bool)  # believed, but only just
        self.juror = np.zeros(0, bool)  # the judge's map rests on it
        self.appealed = np.zeros(0, bool)
        self.contested = np.zeros(0, bool)  # refused, though believing it costs little more
        self.exempt = np.zeros(0, bool)  # from being refused
        self.pinned = np.zeros(0, bool)
        self.recent = np.zeros(0, bool)  # a candidate only since the last re-selection
        self.retained = np.zeros(0, bool)
        self.forgotten = np.zeros(0, bool)  # no candidate any more; here only as a juror
        self.stated = np.zeros(0, np.int8)  # its state as the last cycle left it
        self.priority = np.zeros(0)  # in the reserve

    def candidates(self) -> BoolArray:
        """Those that a selection chooses among."""
        return self.used & ~(self.refused | self.forgotten | self.pinned)


class PoseGraph:
    """One spatial edge makes the whole graph spatial: see `outgrown`."""

    def __init__(self, noise: NoiseSettings, group: Group = SE2) -> None:
        self.noise, self.group = noise, group
        self.odometry, self.closures = Odometry(group, noise), Closures(group, noise)
        self._spatial: set[int] = set()  # ids of the spatial edges, while some may be planar
        self._upsets_at_start = 0

    def outgrown(self, edges: Edges) -> Group | None:
        """The group to rebuild in before these edges are added, if that is due."""
        upsets = self.odometry.upsets - 2 * self._upsets_at_start
        planar = not self._spatial and bool(is_planar(edges).all())
        if planar != self.group.planar or upsets > 256 + self.odometry.length // _POSES_PER_UPSET:
            return SE2 if planar else SE3
        return None

    def rebuilt(self, group: Group) -> "PoseGraph":
        """The same edges as if they had come at once. Rows and slots change; verdicts stay."""
        graph, old, slots = PoseGraph(self.noise, group), self.closures, self.closures.slots()
        graph.add_odometry(self.odometry.archive.edges())
        moved = graph.add_closures(old.edges[slots])
        for name in ("refused", "exempt", "pinned", "retained", "forgotten", "stated", "recent"):
            getattr(graph.closures, name)[moved] = getattr(old, name)[slots]
        graph._upsets_at_start = graph.odometry.upsets
        return graph

    def add_odometry(self, edges: Edges) -> None:
        if len(edges):
            self._note_dimension(edges)
            self.odometry.add(edges)

    def add_closures(self, edges: Edges) -> IndexArray:
        """Gives their slots. Poses that no odometry mentions come into being."""
        if not len(edges):
            return np.zeros(0, np.intp)
        self._note_dimension(edges)
        row = self.odometry.pose_row
        ends = [[row(key) for key in edges[end].tolist()] for end in ("source", "target")]
        return self.closures.add(edges, *np.array(ends, np.intp))

    def remove_odometry(self, ids: list[int]) -> tuple[Edges, IndexArray]:
        """The edges among `ids`, and the rows of their poses, which stay until they are pruned."""
        ids = [id_ for id_ in ids if id_ in self.odometry.archive.index_of]
        if not ids:
            return no_edges(), np.zeros(0, np.intp)
        self._spatial.difference_update(ids)
        edges = self.odometry.remove(ids)
        return edges, self.odometry.rows_of(np.concatenate([edges["source"], edges["target"]]))

    def remove_closures(self, slots: IndexArray) -> None:
        if self._spatial:
            self._spatial.difference_update(self.closures.edges["id"][slots].tolist())
        self.closures.remove(slots)

    def ties(self) -> Motions:
        return self.odometry.ties.motions(self.odometry.ties.slots())

    def fixed_links(self) -> Links:
        """The ties and the pinned closures."""
        ties, closures = self.odometry.ties, self.closures
        return ties.links(ties.slots()).joined(closures.links(np.flatnonzero(closures.pinned)))

    def skeleton(self, closures: IndexArray, *rows: IndexArray) -> Skeleton:
        """With nodes for the ties, these closures and any further `rows`."""
        ties = self.odometry.ties
        return Skeleton(self.odometry, ties.ends(ties.slots()), self.closures.ends(closures), *rows)

    def _note_dimension(self, edges: Edges) -> None:
        if not self.group.planar:
            self._spatial.update(edges["id"][~is_planar(edges)].tolist())
