"""Recognise a second publisher on an odometry topic, by how its messages differ from ours."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mac_ros.sources.fields import SECOND
from mac_ros.sources.pace import Observation, Pace

PATIENCE = 2.0  # seconds for which either publisher may be silent and still count
_SIGHTINGS = 4  # that agree with each other, which noise does not
_CLEAR = 10  # times their scatter by which two tracks lie apart, where noise gives about three


class SecondPublisher(NamedTuple):
    """What the messages that were skipped lately have in common. `pace` is the followed track's."""

    sightings: int = 0
    stamp: int = 0  # of the followed track, at the last of them
    lag: float = 0.0  # seconds by which they were ahead of it
    offset: list[float] | None = None  # from it; None if they are far off in time, place or frames

    def sighted(self, sample: Observation, near: bool, pace: Pace, now: int) -> "SecondPublisher":
        offset = pace.offset(sample) if near else None
        again = self._is_about(pace) and _agree(offset, self.offset)
        return SecondPublisher(
            1 + self.sightings * again, now, sample.seconds_after(pace.last), offset
        )

    def is_known(self, pace: Pace) -> bool:
        return self.sightings >= _SIGHTINGS and self._is_about(pace)

    def resembles(self, sample: Observation, pace: Pace) -> bool:
        """Whether the sample is beside the followed track, or on another clock, as these were."""
        lag = sample.seconds_after(pace.last)
        if self.offset:
            soon = not pace.overdue(abs(lag) - pace.interval)
            return soon and _agree(pace.offset(sample), self.offset)
        return pace.overdue(abs(self.lag)) and not pace.overdue(abs(lag - self.lag))

    def goes_on(self, own: Sequence[Observation], sample: Observation, pace: Pace) -> bool:
        """Whether the sample is in line with the second publisher's `own` last two."""
        old, last = own[-2:]
        share = sample.seconds_after(last) / last.seconds_after(old)
        ahead = [b + share * (b - a) for a, b in zip(old.place, last.place, strict=True)]
        miss = math.dist(ahead, sample.place)
        near = miss < math.hypot(*self.offset) / 2 if self.offset else pace.reaches(miss, 0.0)
        return near and not pace.overdue(share * pace.interval)

    def _is_about(self, pace: Pace) -> bool:
        return pace.last.stamp - self.stamp < PATIENCE * SECOND


def unzip(pace: Pace) -> SecondPublisher | None:
    """If the latest samples alternate between two smooth tracks, leave the older one in `pace`.

    Each was near enough to the one before to pass for a step: only the pattern tells.
    """
    samples, last = list(pace.recent), pace.last
    if len(samples) <= 2 * _SIGHTINGS:
        return None
    places = np.array([sample.place for sample in samples]) - last.place
    times = np.array([sample.seconds_after(last) for sample in samples])
    curve = np.vander(times / times[0], 4)
    misses = places - curve @ np.linalg.lstsq(curve, places, rcond=None)[0]
    side = np.linalg.svd(misses, full_matrices=False)[0][:, 0]
    other = side * side[-1] < 0
    if other[0] or other.sum() < _SIGHTINGS or np.count_nonzero(np.diff(other)) < 6:
        return None
    curves = np.column_stack([curve, other])
    fit = np.linalg.lstsq(curves, places, rcond=None)[0]
    scatter = np.linalg.norm(places - curves @ fit) / math.sqrt(len(samples) - len(fit))
    if np.linalg.norm(fit[-1]) <= _CLEAR * scatter:
        return None
    pace.keep_only([samples[k] for k in np.flatnonzero(~other)])
    return SecondPublisher(_SIGHTINGS, last.stamp, 0.0, fit[-1].tolist())


def _agree(a: list[float] | None, b: list[float] | None) -> bool:
    if a is None or b is None:
        return a is b
    return math.dist(a, b) < math.hypot(*a) / 3
