"""Where a robot was between its keyframes, if only its odometry factors have stamps."""

from bisect import bisect_left, bisect_right
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.geometry import poses
from mac_ros.sources.fields import SECOND
from mac_ros.sources.fixes import Moment
from mac_ros.sources.key_restarts import KeyStep

_KEPT = 10_000  # steps by which the odometry may be ahead of the fixes
_STAMP = attrgetter("stamp")


class Trace(NamedTuple):
    """Keyframes by dead reckoning in the plane."""

    seconds: FloatArray
    places: np.ndarray  # x + iy
    headings: FloatArray
    breaks: IndexArray  # how many lie before each keyframe

    def at(self, seconds: FloatArray) -> np.ndarray:
        """The places at rows of rising times. A row is NaN unless odometry runs all through it."""
        ends = np.interp(seconds[:, [0, -1]], self.seconds, self.breaks, np.nan, np.nan)
        unbroken = ends[:, :1] == ends[:, 1:]
        return np.where(unbroken, np.interp(seconds, self.seconds, self.places), np.nan)


class StepTimeline:
    """The latest steps, by the stamps of their later poses."""

    def __init__(self) -> None:
        self._steps: list[KeyStep] = []

    @property
    def reached(self) -> int | None:
        return self._steps[-1].stamp if self._steps else None

    def add(self, step: KeyStep) -> None:
        steps = self._steps
        at = bisect_left(steps, step.stamp, key=_STAMP)
        if at == len(steps) or steps[at].stamp != step.stamp:
            steps.insert(at, step)
        elif steps[at].high == step.high and steps[at].low < step.low:  # the shorter of two
            steps[at] = step
        if len(steps) > 2 * _KEPT:
            del steps[:_KEPT]

    def trace(self, zero: int, first: int, last: int) -> Trace:
        """Of the steps from the stamp `first` to `last`, with times that count from `zero`."""
        begin = bisect_left(self._steps, first, key=_STAMP)
        steps = self._steps[begin : bisect_right(self._steps, last, key=_STAMP)]
        x, y, turn = poses.to_planar(np.reshape([step.numbers[:7] for step in steps], (-1, 7))).T
        headings = np.cumsum(turn)
        places = np.cumsum((x + 1j * y) * np.exp(1j * (headings - turn)))
        broken = [k > 0 and step.low != steps[k - 1].high for k, step in enumerate(steps)]
        seconds = np.array([(step.stamp - zero) / SECOND for step in steps])
        return Trace(seconds, places, headings, np.cumsum(broken))

    def moment(self, stamp: int) -> Moment | None:
        at = bisect_left(self._steps, stamp, key=_STAMP)
        step = self._steps[at]
        if step.stamp == stamp:
            return Moment(step.high, poses.IDENTITY)
        if not at or (before := self._steps[at - 1]).high != step.low:
            return None
        share = (stamp - before.stamp) / (step.stamp - before.stamp)
        motion = np.array(step.numbers[:7])
        # The speed within a step is not known. This is the error if it rises evenly from rest.
        error = share * (1 - share) * float(np.linalg.norm(motion[:3]))
        return Moment(step.low, poses.part_of(motion, share), (error / 2) ** 2)
