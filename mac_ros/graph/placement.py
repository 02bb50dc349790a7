"""Where each component of a graph lies in the map.

A solve knows a component only up to a rigid motion. Nothing here enters the graph, so a guess
neither hides a break from λ₂ nor resists the closures that correct it.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.absolute import is_absolute, locates
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.graph.spanning import component_labels


class Start(NamedTuple):
    """The first pose of a session, which no edge dates or places."""

    key: int
    stamp: int
    pose: FloatArray  # parent_T_body, a guess; with no parent, map_T_body
    parent: int | None = None  # the last pose before the break


def stamps_of(starts: Mapping[int, Start]) -> dict[int, int]:
    """The times that starts know. A simulation's first may really be 0."""
    return {key: start.stamp for key, start in starts.items() if start.stamp or not key}


class SolvedComponents(Protocol):
    """The poses of a graph, each component in a frame of its own."""

    def __contains__(self, key: int) -> bool: ...

    def pose(self, key: int) -> FloatArray: ...

    def anchor(self, key: int) -> int:
        """The first key of this pose's component."""

    def is_level(self, key: int) -> bool:
        """Whether gravity says which way is up in this pose's component."""

    def before(self, key: int) -> int | None:
        """The nearest lower key in the graph, if it is of the same track."""


class Placement:
    """A component is placed by its first start. If it is level, that start does not tilt it.

    One that has none goes on from the pose before it on its track, or else begins at the origin.
    Answers are cached, so they hold for as long as the graph only grows at the ends of its tracks.
    """

    def __init__(self, solved: SolvedComponents, starts: Mapping[int, Start]) -> None:
        self._solved, self._starts = solved, starts
        self._roots: dict[int, Start] = {}  # by anchor
        self._offsets: dict[int, FloatArray] = {}
        for start in starts.values():
            anchor = self._anchor(start.key)
            if start.parent is None or start.parent < anchor:  # or closures have overruled it
                self._roots.setdefault(anchor, start)

    def start_of(self, key: int) -> Start | None:
        """The start that places this pose's component."""
        anchor = self._anchor(key)
        return self._roots.get(anchor) or self._starts.get(anchor)

    def pose(self, key: int) -> FloatArray:
        """map_T_body, also for a start that no edge mentions yet."""
        return poses.compose(self.offset(key), self._local(key))

    def offset(self, key: int) -> FloatArray:
        """map_T_component. Each component hangs on one with a lower anchor, so this ends."""
        chain = []
        link = key
        anchor = self._anchor(link)
        while anchor not in self._offsets:
            start = self.start_of(link) or Start(
                anchor, 0, poses.IDENTITY, self._solved.before(anchor)
            )
            chain.append((anchor, start))
            if start.parent is None or start.parent >= anchor:
                break
            link = start.parent
            anchor = self._anchor(link)
        for anchor, start in reversed(chain):
            map_T_start = start.pose
            if start.parent is not None and start.parent < anchor:
                map_T_start = poses.compose(self.pose(start.parent), start.pose)
            local = self._local(start.key)
            offset = poses.compose(map_T_start, poses.inverse(local))
            if start.key in self._solved and self._solved.is_level(start.key):
                offset = poses.from_planar(poses.to_planar(offset))
                offset[:3] = map_T_start[:3] - poses.rotate(offset[3:], local[:3])
            offset[3:] /= np.linalg.norm(offset[3:])
            self._offsets[anchor] = offset
        return self._offsets[self._anchor(key)]

    def _anchor(self, key: int) -> int:
        return self._solved.anchor(key) if key in self._solved else key

    def _local(self, key: int) -> FloatArray:
        return self._solved.pose(key) if key in self._solved else poses.IDENTITY


def in_map(
    trajectory: Trajectory,
    edges: Edges,
    starts: Mapping[int, Start],
    together: Collection[int] = (),
    level: Collection[int] = (),
) -> Trajectory:
    """The poses that were solved for `edges`, with every component moved to its place.

    Those that hold a key of `together`, or lie on the earth, move as one. Those that hold a key of
    `level` stay level.
    """
    if not len(trajectory.keys):
        return trajectory
    whole = _WholeGraph(trajectory, edges, together, level)
    placement = Placement(whole, starts)
    offsets = np.array([placement.offset(anchor) for anchor in whole.anchors])
    return Trajectory(trajectory.keys, poses.compose(offsets[whole.labels], trajectory.poses))


class _WholeGraph:
    def __init__(
        self,
        trajectory: Trajectory,
        edges: Edges,
        together: Collection[int],
        level: Collection[int],
    ) -> None:
        self._keys, self._poses = trajectory.keys, trajectory.poses
        absolute = is_absolute(edges)
        joined = np.append(edges["target"][locates(edges)], np.array(list(together), np.uint64))
        i = self._keys.searchsorted(np.append(edges["source"][~absolute], joined[:-1]))
        j = self._keys.searchsorted(np.append(edges["target"][~absolute], joined[1:]))
        self.labels = component_labels(len(self._keys), i, j)
        self.anchors = self._keys[np.unique(self.labels, return_index=True)[1]].tolist()
        self._level = set(
            self.labels[self._keys.searchsorted(np.array(list(level), np.uint64))].tolist()
        )

    def __contains__(self, key: int) -> bool:
        return self._keys[self._row(key) :][:1].tolist() == [key]

    def pose(self, key: int) -> FloatArray:
        return self._poses[self._row(key)]

    def anchor(self, key: int) -> int:
        return self.anchors[self.labels[self._row(key)]]

    def is_level(self, key: int) -> bool:
        return self.labels[self._row(key)] in self._level

    def before(self, key: int) -> int | None:
        lower = self._keys[: self._row(key)][-1:].tolist()
        return lower[0] if lower and lower[0] >> TRACK_SHIFT == key >> TRACK_SHIFT else None

    def _row(self, key: int) -> int:
        return int(np.searchsorted(self._keys, np.uint64(key)))
