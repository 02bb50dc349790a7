"""Closures that name two moments of an odometry stream, carried over to its keyframes."""

import heapq
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Context
from typing import NamedTuple

import numpy as np

from mac_ros.geometry import poses
from mac_ros.graph.covariances import NoiseSettings, carried
from mac_ros.sources import fields
from mac_ros.sources.fields import SECOND, Message
from mac_ros.sources.history import History
from mac_ros.sources.native import name_frames
from mac_ros.sources.source import Factor, Journal
from mac_ros.sources.stream import OTHER_CLOCK

MAX_WAITING = 10_000  # closures that name a time which the odometry has not reached
_NUMBER = re.compile(r"[0-9]{1,20}(\.(?P<decimals>[0-9]{0,30}))?(?P<exponent>[eE][-+]?[0-9]{1,2})?")
_EXACT = Context(prec=60)
_DOUBLE_SLACK = 2_000  # nanoseconds that a double, or six decimals, takes off a stamp
_MILLISECOND_SLACK = 500_000 + _DOUBLE_SLACK
_NOT_TIMES = (
    "its frames are not times. With source:=odometry a closure has the stamps of its two poses "
    "in header.frame_id and child_frame_id, as seconds (17.25) or nanoseconds (17250000000)"
)


class _Closure(NamedTuple):
    name: str
    times: list[list[int]]  # for each end, nanoseconds and how far off they may be
    pose: list[float]
    covariance: list[float]
    due: int  # the stamp that the stream has to reach
    frames: Sequence[str] = ()  # its two times as they were sent


class TimedClosures:
    """Holds each until the stream has reached its times."""

    def __init__(
        self,
        history: History,
        journal: Journal,
        refuse: Callable[[str, str], None],
        noise: NoiseSettings,
    ) -> None:
        self._history, self._journal, self._refuse, self._noise = history, journal, refuse, noise
        self._waiting: list[tuple[int, int, bytes]] = []  # a heap: due, number, record
        self._records: set[bytes] = set()
        self._count = 0

    def __len__(self) -> int:
        return len(self._waiting)

    def restore(self, records: Mapping[int, bytes]) -> None:
        for number, record in records.items():
            heapq.heappush(self._waiting, (_read(record).due, number, record))
        self._records, self._count = set(records.values()), max(records, default=0)

    def take(self, message: Message) -> None:
        name, history = name_frames(message), self._history
        frames = message.header.frame_id, message.child_frame_id
        times = [self.read_time(text) for text in frames]
        pose = fields.unit_pose(fields.read_pose(message.pose.pose))
        if not all(times) or pose is None:
            self._refuse(name, fields.UNUSABLE_POSE if all(times) else _NOT_TIMES)
            return
        far = history.stamps[-1] + OTHER_CLOCK if history.stamps else 0
        # A time from before the clock was set far back will not come again.
        awaited = times[1:] if self._begins_in_map(times) else times
        ahead = [t - slack for t, slack in awaited if t < far or not self._has_passed(t, slack)]
        covariance = np.array(message.pose.covariance, float).tolist()
        due = max(ahead, default=0)
        closure = _Closure(name, times, list(map(float, pose)), covariance, due, frames)
        if (record := json.dumps(closure).encode()) in self._records:
            return
        self._count += 1
        self._records.add(record)
        self._journal["closure", self._count] = record
        heapq.heappush(self._waiting, (closure.due, self._count, record))
        if len(self._waiting) > MAX_WAITING:
            self._waiting.sort()  # still a heap; the one furthest in the future goes
            cause = f"{MAX_WAITING} closures already wait for odometry to reach their times"
            self._refuse(self._release(self._waiting.pop()).name, cause)

    def refuse_beyond(self, stamp: int) -> None:
        """Time jumps back from `stamp`, so what waits for later would be met by other poses."""
        self._waiting.sort()
        while self._waiting and self._waiting[-1][0] > stamp:
            self._refuse(self._release(self._waiting.pop()).name, "time jumped back as it waited")

    def due(self) -> Iterator[tuple[Factor, Sequence[str]]]:
        """Carry each closure between poses a and b over to their keyframes A and B.

        Each comes with its two times as they were sent.
        """
        history = self._history
        under_way = len(history.stamps) > history.fixed
        while self._waiting and under_way and self._waiting[0][0] <= history.stamps[-1]:
            closure = self._release(heapq.heappop(self._waiting))
            in_map = self._begins_in_map(closure.times)
            (first, first_slack), (second, second_slack) = closure.times
            first = history.snapped(first, first_slack, in_map)
            second = history.snapped(second, second_slack)
            start = history.locate(first, max(first, second), in_map)
            end = history.locate(second, max(first, second))
            if start is None or end is None:
                self._refuse(closure.name, "there was no odometry at one of its times")
            elif start[0] == end[0]:
                self._refuse(closure.name, "both its times belong to one keyframe")
            else:
                (source, A_T_a), (target, B_T_b) = start, end
                A_T_b = poses.compose(A_T_a, np.array(closure.pose))
                A_T_B = poses.compose(A_T_b, poses.inverse(B_T_b))
                covariance = carried(np.reshape(closure.covariance, (6, 6)), B_T_b, self._noise)
                stamp = history.stamp_of(max(source, target))
                yield Factor(source, target, A_T_B, covariance.ravel(), True, stamp), closure.frames

    def _release(self, entry: tuple[int, int, bytes]) -> _Closure:
        _, number, record = entry
        self._records.remove(record)
        self._journal["closure", number] = None
        return _read(record)

    def _begins_in_map(self, times: list[list[int]]) -> bool:
        """A simulator's clock may run through a fixed map's times again, so the order decides."""
        history, (time, slack) = self._history, times[0]
        if not history.fixed:
            return False
        return history.locate(history.snapped(time, slack, True), time, True) is not None

    def _has_passed(self, time: int, slack: int) -> bool:
        return self._history.locate(self._history.snapped(time, slack), time) is not None

    def read_time(self, text: str) -> list[int]:
        """Nanoseconds and their slack, however a float or an integer was printed; or nothing."""
        if not (match := _NUMBER.fullmatch(text.strip())):
            return []
        value, stamps = _EXACT.create_decimal(match[0]), self._history.stamps
        in_seconds = value < 10**10
        if in_seconds and value == int(value):
            # A point means seconds, unless only the other unit fits: printers drop or add a ".0".
            in_seconds = match["decimals"] is not None or bool(match["exponent"])
            if stamps:
                too_small = value < max(stamps[0], _MILLISECOND_SLACK)
                seconds_fit = value * SECOND < stamps[-1] + OTHER_CLOCK
                in_seconds = seconds_fit if too_small == seconds_fit else in_seconds
        coarse = in_seconds and len(match["decimals"] or "") < 6
        time = int(_EXACT.multiply(value, SECOND) if in_seconds else value)
        single = time >> 23 if time >> 23 < _MILLISECOND_SLACK else 0  # as a simulation's float32
        return [time, _MILLISECOND_SLACK if coarse else max(_DOUBLE_SLACK, single)]


def _read(record: bytes) -> _Closure:
    return _Closure(*json.loads(record))
