"""Where a robot was between its keyframes, if only its odometry factors have stamps."""

from bisect import bisect_left
from operator import attrgetter

import numpy as np

from mac_ros.geometry import poses
from mac_ros.sources.fixes import Moment
from mac_ros.sources.key_restarts import KeyStep

_KEPT = 10_000  # steps by which the odometry may be ahead of the fixes
_STAMP = attrgetter("stamp")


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
