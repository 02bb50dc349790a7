"""What every source does: take a stack's messages one by one, give edges in bulk."""

import json
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.geometry import poses
from mac_ros.geometry.geodesy import Datum
from mac_ros.graph.absolute import is_tilt, tilt_edges
from mac_ros.graph.checks import Refusal, check_factors
from mac_ros.graph.covariances import HUGE_VARIANCE
from mac_ros.graph.edges import Edges, concatenated, no_edges
from mac_ros.graph.keys import EARTH, format_key, parse_key
from mac_ros.graph.placement import Start
from mac_ros.sources.fields import MakeMessage, Message, Pose
from mac_ros.sources.fixes import NAV_SAT_FIX, Fix
from mac_ros.sources.gps import Gps, MatchedFix
from mac_ros.sources.settings import SourceSettings

# A source's history, as records by kind and number. In a change, None deletes one.
Journal: TypeAlias = dict[tuple[str, int], bytes | None]
_NO_TILT = (
    "it needs a pose's key, a finite quaternion that is not zero, and variances of roll and pitch "
    f"from 0 to below {HUGE_VARIANCE:g}"
)


@dataclass(frozen=True)
class Topic:
    """A topic of a source, and what its publisher may be expected to offer."""

    name: str
    type: str  # as in "nav_msgs/msg/Odometry"
    role: str  # "odometry", "loop_closure" or "gps": the `*_topic` setting that names it
    reliable: bool = True  # False: the publisher may be best-effort
    transient_local: bool = False  # True: the publisher usually keeps its last message
    optional: bool = False  # silence here is no cause for a warning
    robot: int = 0  # where only the topic tells whose messages it carries


@dataclass(frozen=True)
class Update:
    """A change of the input graph. No id is both added and withdrawn."""

    added: Edges = field(default_factory=no_edges)
    withdrawn: KeyArray = field(default_factory=lambda: np.zeros(0, np.uint64))  # edge ids
    refusals: list[Refusal] = field(default_factory=list)
    time: int = 0  # nanoseconds on the bag's clock; 0 live
    warnings: list[str] = field(default_factory=list)  # few distinct texts, fit to log
    starts: list[Start] = field(default_factory=list)  # a later one replaces one of the same key
    journal: Journal = field(default_factory=dict)  # live only
    absolute: Edges = field(default_factory=no_edges)  # GPS fixes and tilts; never in `added`
    fixes: dict[int, Fix] = field(default_factory=dict)  # the fixes as measured, by edge id
    datum: Datum | None = None  # the origin of their frame


class Factor(NamedTuple):
    """One unchecked measurement. `noise` is the stack's own matrix, flat."""

    source: int
    target: int
    pose: Pose
    noise: FloatArray
    closure: bool
    stamp: int


class Keyframe(NamedTuple):
    """Where the robot's own odometry puts a pose of the graph."""

    key: int
    odom_T_body: Pose
    stamp: int
    frame: str  # the odometry frame's name; empty where the stack does not say

    def as_json(self) -> list[Any]:
        """Plain values from which Keyframe(*values) makes it again."""
        return [self.key, [float(part) for part in self.odom_T_body], self.stamp, self.frame]


NO_NOISE = np.zeros(36)  # stands for the default sigmas
GRAVITY = -1  # the source of a factor that is a tilt


def tilt_factor(key: int, attitude: Pose, variance: float = 0.0, stamp: int = 0) -> Factor:
    """From a pose in any frame whose z axis is up. A variance of 0 stands for the default."""
    return Factor(GRAVITY, key, attitude, np.array([variance]), True, stamp)


def records_of(journal: Journal | None, kind: str) -> dict[int, bytes]:
    return {n: record for (k, n), record in (journal or {}).items() if k == kind and record}


class Source(ABC):
    """A converter from one stack's messages to edges. Not thread-safe."""

    install: ClassVar[str]  # what to tell a user whose Python cannot import a topic's type

    def __init__(self, settings: SourceSettings) -> None:
        self.settings = settings
        self.latest_keyframe: Keyframe | None = None  # for map -> odom, where the stack tells
        self.starts: list[Start] = []  # only ever appended to
        self.first_pose: int | None = None  # where odometry began, in this run or after break_off
        self._records: Journal = {}  # since the last drain
        self._now = 0
        self._factors: list[Factor] = []
        self._arrivals: list[int] = []
        self._notes: list[tuple[int, Refusal | Start | str]] = []
        self._gps = Gps(settings, self._refuse, self._warn)
        self._finished = False
        self._drained_at = 0
        self._newest: int | None = None  # the pose that odometry has last led to in this run

    @property
    def datum(self) -> Datum | None:
        """The origin of the absolute measurements that have been drained."""
        return self._gps.datum

    @abstractmethod
    def topics(self) -> list[Topic]:
        """The topics to subscribe to."""

    def gps_topics(self) -> list[Topic]:
        """Those to subscribe to beside the stack's own."""
        return [
            Topic(name, NAV_SAT_FIX, "gps", reliable=False, optional=robot > 0, robot=robot)
            for robot, name in enumerate(self._gps.topic_names)
        ]

    def receive(self, topic: Topic, message: Message, time: int = 0) -> None:
        """Take one rclpy or rosbags message, which arrived at `time` if from a bag."""
        self._now = time
        if topic.role == "gps":
            self._gps.take(topic.robot, message, time)
            return
        before = self.latest_keyframe
        self._read(topic, message)
        if self.latest_keyframe and self.latest_keyframe is not before:
            self._newest = self.latest_keyframe.key
            if self.first_pose is None:
                self.first_pose = self._newest
        if not self.starts and (first := self.latest_keyframe):  # the map is the odometry frame
            self._begin(Start(first.key, first.stamp, np.array(first.odom_T_body, float)))

    def finish(self) -> None:
        """A bag has ended: decide what was waiting for the next message."""
        self._finished = True

    def drain(self) -> Update:
        """All that live messages have changed since the last drain."""
        updates, journal = self._updates(), dict(self._records)
        self._records.clear()
        return replace(updates[0] if updates else Update(), journal=journal)

    def drain_by_time(self) -> list[Update]:
        """The same for a bag: one update for each time of arrival."""
        updates = self._updates()
        self._records.clear()
        return updates

    def _updates(self) -> list[Update]:
        edges, rows, refusals = self._check()
        arrivals = np.array(self._arrivals, np.int64)
        # Refusals come without their rows, so they are dated by the first unsound factor.
        unsound = np.delete(arrivals, rows)
        self._notes += [(int(unsound[0]), refusal) for refusal in refusals]
        changes, notes = self._changes(edges, rows), defaultdict(list)
        self._follow([changes[time][0] for time in sorted(changes)])
        for added, _ in changes.values() if not self.latest_keyframe else ():
            steps = added[~added["closure"]][["source", "target"]]
            if len(steps):
                self._newest = max(steps[-1].tolist())
                if self.first_pose is None:
                    self.first_pose = min(steps[0].tolist())
        fixes = self._drain_fixes(changes)
        for time, note in self._notes:
            notes[time].append(note)
        self._factors, self._arrivals, self._notes = [], [], []
        nothing = Update()
        tilts = {}
        for time, (added, withdrawn) in changes.items():
            tilt = is_tilt(added)
            if tilt.any():
                changes[time], tilts[time] = (added[~tilt], withdrawn), added[tilt]
        return [
            Update(
                *changes.get(time, (nothing.added, nothing.withdrawn)),
                refusals=[note for note in notes[time] if isinstance(note, Refusal)],
                time=time,
                warnings=list(dict.fromkeys(n for n in notes[time] if isinstance(n, str))),
                starts=[note for note in notes[time] if isinstance(note, Start)],
                absolute=concatenated(
                    [*(matched.edge for matched in fixes[time]), tilts.get(time, nothing.added)]
                ),
                fixes={int(matched.edge["id"][0]): matched.fix for matched in fixes[time]},
                datum=self.datum,
            )
            for time in sorted({*changes, *notes, *fixes})
        ]

    def _follow(self, added: list[Edges]) -> None:
        """Match the waiting fixes to the odometry among these new edges, and to earlier."""
        if self._gps.topic_names:
            self._gps.follow(concatenated(added), self.sent_as)
            self._gps.match()

    def _drain_fixes(
        self, changes: dict[int, tuple[Edges, KeyArray]]
    ) -> dict[int, list[MatchedFix]]:
        """By time of arrival. Those that a new datum outdates are withdrawn in `changes`."""
        datum, fixes = self.datum, defaultdict(list)
        drained, outdated = self._gps.drain()
        for matched in drained:
            fixes[max(matched.fix.arrival, self._drained_at)].append(matched)
        if self.datum != datum:
            self._records["datum", 0] = json.dumps(self.datum).encode()
        if outdated:
            ids = np.array(outdated, np.uint64)
            added, withdrawn = changes.get(self._drained_at, (no_edges(), ids[:0]))
            changes[self._drained_at] = added, np.concatenate([withdrawn, ids])
        self._drained_at = self._now
        self._gps.check_clocks(self._finished)
        return fixes

    def sent_as(self, key: int) -> int:
        """The key as the front end knows it."""
        return key

    def names(self, edge_id: int, source: int, target: int) -> tuple[str, str]:
        """A closure's two ends, as its sender named them."""
        return format_key(self.sent_as(source)), format_key(self.sent_as(target))

    @property
    def pending(self) -> int:
        """The number of closures that wait here for their odometry."""
        return 0

    def whereabouts(self) -> tuple[int, FloatArray] | None:
        """The newest pose's key, and key_T_body. None until there has been odometry in this run."""
        return None if self._newest is None else (self._newest, poses.IDENTITY)

    def place(self, start: Start) -> None:
        """Replace the guess of where a session began."""
        self._begin(start)

    def break_off(self) -> bool:
        """Have the next odometry begin a new session. False if only the front end can do that."""
        return False

    def drop_session(self, track: int) -> None:
        """The keys with these top 16 bits have left the graph for good."""
        return

    def fix_map(self) -> None:
        """What was restored is a map that stays as it is, and that closures may name for ever."""
        return

    def forget(self, steps: Edges) -> None:
        """This odometry has left the graph for good, so what is remembered of it may go too."""
        return

    def keep_only(self, keys: KeyArray, horizons: Mapping[int, int]) -> None:
        """Up to each track's horizon, the odometry is merged, and only these keys can be named."""
        return

    def moments(self, keys: KeyArray) -> np.ndarray | None:
        """A table of MOMENTs for ascending keys, if the source has more to say than its edges."""
        return None

    def key_named(self, name: str) -> int:
        """The pose that a front end means, if it names it as it would in a closure."""
        return parse_key(name)

    def state(self) -> dict[str, Any]:
        """A few JSON values that, with the journal and the edges, let a restarted node carry on."""
        return {"keyframe": self.latest_keyframe.as_json()} if self.latest_keyframe else {}

    def restore(self, state: dict[str, Any], held: Edges, journal: Journal | None = None) -> None:
        """Before the first message: take up a saved state, and what was saved with it."""
        if "keyframe" in state:
            self.latest_keyframe = Keyframe(*state["keyframe"])
        for record in records_of(journal, "datum").values():
            self._gps.restore(Datum(*json.loads(record)))
        for _, record in sorted(records_of(journal, "start").items()):
            key, stamp, pose, parent = json.loads(record)
            self.starts.append(Start(key, stamp, np.array(pose), parent))
        self._resume(held)

    def _resume(self, held: Edges) -> None:
        """Take up the odometry that was saved, once the starts are known."""
        self._gps.follow(held, self.sent_as)

    def echo_topics(self) -> list[Topic]:
        """The outputs of irrevocable mode, named relative to the node."""
        return [Topic("admitted_loop_closures", self.topics()[-1].type, "loop_closure")]

    @abstractmethod
    def echo(self, added: Edges, make: MakeMessage) -> list[tuple[Topic, Message]]:
        """What a cycle added, odometry included, as messages for the stack's own back end.

        They hold the closures, and odometry too where the stack sends both on one topic.
        """

    @abstractmethod
    def _read(self, topic: Topic, message: Message) -> None:
        """Call _add, _refuse or _warn for what the message holds."""

    def _covariances(self, noise: FloatArray, pose: FloatArray) -> FloatArray:
        """The stack's matrices, a row each, as covariances in ROS order and the target's frame."""
        return noise

    def _add(self, factor: Factor) -> None:
        self._factors.append(factor)
        self._arrivals.append(self._now)
        if not factor.closure:
            self._gps.hear_odometry(factor.stamp)

    def _begin(self, start: Start) -> None:
        record = [start.key, start.stamp, start.pose.tolist(), start.parent]
        self._records["start", len(self.starts)] = json.dumps(record).encode()
        self.starts.append(start)
        self._notes.append((self._now, start))

    def _refuse(self, factor: str, cause: str) -> None:
        self._notes.append((self._now, Refusal(factor, cause)))

    def _warn(self, text: str) -> None:
        self._notes.append((self._now, text))

    def _check(self) -> tuple[Edges, list[int], list[Refusal]]:
        """The edges of the sound factors, their positions among all, and the refusals."""
        gravity = np.array([factor.source == GRAVITY for factor in self._factors], bool)
        edges, rows, refusals = self._check_motions(np.flatnonzero(~gravity).tolist())
        if not gravity.any():
            return edges, rows, refusals
        tilts, their_rows, unsound = self._check_tilts(np.flatnonzero(gravity))
        order = np.argsort(rows + their_rows)
        return concatenated([edges, tilts])[order], sorted(rows + their_rows), refusals + unsound

    def _check_tilts(self, rows: IndexArray) -> tuple[Edges, list[int], list[Refusal]]:
        _, key, pose, noise, _, stamp = zip(*(self._factors[row] for row in rows), strict=True)
        keys, attitude, variance = np.array(key, np.uint64), np.array(pose, float), np.ravel(noise)
        with np.errstate(all="ignore"):
            attitude[:, 3:] /= np.linalg.norm(attitude[:, 3:], axis=1, keepdims=True)
            up = poses.up_in(attitude)
        sound = np.abs(np.linalg.norm(attitude[:, 3:], axis=1) - 1) < 1e-6
        sound &= (variance >= 0) & (variance < HUGE_VARIANCE) & (keys != np.uint64(EARTH))
        variance[variance == 0] = self.settings.default_sigma_gravity**2
        edges = tilt_edges(keys[sound], up[sound], variance[sound], np.array(stamp)[sound])
        refusals = [Refusal(f"gravity at {format_key(key)}", _NO_TILT) for key in keys[~sound]]
        return edges, rows[sound].tolist(), refusals

    def _check_motions(self, position: list[int]) -> tuple[Edges, list[int], list[Refusal]]:
        if not position:
            return no_edges(), [], []
        factors = [self._factors[row] for row in position]
        source, target, pose, noise, closure, stamp = zip(*factors, strict=True)
        motion = np.array(pose, float)
        with np.errstate(all="ignore"):  # what is not finite gets refused
            covariance = self._covariances(np.array(noise, float), motion)
            edges, refusals = check_factors(
                source, target, motion, covariance, closure, position, self.settings
            )
        rows = edges["stamp"].tolist()  # the stamp column carried each factor's position
        edges["stamp"] = np.array(stamp, np.int64)[np.searchsorted(position, rows)]
        return edges, rows, refusals

    def _changes(self, edges: Edges, rows: list[int]) -> dict[int, tuple[Edges, KeyArray]]:
        """For each time of arrival, the edges added and the ids withdrawn."""
        arrived, none = defaultdict(list), np.zeros(0, np.uint64)
        for k, row in enumerate(rows):
            arrived[self._arrivals[row]].append(k)
        return {time: (edges[chosen], none) for time, chosen in arrived.items()}
