"""Plain odometry: a continuous stream made into keyframes, and closures that name two times."""

import json
import math
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from mac_ros.arrays import FloatArray, KeyArray
from mac_ros.errors import InputError
from mac_ros.geometry import poses
from mac_ros.geometry.groups import OFF_PLANE, PLANE
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.checks import ROUGH_FLOOR, check_factors
from mac_ros.graph.covariances import HUGE_VARIANCE, carried
from mac_ros.graph.edges import Edges, concatenated, index_poses
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.graph.placement import Start
from mac_ros.graph.spanning import chain_poses
from mac_ros.sources import fields
from mac_ros.sources.fields import SECOND, MakeMessage, Message, Pose
from mac_ros.sources.history import History
from mac_ros.sources.native import ODOMETRY, NativeSource, encode_factors
from mac_ros.sources.pace import Observation, tilt_of
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.source import Factor, Journal, Keyframe, Source, Topic, records_of, tilt_factor
from mac_ros.sources.stream import JUMPED_BACK, LOST_VARIANCE, MISDATED, STALE, Follower, Step
from mac_ros.sources.timed_closures import TimedClosures

_LAST_SESSION = 0xFFFF
_MISSED_HEAD = 5 * SECOND  # of a bag, which may have been played before we listened
_NAMED = 10_000  # closures whose times are remembered as they were sent
_LEVEL = 0.25  # metres by which a height with no stated variance may wander
_UNUSABLE_STEPS = "step_covariance is set, but the steps' are unusable: the default sigmas apply"


class OdometrySource(Source):
    """Keys count the keyframes; their top 16 bits count the breaks, each a new session."""

    install = NativeSource.install

    def __init__(self, settings: SourceSettings) -> None:
        super().__init__(settings)
        self._follower = Follower(settings.odometry_jump, self._warn)
        self._history = History(self._records)
        self._closures = TimedClosures(self._history, self._records, self._refuse, settings)
        self._covariance: FloatArray = np.zeros((6, 6))  # of the motion since the last keyframe
        self._previous: Pose = poses.IDENTITY.tolist()
        self._floor: float | None = None  # the height of the first message
        self._keyframe_due = False  # however little the robot has moved
        self._break_due = self._moving = False  # the latter: the stream has gone on in this run
        self._frames: dict[int, Sequence[str]] = {}  # of closures, by row until the next drain
        self._frames_by_id: dict[int, tuple[int, Sequence[str]]] = {}  # with its journal's number
        self._named = 0  # the last of those numbers

    def topics(self) -> list[Topic]:
        return [
            Topic(self.settings.odometry_topic or "odom", ODOMETRY, "odometry", reliable=False),
            Topic(self.settings.loop_closure_topic or "loop_closures", ODOMETRY, "loop_closure"),
        ]

    @property
    def pending(self) -> int:
        return len(self._closures)

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "follower": self._follower.state(),
            "covariance": self._covariance.tolist(),
            "floor": self._floor,
            "thinned_to": self._history.thinned_to,
            "rebuilt": self._history.rebuilt,
            "break_due": self._break_due,
        }

    def restore(self, state: dict[str, Any], held: Edges, journal: Journal | None = None) -> None:
        odometry = held[~held["closure"]]
        newest = state["keyframe"][0] if "keyframe" in state else -1
        if "follower" not in state or (len(odometry) and int(odometry["target"].max()) > newest):
            self._records.update(dict.fromkeys(journal or ()))  # it is not these edges' journal
            self._records.pop(("datum", 0), None)
            super().restore({}, held, {("datum", 0): (journal or {}).get(("datum", 0))})
            self._rebuild(state, odometry)
            return
        super().restore(state, held, journal)
        self._follower.restore(state["follower"])
        self._history.restore(
            records_of(journal, "sample"), state["thinned_to"], state.get("rebuilt", 0)
        )
        self._closures.restore(records_of(journal, "closure"))
        for number, record in sorted(records_of(journal, "name").items()):
            edge_id, frames = json.loads(record)
            self._frames_by_id[edge_id], self._named = (number, frames), number
        self._break_due = state.get("break_due", False)
        self._covariance, self._floor = np.array(state["covariance"]), state["floor"]
        if self.latest_keyframe:
            self._previous = self._follower.pace.last.pose
            self._await_pose(
                held[held["closure"] & ~is_absolute(held)][["source", "target"]].tolist()
            )

    def whereabouts(self) -> tuple[int, FloatArray] | None:
        if not (self._moving and (last := self.latest_keyframe)):
            return None
        return last.key, poses.between(np.array(last.odom_T_body), np.array(self._previous))

    def break_off(self) -> bool:
        self._break_due, self._moving = True, False
        return True

    def drop_session(self, track: int) -> None:
        self._history.drop_session(track)
        if self.latest_keyframe and self.latest_keyframe.key >> TRACK_SHIFT == track:
            self._keyframe_due = False
            self.break_off()

    def fix_map(self) -> None:
        self._history.fixed = len(self._history.stamps)
        self.break_off()

    def forget(self, steps: Edges) -> None:
        if len(steps):
            self._history.forget(int(steps["target"].max()))

    def keep_only(self, keys: KeyArray, horizons: Mapping[int, int]) -> None:
        self._history.keep_only(keys, horizons)

    def moments(self, keys: KeyArray) -> np.ndarray:
        return self._history.moments(keys)

    def key_named(self, name: str) -> int:
        time = self._closures.read_time(name)
        if not time:
            raise InputError(f"{name[:40]!r} is no stamp, in seconds or in nanoseconds")
        history, (stamp, slack) = self._history, time
        located = history.locate(history.snapped(stamp, slack), history.reached or 0)
        if not located:
            raise InputError("there has been no odometry at that time")
        return located[0]

    def finish(self) -> None:
        super().finish()
        self._go_on(self._follower.finish())

    def echo(self, added: Edges, make: MakeMessage) -> list[tuple[Topic, Message]]:
        [topic], closures = self.echo_topics(), added[added["closure"]]
        return [(topic, message) for message in encode_factors(closures, make, self._name)]

    def names(self, edge_id: int, source: int, target: int) -> tuple[str, str]:
        if edge_id not in self._frames_by_id:
            return self._name(source), self._name(target)
        _, (first, second) = self._frames_by_id[edge_id]
        return first, second

    def _name(self, key: int) -> str:
        return fields.stamp_text(self._history.stamp_of(key))

    def _resume(self, held: Edges) -> None:
        """The history has all that fixes need."""

    def _follow(self, added: list[Edges]) -> None:
        if self._gps.topic_names:
            self._gps.follow(concatenated(added), lambda _: 0)  # all sessions are one robot's
        if not self._follower.doubts_clock:
            self._gps.match(self._history)

    def _changes(self, edges: Edges, rows: list[int]) -> dict[int, tuple[Edges, KeyArray]]:
        frames, self._frames, by_id = self._frames, {}, self._frames_by_id
        ids = zip(edges["id"].tolist(), rows, strict=True)
        for edge_id, row in ids:
            if row in frames and edge_id not in by_id:
                self._named += 1
                by_id[edge_id] = self._named, frames[row]
                self._records["name", self._named] = json.dumps([edge_id, frames[row]]).encode()
        for edge_id in list(islice(by_id, max(len(by_id) - _NAMED, 0))):
            self._records["name", by_id.pop(edge_id)[0]] = None
        return super()._changes(edges, rows)

    def _read(self, topic: Topic, message: Message) -> None:
        if topic.role == "odometry":
            self._go_on(self._read_odometry(message))
        else:
            self._closures.take(message)
            self._go_on([])

    def _read_odometry(self, message: Message) -> list[Step]:
        follower, history = self._follower, self._history
        covariance = np.array(message.pose.covariance, float).tolist()
        pose = fields.unit_pose(fields.read_pose(message.pose.pose))
        known = pose is not None and covariance[0] != LOST_VARIANCE
        sample = Observation(
            fields.read_stamp(message.header.stamp),
            self._levelled(pose, covariance[::7]) if pose and known else [],
            message.header.frame_id,
            message.child_frame_id,
            covariance[0],
            covariance if self.settings.step_covariance else (),
        )
        if history.repeats(sample.stamp, sample.pose or None):
            follower.forget_branches()
            self._warn(STALE)
            return []
        if not known or follower.signals_loss(sample):
            follower.lose(sample)
            return []
        early = len(history.stamps) > 1 and 0 < history.stamps[0] - sample.stamp <= _MISSED_HEAD
        return follower.take(sample, patient=early)

    def _levelled(self, pose: Pose, variances: list[float]) -> list[float]:
        """Without the bumps of a floor, if the graph is 2D or they are marked as not measured."""
        if self._floor is None:
            self._floor = pose[2]
        off_plane = variances[2:5]
        marked = (
            max(off_plane) >= HUGE_VARIANCE > min(variances[0], variances[5])
            and all(variance == 0 or variance >= HUGE_VARIANCE for variance in off_plane)
            and tilt_of(pose) <= ROUGH_FLOOR
            and (off_plane[0] > 0 or abs(pose[2] - self._floor) <= _LEVEL)
        )
        if not {"2d": True, "3d": False, "auto": marked}[self.settings.dimension]:
            return list(map(float, pose))
        if pose[3] or pose[4]:
            pose = poses.from_planar(poses.to_planar(np.array(pose)))
        return list(map(float, (*pose[:2], self._floor, *pose[3:])))

    def _go_on(self, steps: list[Step]) -> None:
        for step in steps:
            sample, last = step.sample, self.latest_keyframe
            if self._break_due and not step.broke:
                step = Step(sample, "on request", sample.pose)
            if last is None or step.broke:
                last = self._start_session(step, last)
            else:
                last = self._advance(step, last)
            if not self._moving:
                self.first_pose = last.key
            self._break_due, self._moving = False, True
            self.latest_keyframe, self._previous = last, sample.pose
            self._history.append(sample.stamp, sample.pose, last.key)
        if not self._follower.doubts_clock:
            for closure, frames in self._closures.due():
                self._frames[len(self._factors)] = frames
                self._add(closure)
                self._await_pose([closure[:2]])
            if self._keyframe_due and (last := self.latest_keyframe):
                self._step_in_place(last)
            self._gps.match(self._history)

    def _await_pose(self, closures: list[tuple[int, ...]]) -> None:
        """A pose exists once odometry mentions it, so a robot that stands needs a first step."""
        if (last := self.latest_keyframe) and last.key % (1 << TRACK_SHIFT) == 0:
            self._keyframe_due |= any(last.key in ends for ends in closures)

    def _step_in_place(self, last: Keyframe) -> None:
        if (sample := self._follower.pace.last).stamp > last.stamp:
            self.latest_keyframe = self._keyframe_at(Step(sample), last)
            self._history.promote(self.latest_keyframe.key)

    def _start_session(self, step: Step, last: Keyframe | None) -> Keyframe:
        sample, self._covariance, self._keyframe_due = step.sample, np.zeros((6, 6)), False
        if last is None or step.broke == MISDATED:
            self._history.clear()
            start = Start(0, sample.stamp, np.array(sample.pose))
        elif last.key >> TRACK_SHIFT == _LAST_SESSION:
            self._warn(f"no keys are left after {_LAST_SESSION} breaks: reset the node")
            start = Start(last.key + 1, sample.stamp, _guess(last, step), last.key)
        else:
            key = (last.key >> TRACK_SHIFT) + 1 << TRACK_SHIFT
            start = Start(key, sample.stamp, _guess(last, step), last.key)
        if step.broke == JUMPED_BACK:
            self._closures.refuse_beyond(self._history.stamps[-1])
            self._gps.forget_waiting()
        self._begin(start)
        return Keyframe(start.key, sample.pose, sample.stamp, sample.frame)

    def _advance(self, step: Step, last: Keyframe) -> Keyframe:
        """Make the sample a keyframe if it is far enough from the last; return the latest one."""
        sample, settings = step.sample, self.settings
        a, b = last.odom_T_body, sample.pose
        if settings.step_covariance:
            b_T_previous = poses.between(np.array(b), np.array(self._previous))
            own = carried(np.reshape(sample.covariance, (6, 6)), poses.IDENTITY, settings)
            with np.errstate(all="ignore"):
                self._covariance = carried(self._covariance, b_T_previous, settings)
                self._covariance += step.strides * own
        metres = math.dist(a[:3], b[:3])
        cosine = abs(sum(p * q for p, q in zip(a[3:], b[3:], strict=True)))
        if (
            metres < settings.keyframe_distance - 1e-9
            and 2 * math.acos(min(cosine, 1.0)) < settings.keyframe_angle - 1e-9
        ):
            return last
        return self._keyframe_at(step, last)

    def _keyframe_at(self, step: Step, last: Keyframe) -> Keyframe:
        sample, settings = step.sample, self.settings
        a, b = last.odom_T_body, sample.pose
        motion, metres = poses.between(np.array(a), np.array(b)), math.dist(a[:3], b[:3])
        self._keyframe_due = False
        noise, self._covariance = self._covariance, np.zeros((6, 6))
        if noise.any() and check_factors([0], [1], motion, noise, False, 0, settings)[1]:
            self._warn(_UNUSABLE_STEPS)  # a refusal would cut the track
            noise = np.zeros((6, 6))
        keyframes = min(step.strides, metres / max(settings.keyframe_distance, 1e-9))
        if keyframes >= 2 and not noise[PLANE, PLANE].any():  # so many were lost with messages
            noise[PLANE, PLANE] = keyframes * settings.default_variances[PLANE]
            if np.abs(motion[2:5]).max() > 1e-6:
                noise[OFF_PLANE, OFF_PLANE] = keyframes * settings.default_variances[OFF_PLANE]
        self._add(Factor(last.key, last.key + 1, motion, noise.ravel(), False, sample.stamp))
        if settings.gravity_aligned:
            if last.key % (1 << TRACK_SHIFT) == 0:  # only now is it a pose of the graph
                self._add(tilt_factor(last.key, a, stamp=last.stamp))
            self._add(tilt_factor(last.key + 1, b, stamp=sample.stamp))
        return Keyframe(last.key + 1, b, sample.stamp, sample.frame)

    def _rebuild(self, state: dict[str, Any], odometry: Edges) -> None:
        """From a store with no journal: the keyframes alone, and a map that began at the origin."""
        keys, i, j = index_poses(odometry)
        if not len(keys):
            return
        last = Keyframe(*state["keyframe"]) if "keyframe" in state else None
        placed, known = np.tile(poses.IDENTITY, (len(keys), 1)), np.zeros(len(keys), bool)
        if last and last.key == int(keys[-1]):
            placed[-1], known[-1] = last.odom_T_body, True
        placed = chain_poses(placed, known, i, j, odometry["pose"])
        stamps = dict([*state.get("starts", []), *odometry[["target", "stamp"]].tolist()])
        parent = None
        for key, pose in zip(keys.tolist(), placed.tolist(), strict=True):
            stamp = stamps.get(key) or stamps.get(key + 1, 1) - 1
            if parent is None or key >> TRACK_SHIFT != parent >> TRACK_SHIFT:
                self._begin(Start(key, stamp, poses.IDENTITY, parent))
            self._history.append(stamp, pose, key)
            parent = key
        self._history.rebuilt = len(keys)
        self.latest_keyframe = Keyframe(key, pose, stamp, last.frame if last else "")
        self._previous, tracking = pose, bool(known[-1] and state.get("tracking"))
        self._follower.resume_at(
            Observation(stamp, pose, self.latest_keyframe.frame, None), not tracking
        )


def _guess(last: Keyframe, step: Step) -> FloatArray:
    return poses.between(np.array(last.odom_T_body), np.array(step.old_T_body))
