"""The GPS receivers of a source's robots, and the frame that they share."""

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from mac_ros.geometry.geodesy import Datum
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.sources.fields import Message
from mac_ros.sources.fixes import Receiver, Timeline, datum_of
from mac_ros.sources.key_restarts import steps_of
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.timeline import StepTimeline

_WHOSE = (
    "skipping GPS fixes, since several robots move at once: write {robot} in gps_topic where "
    "the robot's number goes, as in /r{robot}/fix"
)


class Gps:
    def __init__(
        self,
        settings: SourceSettings,
        refuse: Callable[[str, str], None],
        warn: Callable[[str], None],
    ) -> None:
        self.datum: Datum | None = None
        self._warn, pattern = warn, settings.gps_topic
        self._numbered = "{robot}" in pattern
        robots = range(settings.robots if self._numbered else int(pattern not in ("", "none")))
        self.topic_names = [pattern.replace("{robot}", str(robot)) for robot in robots]
        antenna = np.array([settings.gps_antenna_x, settings.gps_antenna_y, settings.gps_antenna_z])
        self._receivers = [Receiver(antenna, refuse, warn) for _ in robots]
        self._timelines: dict[int, StepTimeline] = defaultdict(StepTimeline)
        self._spans: dict[int, tuple[int, int]] = {}  # each robot's first and last stamp
        self._ambiguous = False

    def take(self, robot: int, message: Message, arrival: int) -> None:
        if self._ambiguous:
            self._warn(_WHOSE)
        else:
            self._receivers[robot].take(message, arrival)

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

    def positions(self, timeline: Timeline | None = None) -> list[tuple[int, Edges]]:
        """The fixes that are due, each with its time of arrival. The first sets the datum."""
        positions = []
        for robot, receiver in enumerate(self._receivers):
            for fix, moment in receiver.due(timeline or self._timelines[robot]):
                self.datum = self.datum or datum_of(fix)
                positions.append((fix.arrival, receiver.edge(fix, moment, self.datum)))
        return positions


def _robot_of(key: int) -> int:
    """A symbol's letter counts from a. Other keys hold the robot in their track's low byte."""
    letter, number = divmod(key >> TRACK_SHIFT, 256)
    return letter - ord("a") if not number and chr(letter).islower() and letter < 128 else number
