"""Keep a changing graph in a steady map frame, and find the correction to odometry (REP 105)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, KeyArray
from mac_ros.backend.estimator import Estimator
from mac_ros.graph import poses
from mac_ros.graph.edges import Edges, no_edges
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.graph.placement import Placement, Start
from mac_ros.nodes.tracks import Tracks
from mac_ros.sources.base import Keyframe


class Correction(NamedTuple):
    map_T_body: FloatArray
    map_T_odom: FloatArray
    stamp: int
    odom_frame: str  # empty where the source does not name it


class _Mark(NamedTuple):
    """A pose before an update that may cut it loose."""

    map_T_body: FloatArray
    anchor: int
    held_by: int  # the key that placed its component


class MapFrame:
    """An estimator, and the place of its components. Only a whole graph costs the whole run.

    Call change() for each hand-over, then solve().
    """

    def __init__(self, estimator: Estimator) -> None:
        self.correction: Correction | None = None
        self.starts: dict[int, Start] = {}  # replaced, never changed, so any thread may keep it
        self._estimator, self._tracks = estimator, Tracks()
        self._given: dict[int, Start] = {}  # the source's starts
        self._restarted = False  # whether they have changed
        self._pins: dict[int, Start] = {}  # ours, for components that have lost theirs
        self._keyframe: Keyframe | None = None
        self._placement: Placement | None = None  # None while the estimator lags the tracks
        self._added, self._removed = no_edges(), set[int]()
        self._marks: dict[int, _Mark] = {}
        self._new_keys: set[int] = set()

    def change(
        self,
        whole: bool,
        added: Edges,
        removed: KeyArray,
        keyframe: Keyframe | None,
        starts: Sequence[Start] = (),
    ) -> None:
        """Remove, then add; or if `whole`, hold nothing else."""
        gone = set(removed.tolist())
        if whole:
            gone = {*self._tracks.ids, *self._added["id"].tolist()} - set(added["id"].tolist())
            if not (set(self._tracks.ids) - gone):  # another map
                self.correction, self._pins, self._marks, self._placement = None, {}, {}, None
        self._removed |= gone
        stays = ~np.isin(self._added["id"], np.array(list(gone), np.uint64))
        self._added = np.concatenate([self._added[stays], added])
        if whole or starts:
            self._given = ({} if whole else self._given) | {start.key: start for start in starts}
            self._restarted = True
        self._keyframe = keyframe

    def solve(self) -> None:
        """Update the estimator and the correction. If it raises, call it again later."""
        held, added = self._tracks.ids, self._added
        removed = [edge_id for edge_id in self._removed if edge_id in held]
        added = added[np.sort(np.unique(added["id"], return_index=True)[1])]
        new = [n in self._removed or n not in held for n in added["id"].tolist()]
        added = added[np.array(new, bool)]
        self._added, self._removed = no_edges(), set()
        placement, self._placement = self._placement, None
        if placement:
            self._mark(placement, self._tracks.ends(removed) | self._pins.keys())
        self._tracks.remove(removed)
        new_keys, lengthened = self._tracks.add(added)
        self._new_keys |= new_keys
        self._estimator.update(added, np.array(removed, np.uint64))

        roots = any(self.starts[key].parent is None for key in new_keys if key in self.starts)
        if not placement or removed or roots or not lengthened or self._restarted:
            placement = self._repin()
        self._placement, self._marks, self._new_keys = placement, {}, set()
        self._correct(placement)

    def __contains__(self, key: int) -> bool:
        return key in self._tracks

    def pose(self, key: int) -> FloatArray:
        """In its component's own frame."""
        return self._estimator.pose(key)

    def anchor(self, key: int) -> int:
        return self._estimator.anchor(key)

    def before(self, key: int) -> int | None:
        return self._tracks.before(key)

    def _place(self) -> Placement:
        self.starts, self._restarted = self._given | self._pins, False
        return Placement(self, self.starts)

    def _mark(self, placement: Placement, keys: set[int]) -> None:
        for key in sorted(keys):
            if key in self:
                anchor, start = self.anchor(key), placement.start_of(key)
                self._marks[key] = _Mark(
                    placement.pose(key), anchor, start.key if start else anchor
                )

    def _repin(self) -> Placement:
        """What was cut off from the pose that placed it stays where it is, until it is joined."""
        old, self._pins = self._pins, {}
        placement, pinned = self._place(), set()
        self._pins = {
            key: pin for key, pin in old.items() if key not in self._marks and key in self
        }
        for key in sorted(self._marks, key=lambda key: key not in old):
            mark = self._marks[key]
            if key not in self or placement.start_of(key) or (anchor := self.anchor(key)) in pinned:
                continue
            joined = anchor < mark.anchor and anchor not in self._new_keys
            loose = mark.held_by not in self or self.anchor(mark.held_by) != anchor
            if not joined and (loose or key in old):
                self._pins[key] = old.get(key) or Start(key, 0, mark.map_T_body)
                pinned.add(anchor)
        return self._place() if self._pins else placement

    def _reckoned(self) -> Keyframe | None:
        """The newest pose by odometry alone, from its track's start if the source gave one."""
        parents = (start.parent for start in self._given.values())
        keyframe = self._tracks.newest({p >> TRACK_SHIFT for p in parents if p is not None})
        start = self._given.get(self._tracks.first(keyframe.key)) if keyframe else None
        if keyframe and start and start.parent is None:
            odom_T_body = poses.compose(start.pose, np.array(keyframe.odom_T_body))
            return keyframe._replace(odom_T_body=odom_T_body)
        return keyframe

    def _correct(self, placement: Placement) -> None:
        """At the source's latest keyframe. Factors alone name none, so they are dead-reckoned."""
        keyframe, last = self._keyframe or self._reckoned(), self.correction
        if keyframe is None:
            self.correction = last if self._tracks else None
            return
        key, odom_T_body = keyframe.key, np.array(keyframe.odom_T_body, float)
        if key not in self and key not in self.starts:  # no edge has reached it yet
            map_T_body = poses.compose(last.map_T_odom, odom_T_body) if last else odom_T_body
        elif (
            self._keyframe and not placement.start_of(key) and self.before(self.anchor(key)) is None
        ):
            # A source with odometry poses has begun a graph without saying where.
            map_T_body = last.map_T_body if last else odom_T_body
            self._pins[key] = Start(key, 0, map_T_body)
            self._placement = self._place()
        else:
            map_T_body = placement.pose(key)
        map_T_odom = poses.compose(map_T_body, poses.inverse(odom_T_body))
        self.correction = Correction(map_T_body, map_T_odom, keyframe.stamp, keyframe.frame)
