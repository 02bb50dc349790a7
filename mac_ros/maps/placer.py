"""Move the robot to where its operator says that it is."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.errors import InputError
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.covariances import carried
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.maps.initial_pose import NOTE, InitialPose, completed, first_of, pose_in, start_for
from mac_ros.maps.localization import Localization
from mac_ros.online.node_sparsifier import NodeSparsifier
from mac_ros.online.overruling import Answer
from mac_ros.online.sketch import Sketch
from mac_ros.sources.source import Source

WAITS = "the initial pose waits for odometry, since there has been none to place yet"
_THE_MAP = "this session is the map itself, which a guess does not move"


class _Request(NamedTuple):
    guess: InitialPose
    whereabouts: tuple[int, FloatArray] | None  # when it came; None for the first odometry after


class Placer:
    """A guess becomes the start of the robot's session, and the test of its first matches.

    `lock` guards the source. It is not held while the whole graph is read.
    """

    def __init__(
        self,
        sparsifier: NodeSparsifier,
        source: Source,
        lock: AbstractContextManager[Any],
        localization: Localization | None,
    ) -> None:
        self._sparsifier, self._source, self._lock = sparsifier, source, lock
        self._localization = localization
        self._request: _Request | None = None
        self._saved_root: int | None = None
        self.note_saved()
        saved = localization.initial_pose if localization else sparsifier.noted(NOTE)
        if saved:
            self._wait(InitialPose.from_json(saved))

    def note_saved(self) -> None:
        """A guess never moves the map that is held now."""
        odometry = self._sparsifier.published.measurements.odometry
        self._saved_root = min((int(odometry.keys[row]) for row in odometry.starts), default=None)

    @property
    def waits(self) -> bool:
        return self._request is not None and self._source.whereabouts() is None

    @property
    def due(self) -> bool:
        return self._request is not None and not self.waits

    def take(self, guess: InitialPose) -> None:
        """Call it holding the lock, once the source has all odometry that came before."""
        whereabouts = self._source.whereabouts()
        if whereabouts:
            self._request = _Request(guess, whereabouts)
        else:
            self._wait(guess)

    def place(self, cycle: Callable[[], None]) -> tuple[InitialPose, Answer] | None:
        """When it is due. The guess may have to wait again, for a new session."""
        with self._lock:
            request, self._request = self._request, None
            if request is None:
                return None
            self._sparsifier.note(NOTE, None)
            key, key_T_body = request.whereabouts or (self._source.first_pose, poses.IDENTITY)
            assert key is not None
            key = self._own(key)
        try:
            answer = self._place(request, key, key_T_body, cycle)
        except InputError as error:
            answer = Answer(False, str(error))
        return request.guess, answer

    def _place(
        self, request: _Request, key: int, key_T_body: FloatArray, cycle: Callable[[], None]
    ) -> Answer:
        guess = request.guess
        if not request.whereabouts:  # a match may have come with the first odometry
            self._test_matches(guess, key, key_T_body)
        cycle()
        sketch = self._sparsifier.sketch()
        trajectory = sketch.trajectory()
        first = first_of(sketch, trajectory, key)
        joined = first >> TRACK_SHIFT != key >> TRACK_SHIFT
        if request.whereabouts:
            tied = joined or first == self._saved_root
            if tied and self._break_off(guess, trajectory, key, key_T_body):
                return Answer(True, "a new session begins there with the next odometry")
            if self._test_matches(guess, key, key_T_body) and joined:
                cycle()
                sketch = self._sparsifier.sketch()
                trajectory = sketch.trajectory()
                first = first_of(sketch, trajectory, key)
        if first >> TRACK_SHIFT != key >> TRACK_SHIFT:
            raise InputError("closures already place this session, and do not contradict the guess")
        self._start_session(guess, sketch, trajectory, first, key, key_T_body)
        x, y, yaw = poses.to_planar(guess.map_T_body)
        return Answer(True, f"placed the robot at x {x:.2f} m, y {y:.2f} m, yaw {yaw:.2f} rad")

    def _wait(self, guess: InitialPose) -> None:
        self._source.break_off()
        self._request = _Request(guess, None)
        self._sparsifier.note(NOTE, guess.as_json())

    def _break_off(
        self, guess: InitialPose, trajectory: Trajectory, key: int, key_T_body: FloatArray
    ) -> bool:
        """Have the guess wait for a new session, if the source can begin one."""
        with self._lock:
            present = self._source.whereabouts()
            if not (present and self._source.break_off()):
                return False
            then, since = pose_in(trajectory, key), pose_in(trajectory, self._own(present[0]))
            if then is not None and since is not None:  # the robot has driven on meanwhile
                then, since = poses.compose(then, key_T_body), poses.compose(since, present[1])
                map_T_then = completed(guess.map_T_body, then)
                moved = poses.compose(map_T_then, poses.between(then, since))
                guess = guess._replace(map_T_body=moved)
            self._wait(self._request.guess if self._request else guess)
        return True

    def _test_matches(self, guess: InitialPose, key: int, key_T_body: FloatArray) -> bool:
        """Gives whether the sparsifier will do that. It takes a covariance, and an older map."""
        sparsifier = self._sparsifier
        sparsifier.forget_guess()
        nodes = sparsifier.sketch().nodes
        if not (guess.covariance.any() and len(nodes.keys)):
            return False
        map_T_key = poses.compose(guess.map_T_body, poses.inverse(key_T_body))
        covariance = carried(guess.in_body_frame(), key_T_body, sparsifier.settings)
        if not sparsifier.place(key, poses.between(nodes.poses[0], map_T_key), covariance).done:
            return False
        if self._localization:
            with self._lock:
                self._localization.unsettle(sparsifier)
        return True

    def _start_session(
        self,
        guess: InitialPose,
        sketch: Sketch,
        trajectory: Trajectory,
        first: int,
        key: int,
        key_T_body: FloatArray,
    ) -> None:
        keyframe = self._source.latest_keyframe
        is_root = not (trajectory.keys < np.uint64(first)).any()
        if first == self._saved_root or (is_root and not keyframe):
            raise InputError(_THE_MAP)
        map_T_first, map_T_key = pose_in(trajectory, first), pose_in(trajectory, key)
        if map_T_first is None or map_T_key is None:  # it has not made a step yet
            map_T_first = map_T_key = np.array(keyframe.odom_T_body if keyframe else poses.IDENTITY)
        present = poses.compose(map_T_key, key_T_body)
        map_T_body = completed(guess.map_T_body, present)
        first_T_body = poses.between(map_T_first, present)
        with self._lock:
            self._source.place(
                start_for(map_T_body, first, first_T_body, trajectory, sketch.starts)
            )

    def _own(self, key: int) -> int:
        return self._localization.key(key) if self._localization else key
