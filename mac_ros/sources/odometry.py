"""Plain odometry: a continuous stream made into keyframes, and closures that name two times."""

import heapq
import math
import re
from itertools import count
from typing import Any

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.graph import poses
from mac_ros.graph.edges import OFF_PLANE, Edges, index_poses
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.graph.spanning import chain_poses
from mac_ros.sources import fields
from mac_ros.sources.base import Factor, Keyframe, Source, Topic
from mac_ros.sources.fields import SECOND, MakeMessage, Message, Pose
from mac_ros.sources.history import History
from mac_ros.sources.native import ODOMETRY, NativeSource, encode_factors, name_frames
from mac_ros.sources.settings import SourceSettings

MAX_WAITING = 10_000  # closures that name a time which the odometry has not reached
_LOST = 9999.0  # the variance in x by which odometry says that it has lost track
_SAVED_SESSIONS = 100
_LAST_SESSION = 0xFFFF
_TIME = re.compile(r"([0-9]{1,10})\.([0-9]{1,20})|[0-9]{1,19}")
_NOT_TIMES = (
    "its frames are not times. With source:=odometry a closure has the stamps of its two poses "
    "in header.frame_id and child_frame_id, as seconds (17.25) or nanoseconds (17250000000)"
)


class OdometrySource(Source):
    """Keys count the keyframes; their top 16 bits count the resets, each a new session."""

    install = NativeSource.install

    def __init__(self, settings: SourceSettings) -> None:
        super().__init__(settings)
        self._history = History()
        self._session = -1
        self._previous: Pose | None = None  # None while there is no session to continue
        self._variance = math.inf  # in x, of the last good message
        self._stride = 0.0  # metres between the last two messages
        self._covariance: FloatArray = np.zeros((6, 6))  # of the motion since the last keyframe
        self._waiting: list[tuple[int, int, int, int, Message]] = []  # a heap by later time
        self._tickets = count()

    def topics(self) -> list[Topic]:
        return [
            Topic(self.settings.odometry_topic or "odom", ODOMETRY, "odometry", reliable=False),
            Topic(self.settings.loop_closure_topic or "loop_closures", ODOMETRY, "loop_closure"),
        ]

    @property
    def pending(self) -> int:
        return len(self._waiting)

    def state(self) -> dict[str, Any]:
        if self.latest_keyframe is None:
            return {}
        sessions = range(self._session + 1)[-_SAVED_SESSIONS:]
        first_keys = (session << TRACK_SHIFT for session in sessions)
        return {
            "keyframe": self.latest_keyframe.as_json(),
            "tracking": self._previous is not None,
            "starts": [[key, self._history.stamp_of(key)] for key in first_keys],  # in no edge
        }

    def restore(self, state: dict[str, Any], held: Edges) -> None:
        """Rebuild the keyframes from their edges, and go on with the last session if it fits."""
        last = Keyframe(*state["keyframe"]) if state else None
        odometry = held[~held["closure"]]
        keys, i, j = index_poses(odometry)
        self._session = max([*keys[-1:].tolist(), last.key if last else -1]) >> TRACK_SHIFT
        if not len(keys):
            return
        placed, known = np.tile(poses.IDENTITY, (len(keys), 1)), np.zeros(len(keys), bool)
        if last and state["tracking"] and last.key == int(keys[-1]):
            placed[-1], known[-1] = last.odom_T_body, True
            self.latest_keyframe, self._previous = last, last.odom_T_body
        placed = chain_poses(placed, known, i, j, odometry["pose"])
        stamps = dict([*state.get("starts", []), *odometry[["target", "stamp"]].tolist()])
        for key, pose in zip(keys.tolist(), placed, strict=True):
            if stamp := stamps.get(key):
                if self._history.stamps and stamp <= self._history.stamps[-1]:
                    self._history.forget_from(stamp)
                self._history.append(stamp, pose, key)

    def echo(self, added: Edges, make: MakeMessage) -> list[tuple[Topic, Message]]:
        def name(key: int) -> str:
            return "{}.{:09d}".format(*divmod(self._history.stamp_of(key), SECOND))

        [topic] = self.echo_topics()
        return [(topic, message) for message in encode_factors(added[added["closure"]], make, name)]

    def _read(self, topic: Topic, message: Message) -> None:
        if topic.role == "odometry":
            self._read_odometry(message)
        else:
            self._read_closure(message)
        stamps = self._history.stamps
        while self._waiting and stamps and self._waiting[0][0] <= stamps[-1]:
            self._attach(*heapq.heappop(self._waiting)[2:])

    def _read_odometry(self, message: Message) -> None:
        stamp, frame = fields.read_stamp(message.header.stamp), message.header.frame_id
        pose = fields.unit_pose(fields.read_pose(message.pose.pose))
        variance = float(message.pose.covariance[0])
        # A filter's variance may creep up to any size, so only a leap counts.
        if pose is None or variance == _LOST or variance > max(_LOST, 10 * self._variance):
            self._end_session("the odometry has lost track")
            return
        self._variance = variance
        if self._history.stamps and stamp <= self._history.stamps[-1]:
            if self._history.stamps[-1] - stamp < SECOND:
                self._warn("skipping odometry whose header.stamp does not advance")
                return
            self._end_session("time has jumped back")
            self._history.forget_from(stamp)
            while self._waiting:
                self._refuse(name_frames(self._waiting.pop()[-1]), "time jumped back as it waited")
        if self._was_reset(pose, frame):
            self._end_session("the odometry was reset")

        last = self.latest_keyframe
        if last is None or self._previous is None:
            if self._session == _LAST_SESSION:
                self._warn(f"ignoring odometry after {_LAST_SESSION} resets: reset the node")
                return
            self._session += 1
            last = Keyframe(self._session << TRACK_SHIFT, pose, stamp, frame)
            self._covariance, self._stride = np.zeros((6, 6)), 0.0
        else:
            last = self._advance(last, Keyframe(last.key + 1, pose, stamp, frame), message)
        self.latest_keyframe, self._previous = last, pose
        self._history.append(stamp, pose, last.key)

    def _was_reset(self, pose: Pose, frame: str) -> bool:
        """A new frame, a long jump, or a sudden return to the origin."""
        if self._previous is None or self.latest_keyframe is None:
            return False
        stride = math.dist(pose[:3], self._previous[:3])
        sudden, self._stride = stride > max(3 * self._stride, 0.1), stride
        return (
            frame != self.latest_keyframe.frame
            or stride > self.settings.odometry_jump
            or (sudden and math.hypot(*pose[:6]) < 0.02)
        )

    def _end_session(self, reason: str) -> None:
        if self._previous is not None:
            self._warn(f"{reason}: a new session starts, which a loop closure can join to the old")
        self._previous = None

    def _advance(self, last: Keyframe, here: Keyframe, message: Message) -> Keyframe:
        """Make `here` a keyframe if it is far enough from the last; return the latest of them."""
        a, b = last.odom_T_body, here.odom_T_body
        if self.settings.step_covariance:
            carry = poses.adjoint(poses.between(np.array(b), np.array(self._previous)))
            step = np.reshape(message.pose.covariance, (6, 6))
            self._covariance = carry @ self._covariance @ carry.T + step
        cosine = abs(sum(p * q for p, q in zip(a[3:], b[3:], strict=True)))
        if (
            math.dist(a[:3], b[:3]) < self.settings.keyframe_distance - 1e-9
            and 2 * math.acos(min(cosine, 1.0)) < self.settings.keyframe_angle - 1e-9
        ):
            return last
        motion = poses.between(np.array(a), np.array(b))
        self._add(Factor(last.key, here.key, motion, self._covariance.ravel(), False, here.stamp))
        self._covariance = np.zeros((6, 6))
        return here

    def _read_closure(self, message: Message) -> None:
        first, second = parse_time(message.header.frame_id), parse_time(message.child_frame_id)
        if first is None or second is None:
            self._refuse(name_frames(message), _NOT_TIMES)
            return
        entry = max(first, second), next(self._tickets), first, second, message
        heapq.heappush(self._waiting, entry)
        if len(self._waiting) > MAX_WAITING:
            self._waiting.sort()  # still a heap; the one furthest in the future goes
            cause = f"{MAX_WAITING} closures already wait for odometry to reach their times"
            self._refuse(name_frames(self._waiting.pop()[-1]), cause)

    def _attach(self, first: int, second: int, message: Message) -> None:
        """Carry a closure between poses a and b over to their keyframes A and B."""
        later = max(first, second)
        start, end = self._history.locate(first, later), self._history.locate(second, later)
        a_T_b = fields.unit_pose(fields.read_pose(message.pose.pose))
        if a_T_b is None:
            self._refuse(name_frames(message), fields.UNUSABLE_POSE)
        elif start is None or end is None:
            self._refuse(name_frames(message), "there was no odometry at one of its times")
        elif start[0] == end[0]:
            self._refuse(name_frames(message), "both its times belong to one keyframe")
        else:
            (source, A_T_a), (target, B_T_b) = start, end
            A_T_B = poses.compose(poses.compose(A_T_a, np.array(a_T_b)), poses.inverse(B_T_b))
            covariance = self._carried(np.reshape(message.pose.covariance, (6, 6)), B_T_b)
            stamp = self._history.stamp_of(max(source, target))
            self._add(Factor(source, target, A_T_B, covariance.ravel(), True, stamp))

    def _carried(self, covariance: FloatArray, B_T_b: FloatArray) -> FloatArray:
        """Noise in the frame of b, as noise in the frame of B."""
        if self.settings.dimension == "2d" or not covariance[OFF_PLANE, OFF_PLANE].any():
            B_T_b = poses.from_planar(poses.to_planar(B_T_b))  # planar noise stays planar
        carry = poses.adjoint(B_T_b)
        with np.errstate(all="ignore"):  # what is not finite gets refused
            return carry @ covariance @ carry.T


def parse_time(text: str) -> int | None:
    """Nanoseconds from seconds with a decimal point, or from whole nanoseconds."""
    match = _TIME.fullmatch(text.strip())
    if match and match[1]:
        return int(match[1]) * SECOND + int(match[2][:9].ljust(9, "0"))
    return int(match[0]) if match else None
