"""How a robot has been moving, and which next poses that explains."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.geometry import poses
from mac_ros.sources.fields import SECOND, Pose

_MEMORY = 7  # steps whose median is the pace, so that three odd ones do not count
_FIRST_INTERVAL = 0.4  # seconds, until one is measured
_LATE = 2.5  # intervals after which a message is overdue: one may be missing, with jitter
_JITTER = 0.05  # metres by which a smooth stream's poses scatter
_ACCELERATION = 5.0  # m/s², a car's hard braking
_BRISK = 3.0  # m/s that any robot may reach while its messages are lost
_SPIN = 2 * math.pi  # rad/s at which any robot may begin to turn
_TWITCH = 0.4  # radians by which a filter may correct its heading at once
_NEAR_ORIGIN = 0.5  # metres within which restarted odometry reports its first pose
_ARM = 0.5  # metres that a radian counts for, where poses are compared
_ALONG_X = 0.3  # radians within which most odometry starts
_FORESIGHT = 15.0  # seconds beyond which the last motion says nothing about the way
_HOLD = 0.25  # seconds for which a driver may repeat a pose until it has measured the next
_COAST = 1.0  # seconds for which a robot is taken to go on through a reset
_CRUISE = 3.0  # and if it is still under way afterwards


class Observation(NamedTuple):
    """One message of a stream."""

    stamp: int
    pose: Pose
    frame: str
    body: str | None  # its child_frame_id, where that is known
    variance: float = math.inf  # in x
    covariance: Sequence[float] = ()  # of its step, where that is used

    def seconds_after(self, other: "Observation") -> float:
        return (self.stamp - other.stamp) / SECOND

    def metres_from(self, other: "Observation") -> float:
        return math.dist(self.pose[:3], other.pose[:3])

    def radians_from(self, other: "Observation") -> float:
        cosine = abs(sum(a * b for a, b in zip(self.pose[3:], other.pose[3:], strict=True)))
        return 2 * math.acos(min(cosine, 1.0))

    @property
    def place(self) -> list[float]:
        """Its position, then its heading as an arm along the body's x axis."""
        x, y, z, w = self.pose[3:]
        axis = 1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)
        return [*self.pose[:3], *(_ARM * part for part in axis)]

    def apart_from(self, other: "Observation") -> float:
        return math.dist(self.place, other.place)

    def lingers(self, before: "Observation", last: "Observation") -> bool:
        """Whether it repeats the pose `last`, which was reached too fast to have stopped dead.

        The origin is exempt, since restarted odometry does stand there at once.
        """
        return (
            self[1:4] == last[1:4]
            and 0 < self.seconds_after(last) < _HOLD
            and min(last.apart_from(before), math.hypot(*last.pose[:2])) > _JITTER / 2
        )

    def shares_frames(self, other: "Observation") -> bool:
        return self.frame == other.frame and other.body in (None, self.body)


class Pace:
    """The latest samples of a track. `jump` is how many metres a pose may be beyond its reach."""

    def __init__(self, jump: float) -> None:
        self.recent: deque[Observation] = deque(maxlen=2 * _MEMORY - 1)  # enough for two tracks
        self.interval, self.stride = _FIRST_INTERVAL, 0.0  # seconds and metres between messages
        self._steps: deque[Sequence[float]] = deque(maxlen=_MEMORY)
        self._jump, self._top_speed = jump, 0.0

    @property
    def last(self) -> Observation:
        return self.recent[-1]

    def append(self, sample: Observation, broke: bool, paused: bool = False) -> None:
        """Neither a break nor a pause before the sample says anything about the pace."""
        if broke:
            self.recent.clear()
        elif self.recent and not paused:
            self._steps.append((sample.seconds_after(self.last), sample.metres_from(self.last)))
            self._measure()
        self.recent.append(sample._replace(covariance=()))

    def keep_only(self, samples: Sequence[Observation]) -> None:
        self._steps.clear()
        for k, sample in enumerate(samples):
            self.append(sample, broke=not k)

    def state(self) -> list[Any]:
        return [list(self.recent), list(self._steps), self._top_speed]

    def restore(self, recent: list[Any], steps: list[Any], top_speed: float) -> None:
        self.recent.extend(Observation(*values) for values in recent)
        self._steps.extend(steps)
        self._top_speed = top_speed
        if steps:
            self._measure()

    def overdue(self, seconds: float) -> bool:
        return seconds > _LATE * self.interval

    def paused_before(self, samples: Sequence[Observation]) -> bool:
        """Whether the first of these is late by their own rate too, so the stream is not slow."""
        gap = samples[0].seconds_after(self.last)
        intervals = [b.seconds_after(a) for a, b in pairwise(samples)]
        return bool(intervals) and self.overdue(gap) and gap > _LATE * median_low(intervals)

    def missed_one(self, seconds: float) -> bool:
        """Whether the track's next message should have come by now."""
        return seconds >= (1.5 * self.interval if self._steps else _FIRST_INTERVAL / 2)

    def offset(self, sample: Observation) -> list[float]:
        """From where the present velocity would put the robot at that time, to the sample."""
        old, last = self.recent[max(len(self.recent) - 3, 0)], self.last
        share = (sample.stamp - last.stamp) / max(last.stamp - old.stamp, 1)
        ends = zip(old.place, last.place, sample.place, strict=True)
        return [c - b - share * (b - a) for a, b, c in ends]

    def miss(self, sample: Observation) -> float:
        return math.hypot(*self.offset(sample))

    def swerves(self, sample: Observation) -> bool:
        """Whether it is off the present course, which no error in its stamp would explain."""
        old, offset = self.recent[max(len(self.recent) - 3, 0)], self.offset(sample)
        course = [b - a for a, b in zip(old.place, self.last.place, strict=True)]
        along = sum(a * b for a, b in zip(offset, course, strict=True))
        along /= max(math.hypot(*course), _JITTER / 10)
        return math.hypot(*offset) ** 2 - along**2 > _JITTER**2

    def in_line(self, sample: Observation) -> bool:
        """Whether the sample is where smooth motion leads."""
        seconds, miss = sample.seconds_after(self.last), self.miss(sample)
        coasted = min(self.stride * abs(seconds) / self.interval, sample.metres_from(self.last))
        return miss <= min(_JITTER + coasted / 2 + _ACCELERATION * seconds**2 / 2, self._jump)

    def reaches(self, metres: float, seconds: float, speed: float = 0.0) -> bool:
        """Whether the robot can have come so far, at its own speed or at `speed`."""
        speed = max(speed, self.stride / self.interval)
        gain = min(_ACCELERATION * seconds / 2, max(self._top_speed, _BRISK))
        # Stamps may come in bunches, so a few strides pass however little time has.
        return metres <= self._jump + max((1.5 * speed + gain) * seconds, 2 * self.stride)

    def turns_to(self, samples: Sequence[Observation], seconds: float) -> bool:
        """Whether the robot can have turned to the first of these in that time.

        The turns before and after it show how fast this robot spins, and how its heading scatters.
        A long step excuses any turn, since a corner may lie within it.
        """
        head, recent = samples[0], list(self.recent)
        excess = head.radians_from(self.last) - _TWITCH * max(self._jump, 1)
        if excess <= 0:
            return True
        held = len(recent) > 1 and recent[-2].pose == self.last.pose  # so it may be older
        seconds = max(seconds, self.interval) + _HOLD * held
        usual = max(_usual_turn(recent[-_MEMORY:]), _usual_turn(samples[:4]))
        own = 3 * usual * seconds / self.interval
        return excess <= _SPIN * seconds + own + head.metres_from(self.last) / _ARM

    def restarted(self, sample: Observation, seconds: float, speed: float) -> bool:
        """Whether the sample has landed by the origin, and the robot was not on its way there."""
        stride = max(self.stride, speed * self.interval)
        metres, home = sample.metres_from(self.last), math.hypot(*sample.pose[:2])
        new, old = np.array(sample.pose), np.array(self.last.pose)
        ahead = abs(poses.to_planar(new)[2]) < _ALONG_X
        # The longer the silence, the likelier it is that the robot passes by on its own.
        radius = _NEAR_ORIGIN if ahead or not self.overdue(seconds) else 2 * _JITTER
        if home > radius + 2 * stride:
            return False
        if home >= metres / 3 or metres <= 2 * _JITTER + 1.5 * stride:
            # A robot that has only turned on the spot shows a restart in its heading alone.
            turn = float(np.linalg.norm(poses.rotation_vector(poses.between(old, new)[3:])))
            fastest = _SPIN * (seconds + self.interval)
            return bool(ahead and stride < _JITTER / 5 and turn > max(fastest, _ALONG_X))
        # It may have stood, or gone on at much the same speed.
        times = np.append(np.linspace(0.6, 1.25, 14) * seconds * (seconds < _FORESIGHT), 0)
        ways = np.concatenate([self._coasted(times, turning) for turning in (False, True)])
        miss = np.linalg.norm(ways[:, :3] - new[:3], axis=1).min()
        drift = min(self.stride / self.interval * seconds / 4, metres / 2)
        return bool(miss > 2 * _JITTER + stride + drift)

    def guess(self, sample: Observation, speed: float) -> FloatArray:
        """Where, in the old odometry frame, the robot is at the first sample of a new one."""
        seconds = sample.seconds_after(self.last)
        longest = _CRUISE if speed > self.stride / self.interval / 2 else _COAST
        [old] = self._coasted(np.array([seconds if 0 < seconds <= longest else 0.0]), True)
        return upright(old, np.array(sample.pose))

    def _measure(self) -> None:
        self.interval, self.stride = map(median_low, zip(*self._steps, strict=True))
        if len(self._steps) == _MEMORY:
            self._top_speed = max(self._top_speed, self.stride / self.interval)

    def _coasted(self, seconds: FloatArray, turning: bool) -> FloatArray:
        """The poses at these times after the last, on a line or on an arc."""
        old = self.recent[max(len(self.recent) - _MEMORY, 0)]
        first, last = np.array(old.pose), np.array(self.last.pose)
        share = seconds[:, None] / max(self.last.seconds_after(old), 1e-9)
        chord = poses.rotate(poses.conjugate(first[3:]), last[:3] - first[:3])
        turn = poses.rotation_vector(poses.between(first, last)[3:])
        # An arc's chord points along its middle, and is shorter than it by sinc(angle / 2).
        velocity = poses.rotate(poses.quaternion_of(-turn / 2), chord)
        turns = share * turn * turning
        shorter = np.sinc(np.linalg.norm(turns, axis=1, keepdims=True) / (2 * math.pi))
        chords = poses.rotate(poses.quaternion_of(turns / 2), share * velocity * shorter)
        return poses.compose(last, np.hstack([chords, poses.quaternion_of(turns)]))


def upright(old_T_body: FloatArray, new_T_body: FloatArray) -> FloatArray:
    """A guess of old_T_body, with the tilt that keeps z up in both odometry frames."""
    if tilt_of(new_T_body) < 0.02 and tilt_of(old_T_body) > 0.05:
        return old_T_body  # odometry that knows no gravity starts level, however the body stands
    old_T_new = poses.compose(old_T_body, poses.inverse(new_T_body))
    heading = poses.from_planar(poses.to_planar(old_T_new))[3:]
    return np.concatenate([old_T_body[:3], poses.quaternion_product(heading, new_T_body[3:])])


def begins_alone(samples: Sequence[Observation]) -> bool:
    """Whether the first of at least three lies further back than the others' rate explains."""
    return samples[1].seconds_after(samples[0]) > 2 * samples[2].seconds_after(samples[1])


def speed_of(samples: Sequence[Observation]) -> float:
    """The usual speed along at least two samples in order of time."""
    return median_low(b.metres_from(a) / b.seconds_after(a) for a, b in pairwise(samples))


def _usual_turn(samples: Sequence[Observation]) -> float:
    """Radians from one to the next."""
    return median_low([b.radians_from(a) for a, b in pairwise(samples)] or [0.0])


def tilt_of(pose: Pose) -> float:
    """Radians between the body's z axis and the frame's."""
    return 2 * math.asin(min(math.hypot(pose[3], pose[4]), 1.0))
