"""The back end's map at one moment. It costs the whole run only when read, on any thread."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.backend.estimator import Solved
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.edges import Edges, concatenated
from mac_ros.graph.interpolation import ALWAYS, Session, reckoned
from mac_ros.graph.keys import track_of
from mac_ros.graph.moments import MOMENT
from mac_ros.graph.placement import Start, in_map, stamps_of
from mac_ros.graph.stamps import pose_stamps, tum_stamps
from mac_ros.graph.summaries import is_summary


@dataclass(frozen=True)
class MapView:
    solved: Solved
    starts: Mapping[int, Start]
    oriented: frozenset[int]  # keys whose components absolute measurements hold together
    reference: int | None  # the key that puts the map on the earth
    robots: Mapping[str, list[int]]  # each one's tracks
    robot: str  # the one that reported last
    odometry: Mapping[int, tuple[int, FloatArray]]  # by track: a key, and odom_T_key
    moments: np.ndarray = field(default_factory=lambda: np.zeros(0, MOMENT))  # as in Tracks

    @cached_property
    def edges(self) -> Edges:
        """The odometry and the retained closures."""
        return self.solved.edges()

    @cached_property
    def trajectory(self) -> Trajectory:
        edges = self.edges
        if len(self.solved.graph.odometry.starts) > 1:  # a dropped closure may join the pieces
            evidence = self.solved.evidence()
            edges = concatenated([edges, evidence[~is_absolute(evidence)]])
        return in_map(
            self.solved.trajectory(), edges, self.starts, self.oriented, self.solved.level
        )

    def path(self, robot: str | None = None) -> tuple[IndexArray, FloatArray]:
        """Stamps and poses, in key order."""
        keys = self.trajectory.keys
        rows = slice(None) if robot is None else np.isin(track_of(keys), self.robots.get(robot, []))
        return self._stamps[rows], self.trajectory.poses[rows]

    def times(self) -> IndexArray | None:
        """Like the path's stamps, with a guess for each pose that has none."""
        return tum_stamps(self.edges, self.trajectory.keys, stamps_of(self.starts))

    def local_T_map(self) -> FloatArray | None:
        """The map in the frame of the absolute measurements."""
        if self.reference is None:
            return None
        key = np.array([self.reference], np.uint64)
        local, placed = self.solved.trajectory().at(key)[0], self.trajectory.at(key)[0]
        return poses.compose(local, poses.inverse(placed))

    def poses_at(self, robot: str, stamps: IndexArray, odom_T_body: FloatArray) -> FloatArray:
        """As Session.at. The latest session that had begun by then answers."""
        result = np.full((len(stamps), 7), np.nan)
        for track in self.robots.get(robot, ()):
            if session := self._sessions.get(track):
                begun = stamps >= session.begins
                result[begun] = session.at(stamps[begun], odom_T_body[begun])
        return result

    @cached_property
    def _stamps(self) -> IndexArray:
        return pose_stamps(self.edges, self.trajectory.keys, stamps_of(self.starts))

    @cached_property
    def _sessions(self) -> dict[int, Session]:
        keys, sessions = self.trajectory.keys, {}
        if (times := self.times()) is None:
            return {}
        steps = self.edges[~(self.edges["closure"] | is_summary(self.edges["id"]))]
        moments = self.moments[np.isin(self.moments["key"], keys)]
        settled, spans = keys.searchsorted(moments["key"]), np.tile(ALWAYS, (len(keys), 1))
        times[settled] = moments["stamp"]
        spans[settled] = np.column_stack([moments["since"], moments["until"]])
        for track in (track for tracks in self.robots.values() for track in tracks):
            rows = np.flatnonzero(track_of(keys) == track)
            odom_T_body = np.full((len(rows), 7), np.nan)
            if track in self.odometry:
                odom_T_body = reckoned(keys[rows], steps, *self.odometry[track])
            own = track_of(moments["key"]) == track
            odom_T_body[rows.searchsorted(settled[own])] = moments["odom"][own]
            order = times[rows].argsort(kind="stable")
            rows, odom_T_body = rows[order], odom_T_body[order]
            placed = self.trajectory.poses[rows]
            sessions[track] = Session(times[rows], placed, odom_T_body, spans[rows])
        return sessions
