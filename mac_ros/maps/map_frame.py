"""Keep a changing graph in a steady map frame, and find the correction to odometry (REP 105)."""

from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, KeyArray
from mac_ros.backend.estimator import Estimator
from mac_ros.estimation.evidence import Evidence
from mac_ros.geometry import poses
from mac_ros.geometry.geodesy import Datum
from mac_ros.graph.edges import Edges, concatenated, no_edges
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.graph.placement import Placement, Start
from mac_ros.maps.earth import Located
from mac_ros.maps.level import Level, levelled
from mac_ros.maps.map_view import MapView
from mac_ros.maps.robots import Robots
from mac_ros.maps.tracks import Tracks
from mac_ros.sources.source import Keyframe

_UNKNOWN = np.diag([1e6] * 6)  # a covariance that means "not measured"
_MOST_ROBOTS = 64  # each costs a topic and a transform; more are keys that only look like robots


class Correction(NamedTuple):
    key: int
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

    Call change() for each hand-over, then solve(). The estimator must not refine by itself:
    call moved() after each refinement.
    """

    def __init__(self, estimator: Estimator) -> None:
        self.correction: Correction | None = None
        self.corrections: dict[str, Correction] = {}  # by robot, where there are several
        self.local_T_map: FloatArray | None = None  # in the frame of the absolute measurements
        self.located, self._robots = Located(estimator), Robots()
        self._level = Level()
        self.starts: dict[int, Start] = {}  # replaced, never changed, so any thread may keep it
        self._estimator, self._tracks = estimator, Tracks()
        self._given: dict[int, Start] = {}  # the source's starts
        self._new_starts: list[Start] = []  # since the last solve
        self._restarted = False  # whether they have changed
        self._pins: dict[int, Start] = {}  # ours, for components that have lost theirs
        self._keyframe: Keyframe | None = None
        self._placement: Placement | None = None  # None while the estimator lags the tracks
        self._added, self._removed = no_edges(), set[int]()
        self._evidence: Evidence | None = None
        self._whole = False  # whether what waits replaces all that is held
        self._marks: dict[int, _Mark] = {}
        self._new_keys: set[int] = set()

    def change(
        self,
        whole: bool,
        added: Edges,
        removed: KeyArray,
        keyframe: Keyframe | None,
        starts: Sequence[Start] = (),
        evidence: Evidence | None = None,
    ) -> None:
        """Remove, then add; or if `whole`, hold nothing else."""
        gone = set(removed.tolist())
        if whole:
            gone = {*self._tracks.ids, *self._added["id"].tolist()} - set(added["id"].tolist())
            if not (set(self._tracks.ids) - gone):  # another map
                self.correction, self._pins, self._marks, self._placement = None, {}, {}, None
                self.located, self._robots = Located(self._estimator), Robots()
        self._removed |= gone
        stays = ~np.isin(self._added["id"], np.array(list(gone), np.uint64))
        self._added = np.concatenate([self._added[stays], added])
        if whole or starts:
            self._given = ({} if whole else self._given) | {start.key: start for start in starts}
            self._restarted = True
        self._keyframe, self._whole = keyframe, self._whole or whole
        self._new_starts = [*(() if whole else self._new_starts), *starts]
        if whole and self._evidence and not evidence:  # another publisher: forget the learnt noise
            evidence = Evidence(added[added["closure"]], removed[:0], ())
        earlier = None if whole else self._evidence
        self._evidence = _followed_by(earlier, evidence) if earlier and evidence else evidence

    def note_moments(self, moments: np.ndarray | None) -> None:
        """With a change: of all poses whose measured steps have gone."""
        self._tracks.note_moments(moments)

    def solve(self) -> None:
        """Update the estimator and the correction. If it raises, call it again later."""
        held, added = self._tracks.ids, self._added
        removed = [edge_id for edge_id in self._removed if edge_id in held]
        added = added[np.sort(np.unique(added["id"], return_index=True)[1])]
        new = np.array([n in self._removed or n not in held for n in added["id"].tolist()], bool)
        whole, evidence = self._whole, self._evidence
        self._added, self._removed, self._whole = no_edges(), set(), False
        self._evidence = evidence and evidence._replace(
            added=no_edges(), retracted=evidence.retracted[:0]
        )
        retracted = whole or bool(evidence and len(evidence.retracted))
        placement, self._placement = self._placement, None
        if placement:  # a retraction does not say between which poses it cuts
            tips = set(self._tracks.tips() if retracted else ())
            self._mark(placement, self._tracks.ends(removed) | self._pins.keys() | tips)
        self._tracks.remove(removed)
        new_keys, lengthened = self._tracks.add(added[new])
        self._new_keys |= new_keys
        self._robots.note(self._new_starts, self._keyframe, self._tracks)
        self._new_starts = []
        if whole:
            self._level = Level()
        if evidence:
            self.located.note(evidence.added)
            self._level.note(evidence)
        self._estimator.starts = self._given
        if whole:
            self._estimator.take_whole(added, evidence)
        else:
            self._estimator.take(added[new], np.array(removed, np.uint64), evidence)
        self.located.update(self._tracks, self._tracks.tips())

        roots = any(self.starts[key].parent is None for key in new_keys if key in self.starts)
        believed = bool(evidence and len(evidence.added)) or self.located.reference is not None
        solved = removed or retracted or believed or not lengthened
        if not placement or solved or roots or self._restarted:
            placement = self._repin()
        self._placement, self._marks, self._new_keys = placement, {}, set()
        self._correct(placement)

    def moved(self) -> None:
        """The estimator's poses have changed, but not its graph."""
        if self._placement:
            self.located.update(self._tracks, self._tracks.tips())
            self._placement = Placement(self, self.starts)
            self._correct(self._placement)

    def earth_T_map(self, datum: Datum | None) -> FloatArray | None:
        """Without a datum, the frame of the absolute measurements stands for the earth."""
        local_T_map = self.local_T_map
        if local_T_map is None or datum is None:
            return local_T_map
        altitude = self._level.altitude(datum)
        if altitude is not None and self._estimator.planar:
            local_T_map = levelled(local_T_map, datum, altitude)
        return poses.compose(datum.earth_T_local(), local_T_map)

    def view(self) -> MapView:
        robots, located = self._sessions(), self.located
        odometry = self._robots.odometry.copy()
        for tracks in robots.values():
            if (latest := self._keyframe_of(tracks)) and latest is not self._keyframe:
                odometry[tracks[-1]] = latest.key, np.array(latest.odom_T_body)
        robot = self._robots.name(self.correction.key >> TRACK_SHIFT) if self.correction else ""
        solved = self._estimator.snapshot()
        return MapView(
            solved,
            self.starts,
            located.oriented,
            located.reference,
            robots,
            robot,
            odometry,
            self._tracks.moments,
        )

    def covariance(self, key: int) -> FloatArray:
        """Along the map's axes. Of a pose that only a guess ties to the map, nothing is known."""
        first = self._tracks.lowest()
        if first is None:
            return _UNKNOWN * (len(self._given) > 1)
        if not self._placement or key not in self or self.anchor(key) != self.anchor(first):
            return _UNKNOWN
        turn = np.kron(np.eye(2), poses.rotation_matrix(self._placement.offset(key)[3:]))
        return turn @ self._estimator.covariance(key) @ turn.T

    def __contains__(self, key: int) -> bool:
        return key in self._tracks

    def pose(self, key: int) -> FloatArray:
        """In its component's own frame."""
        return self._estimator.pose(key)

    def anchor(self, key: int) -> int:
        return self.located.anchor(key)

    def is_level(self, key: int) -> bool:
        return self._estimator.is_level(key)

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

    def _sessions(self) -> dict[str, list[int]]:
        return dict(list(self._robots.sessions(self._tracks.driven()).items())[:_MOST_ROBOTS])

    def _keyframe_of(self, sessions: list[int]) -> Keyframe | None:
        """One robot's latest."""
        given, name = self._keyframe, self._robots.name
        if given and name(given.key >> TRACK_SHIFT) == name(sessions[0]):
            return given
        return self._reckoned(sessions[-1:])

    def _reckoned(self, tracks: Container[int]) -> Keyframe | None:
        """The newest pose by odometry alone, from its track's start if the source gave one."""
        keyframe = self._tracks.newest(tracks)
        start = self._given.get(self._tracks.first(keyframe.key)) if keyframe else None
        if keyframe and start and start.parent is None:
            odom_T_body = poses.compose(start.pose, np.array(keyframe.odom_T_body))
            return keyframe._replace(odom_T_body=odom_T_body)
        return keyframe

    def _correct(self, placement: Placement) -> None:
        """At the source's latest keyframe. Factors alone name none, so they are dead-reckoned."""
        tracks = {key >> TRACK_SHIFT for key in self._tracks.tips()} - self._robots.ended
        if keyframe := self._keyframe or self._reckoned(tracks):
            self.correction = self._correction(keyframe, placement)
        elif not self._tracks:
            self.correction = None
        placement, robots, self.corrections = self._placement or placement, self._sessions(), {}
        for robot, sessions in robots.items() if len(robots) > 1 else ():
            if (keyframe := self._keyframe_of(sessions)) is self._keyframe and self.correction:
                self.corrections[robot] = self.correction
            elif keyframe:
                self.corrections[robot] = _corrected(keyframe, placement.pose(keyframe.key))
        reference = self.located.reference
        self.local_T_map = None if reference is None else poses.inverse(placement.offset(reference))

    def _correction(self, keyframe: Keyframe, placement: Placement) -> Correction:
        last = self.correction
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
        return _corrected(keyframe, map_T_body)


def _corrected(keyframe: Keyframe, map_T_body: FloatArray) -> Correction:
    map_T_odom = poses.compose(map_T_body, poses.inverse(np.array(keyframe.odom_T_body, float)))
    return Correction(keyframe.key, map_T_body, map_T_odom, keyframe.stamp, keyframe.frame)


def _followed_by(earlier: Evidence, later: Evidence) -> Evidence:
    """Two changes as one."""
    stays = earlier.added[~np.isin(earlier.added["id"], later.retracted)]
    retracted = np.concatenate([earlier.retracted, later.retracted])
    return later._replace(added=concatenated([stays, later.added]), retracted=retracted)
