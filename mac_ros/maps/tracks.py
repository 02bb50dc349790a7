"""The edges that a back end holds, indexed so that following the newest pose costs what changed."""

import struct
from bisect import bisect_left, insort
from collections.abc import Collection, Container, Iterable

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.geometry import poses
from mac_ros.geometry.groups import SE3
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.graph.moments import MOMENT
from mac_ros.sources.source import Keyframe

_EDGE = struct.Struct("<QQ?q7d")  # lower key, higher key, closure, stamp, lower_T_higher


class Tracks:
    def __init__(self) -> None:
        self._edges: dict[int, bytes] = {}  # by id
        self._odometry: dict[int, tuple[int, ...]] = {}  # the ids at each key
        self._keys: dict[int, list[int]] = {}  # ascending, by track
        self._reckoned: dict[int, tuple[int, FloatArray]] = {}  # by track: a key, and odom_T_key
        self.note_moments(None)

    def note_moments(self, moments: np.ndarray | None) -> None:
        """The edges among these poses are no measured steps, so they cannot be reckoned along."""
        self.moments = np.zeros(0, MOMENT) if moments is None else moments
        self._moment_of = {key: row for row, key in enumerate(self.moments["key"].tolist())}
        self._settled_tracks = {key >> TRACK_SHIFT for key in self._moment_of}

    def __contains__(self, key: object) -> bool:
        return key in self._odometry

    def __bool__(self) -> bool:
        return bool(self._odometry)

    @property
    def ids(self) -> Collection[int]:
        return self._edges.keys()

    def ends(self, ids: Iterable[int]) -> set[int]:
        return {key for edge_id in ids for key in _EDGE.unpack(self._edges[edge_id])[:2]}

    def tips(self) -> list[int]:
        """The highest key of each track."""
        return [keys[-1] for keys in self._keys.values()]

    def driven(self) -> list[int]:
        """The tracks that end in a step along themselves, which those of landmarks do not."""
        steps = filter(None, map(self._step_to, self.tips()))
        tracks = {a >> TRACK_SHIFT for a, b, *_ in steps if a >> TRACK_SHIFT == b >> TRACK_SHIFT}
        return [track for track in self._keys if track in tracks or track in self._settled_tracks]

    def lowest(self) -> int | None:
        return self._keys[min(self._keys)][0] if self._keys else None

    def first(self, key: int) -> int:
        """The lowest key on this one's track."""
        return self._keys[key >> TRACK_SHIFT][0]

    def before(self, key: int) -> int | None:
        keys = self._keys.get(key >> TRACK_SHIFT, [])
        row = bisect_left(keys, key)
        return keys[row - 1] if row else None

    def remove(self, ids: Iterable[int]) -> None:
        for edge_id in ids:
            *ends, closure = _EDGE.unpack(self._edges.pop(edge_id))[:3]
            for key in () if closure else ends:
                self._odometry[key] = tuple(n for n in self._odometry[key] if n != edge_id)
                if not self._odometry[key]:
                    keys = self._keys[key >> TRACK_SHIFT]
                    del self._odometry[key], keys[bisect_left(keys, key)]
                    if not keys:
                        del self._keys[key >> TRACK_SHIFT]

    def add(self, edges: Edges) -> tuple[set[int], bool]:
        """Gives the new keys, and whether all edges were odometry that lengthens a track."""
        source, target, pose = edges["source"], edges["target"], edges["pose"]
        pose = np.where((source > target)[:, None], poses.inverse(pose), pose)
        low, high = np.minimum(source, target), np.maximum(source, target)
        columns = edges["id"], low, high, edges["closure"], edges["stamp"], pose
        new, lengthened = set(), not edges["closure"].any()
        for edge_id, *ends, closure, stamp, motion in zip(
            *(column.tolist() for column in columns), strict=True
        ):
            self._edges[edge_id] = _EDGE.pack(*ends, closure, stamp, *motion)
            if closure:
                continue
            track = ends[1] >> TRACK_SHIFT
            if ends[0] >> TRACK_SHIFT != track or ends[1] <= self._keys.get(track, [-1])[-1]:
                lengthened = False
                if ends[1] <= self._reckoned.get(track, [-1])[0] and not self._step_to(ends[1]):
                    del self._reckoned[track]  # it fills a gap that was taken for no motion
            for key in ends:
                if key not in self._odometry:
                    insort(self._keys.setdefault(key >> TRACK_SHIFT, []), key)
                    new.add(key)
                self._odometry[key] = (*self._odometry.get(key, ()), edge_id)
        return new, lengthened

    def newest(self, tracks: Container[int]) -> Keyframe | None:
        """The last pose of the track that reported last, among these.

        Its odometry frame is taken to start at the track's first pose.
        """
        tips = [keys[-1] for track, keys in self._keys.items() if track in tracks]
        dated = [(step[3] if (step := self._step_to(key)) else 0, key) for key in tips]
        if not dated:
            return None
        stamp, key = max(dated)
        return Keyframe(key, self._reckon(key), stamp, "")

    def _step_to(self, key: int) -> tuple | None:
        """The odometry that leads to a key, from the nearest lower one."""
        steps = (_EDGE.unpack(self._edges[edge_id]) for edge_id in self._odometry.get(key, ()))
        return max((step for step in steps if step[1] == key), key=lambda s: s[0], default=None)

    def _reckon(self, key: int) -> FloatArray:
        """Chain the odometry back to where it was last reckoned, or else to its beginning."""
        known, odom_T_known = self._reckoned.get(key >> TRACK_SHIFT, (-1, poses.IDENTITY))
        motions, link = [], key
        while link != known:
            if link in self._moment_of:
                odom_T_known = self.moments["odom"][self._moment_of[link]]
                break
            if step := self._step_to(link):
                motions.append(step[4:])
            if (earlier := step[0] if step else self.before(link)) is None:
                odom_T_known = poses.IDENTITY
                break
            link = earlier
        chain = SE3.from_rows(np.array([odom_T_known, *reversed(motions)]))
        odom_T_key = SE3.to_rows(SE3.accumulated(np.eye(4), chain)[-1:])[0]
        self._reckoned[key >> TRACK_SHIFT] = key, odom_T_key
        return odom_T_key
