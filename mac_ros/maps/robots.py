"""Which tracks of a graph are sessions of one robot, and where their odometry frames lie."""

from collections.abc import Iterable

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.graph.keys import TRACK_SHIFT, format_key
from mac_ros.graph.placement import Start
from mac_ros.maps.tracks import Tracks
from mac_ros.sources.source import Keyframe


class Robots:
    def __init__(self) -> None:
        self.odometry: dict[int, tuple[int, FloatArray]] = {}  # by track: a key, and odom_T_key
        self._follows: dict[int, int] = {}  # by track: the session before it

    @property
    def ended(self) -> set[int]:
        """The tracks that another session has followed."""
        return set(self._follows.values())

    def note(self, starts: Iterable[Start], keyframe: Keyframe | None, tracks: Tracks) -> None:
        """A start that hangs on the map's first pose is a guess, and may be another robot's.

        It is one if the track had a place of its own before, or if the source names no keyframes.
        """
        for start in starts:
            track, parent = start.key >> TRACK_SHIFT, start.parent
            if parent is None:
                self.odometry.setdefault(track, (start.key, start.pose))
            elif parent >> TRACK_SHIFT < track:
                guess = parent in tracks and parent == tracks.lowest()
                if not (guess and (track in self.odometry or not keyframe)):
                    self._follows.setdefault(track, parent >> TRACK_SHIFT)
        if keyframe:
            pose = np.array(keyframe.odom_T_body, float)
            self.odometry[keyframe.key >> TRACK_SHIFT] = keyframe.key, pose

    def name(self, track: int) -> str:
        """After the robot's first track: the letter of its symbols, or else its number."""
        while track in self._follows:
            track = self._follows[track]
        text = format_key(track << TRACK_SHIFT)
        return text[0] if text[0].isalpha() else str(track)

    def sessions(self, tracks: Iterable[int]) -> dict[str, list[int]]:
        """Each robot's tracks, the latest last."""
        robots: dict[str, list[int]] = {}
        for track in sorted(tracks):
            robots.setdefault(self.name(track), []).append(track)
        return robots
