"""The GPS receivers of a source's robots, and the frame that they share."""

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mac_ros.geometry.geodesy import Datum
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.sources.datum import DatumVote
from mac_ros.sources.fields import SECOND, Message, read_stamp
from mac_ros.sources.fixes import Fix, Moment, Receiver, Timeline
from mac_ros.sources.key_restarts import steps_of
from mac_ros.sources.receiver_clock import ReceiverClock
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.timeline import StepTimeline

_WHOSE = (
    "skipping GPS fixes, since several robots move at once: write {robot} in gps_topic where "
    "the robot's number goes, as in /r{robot}/fix"
)


class MatchedFix(NamedTuple):
    fix: Fix
    moment: Moment
    edge: Edges  # one row, in the datum's frame


class Gps:
    def __init__(
        self,
        settings: SourceSettings,
        refuse: Callable[[str, str], None],
        warn: Callable[[str], None],
    ) -> None:
        self._vote = DatumVote()
        self._offset = settings.gps_time_offset
        self._matched: list[tuple[Fix, Moment]] = []  # since the last drain
        self._movable: list[MatchedFix] = []  # all that were drained, until the datum is settled
        self._heard = False  # whether a fix has come since the last drain
        self._warn, pattern = warn, settings.gps_topic
        self._numbered = "{robot}" in pattern
        robots = range(settings.robots if self._numbered else int(pattern not in ("", "none")))
        self.topic_names = [pattern.replace("{robot}", str(robot)) for robot in robots]
        antenna = np.array([settings.gps_antenna_x, settings.gps_antenna_y, settings.gps_antenna_z])
        self._receivers = [Receiver(antenna, refuse, warn) for _ in robots]
        self._clocks = [ReceiverClock(antenna) for _ in robots]
        self._timelines: dict[int, StepTimeline] = defaultdict(StepTimeline)
        self._spans: dict[int, tuple[int, int]] = {}  # each robot's first and last stamp
        self._ambiguous = False

    @property
    def datum(self) -> Datum | None:
        return self._vote.datum

    def restore(self, datum: Datum) -> None:
        """Saved fixes are in its frame, so it stays."""
        self._vote = DatumVote(datum)

    def take(self, robot: int, message: Message, arrival: int) -> None:
        if self._ambiguous:
            self._warn(_WHOSE)
            return
        stamp = read_stamp(message.header.stamp) + round(self._offset * SECOND)
        if fix := self._receivers[robot].read(robot, stamp, message, arrival):
            self._receivers[robot].take(fix)
            self._clocks[robot].hear_fix(stamp, *fix.geodetic[:2])
            self._heard = True

    def hear_odometry(self, stamp: int) -> None:
        """At the moment of its arrival, which `follow` does not see."""
        for clock in self._clocks:
            clock.hear_odometry(stamp)

    def follow(self, edges: Edges, sent_as: Callable[[int], int]) -> None:
        """Take note of odometry. `sent_as` gives a key as its front end knows it."""
        if not self._receivers:
            return
        for step in steps_of(edges[~edges["closure"] & (edges["stamp"] != 0)]):
            robot = _robot_of(sent_as(step.high))
            self._timelines[robot if self._numbered else 0].add(step)
            first, last = self._spans.get(robot, (step.stamp, step.stamp))
            self._spans[robot] = min(first, step.stamp), max(last, step.stamp)
        spans = sorted(self._spans.values())
        if not self._numbered and any(a[1] >= b[0] for a, b in pairwise(spans)):
            self._ambiguous = True
            self.forget_waiting()

    def forget_waiting(self) -> None:
        for receiver in self._receivers:
            receiver.forget_waiting()

    def match(self, timeline: Timeline | None = None) -> None:
        """Tie the fixes that are due to their keyframes."""
        for robot, receiver in enumerate(self._receivers):
            self._matched += receiver.due(timeline or self._timelines[robot])

    def drain(self) -> tuple[list[MatchedFix], list[int]]:
        """The fixes matched since the last drain, and the ids of edges to withdraw.

        If the datum has moved, the earlier fixes are withdrawn, and come again in its frame.
        """
        matched, self._matched = self._matched, []
        before, withdrawn = self.datum, []
        for fix, _ in matched:
            self._vote.count(*fix.geodetic)
        if not (datum := self.datum):
            return [], []
        if datum != before:
            withdrawn = [int(old.edge["id"][0]) for old in self._movable]
            matched = [(old.fix, old.moment) for old in self._movable] + matched
            self._movable = []
        drained = [
            MatchedFix(fix, moment, self._receivers[fix.robot].edge(fix, moment, datum))
            for fix, moment in matched
        ]
        self._movable = [] if self._vote.settled else self._movable + drained
        return drained, withdrawn

    def check_clocks(self, final: bool) -> None:
        """Warn for as long as fixes come from a clock that differs."""
        for robot, clock in enumerate(self._clocks):
            clock.update(self._timelines[robot], final)
            if clock.ahead is not None and (self._heard or final):
                side = "ahead of" if clock.ahead > 0 else "behind"
                self._warn(
                    f"the clock of the GPS fixes on {self.topic_names[robot]} seems to be "
                    f"{abs(clock.ahead):.1f} s {side} the odometry's: synchronise the two, or set "
                    f"gps_time_offset to {self._offset - clock.ahead:.1f}"
                )
        self._heard = False


def _robot_of(key: int) -> int:
    """A symbol's letter counts from a. Other keys hold the robot in their track's low byte."""
    letter, number = divmod(key >> TRACK_SHIFT, 256)
    return letter - ord("a") if not number and chr(letter).islower() and letter < 128 else number
