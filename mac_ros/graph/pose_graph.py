"""The measurements that a Sparsifier, an Estimator or outlier rejection works on."""

import numpy as np

from mac_ros.arrays import IndexArray
from mac_ros.geometry.groups import SE2, SE3, Group
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.constraints import Constraints
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.edges import Edges, concatenated, is_planar, no_edges
from mac_ros.graph.keys import EARTH
from mac_ros.graph.links import shallow_copy
from mac_ros.graph.odometry import Odometry

# Structural changes cost nodes in every cycle, and a rebuild costs every pose once.
_POSES_PER_CHANGE = 256  # about where they break even
_FEW_CHANGES = 256  # as nodes they cost less than the mesh does, so no graph is rebuilt for them


class PoseGraph:
    """It holds no verdict and no estimate. One spatial edge makes all spatial: see `outgrown`."""

    def __init__(self, noise: NoiseSettings, group: Group = SE2) -> None:
        self.noise = noise
        self.group = group
        self.odometry = Odometry(group, noise)
        self.constraints = Constraints(self.odometry, noise)
        self._spatial: set[int] = set()  # ids of the spatial edges, while some may be planar
        self._changes_at_start = 0

    @classmethod
    def of(
        cls, edges: Edges, eventually: Edges | None = None, noise: NoiseSettings | None = None
    ) -> "PoseGraph":
        """From edges that have distinct ids, in the group that suits all that it will hold."""
        spatial = _spatial(edges if eventually is None else eventually).any()
        graph = cls(noise or NoiseSettings(), SE3 if spatial else SE2)
        graph.add(edges)
        graph._changes_at_start = graph.odometry.structural_changes
        return graph

    def outgrown(self, edges: Edges) -> Group | None:
        """The group to rebuild in before these edges are added, if that is due."""
        changes = self.odometry.structural_changes - 2 * self._changes_at_start
        planar = not (self._spatial or _spatial(edges).any())
        cluttered = changes > _FEW_CHANGES + self.odometry.length // _POSES_PER_CHANGE
        if cluttered or planar != self.group.planar:
            return SE2 if planar else SE3
        return None

    def rebuilt(self, group: Group, *more_odometry: Edges) -> "PoseGraph":
        """The same edges as if they had come at once. Rows and indices change."""
        graph, constraints = PoseGraph(self.noise, group), self.constraints
        graph.add(concatenated([self.odometry.archive.edges(), *more_odometry]))
        graph.add(constraints.edges(np.flatnonzero(constraints.is_closure)))
        graph._changes_at_start = graph.odometry.structural_changes
        return graph

    def add(self, edges: Edges) -> None:
        """Poses that no odometry mentions come into being."""
        if not len(edges):
            return
        if not self.group.planar:
            self._spatial.update(edges["id"][_spatial(edges)].tolist())
        closure = edges["closure"]
        closures = int(np.count_nonzero(closure))
        if closures < len(edges):
            self.odometry.add(edges[~closure] if closures else edges)
            self._take_ties()
        if closures:
            self._constrain(edges if closures == len(edges) else edges[closure])

    def holds(self, edges: Edges) -> list[bool]:
        closures = self.constraints.find(edges["id"][edges["closure"]])
        present = set(self.constraints.ids[closures].tolist())
        odometry = self.odometry.archive.index_of
        return [id_ in present or id_ in odometry for id_ in edges["id"].tolist()]

    def ends(self, edges: Edges) -> tuple[IndexArray, IndexArray]:
        """The rows of their sources and targets."""
        row = self.odometry.pose_row
        i = [-1 if key == EARTH else row(key) for key in edges["source"].tolist()]
        j = [row(key) for key in edges["target"].tolist()]
        return np.array(i, np.intp), np.array(j, np.intp)

    def remove_odometry(self, ids: list[int]) -> tuple[Edges, IndexArray]:
        """The edges among `ids`, and the rows of their poses, which stay until they are pruned."""
        ids = [id_ for id_ in ids if id_ in self.odometry.archive.index_of]
        if not ids:
            return no_edges(), np.zeros(0, np.intp)
        self._spatial.difference_update(ids)
        ties = [id_ for id_ in ids if id_ in self.odometry.ties.slot_of]
        self.constraints.remove(self.constraints.find(ties))
        edges = self.odometry.remove(ids)
        self._take_ties()
        return edges, self.odometry.rows_of(np.concatenate([edges["source"], edges["target"]]))

    def remove_closures(self, indices: IndexArray) -> None:
        if self._spatial:
            self._spatial.difference_update(self.constraints.ids[indices].tolist())
        self.constraints.remove(indices)

    def frozen(self) -> "PoseGraph":
        """A copy to read on any thread, while this one goes on changing."""
        frozen = shallow_copy(self)
        frozen.odometry, frozen.constraints = self.odometry.frozen(), self.constraints.frozen()
        return frozen

    def _take_ties(self) -> None:
        for ties in self.odometry.take_new_ties():
            self._constrain(ties)

    def _constrain(self, edges: Edges) -> None:
        self.constraints.add(edges, *self.ends(edges))


def _spatial(edges: Edges) -> np.ndarray:
    """A height from GPS does not make a planar robot's graph spatial."""
    return ~(is_planar(edges) | is_absolute(edges))
