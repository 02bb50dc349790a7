"""How far off a true closure can be, given that stated covariances are seldom right."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.online.screen.rough_fit import Measurements

_ENOUGH = 20  # closures from which the real noise level is estimated
_MEDIAN = 0.7  # of an error's length over its root mean square: 0.67 on one axis, 0.89 on three
_NOISELESS = 0.01  # a level so far below the stated one says nothing about the next closure
_MOST_OVERCONFIDENCE = 10  # that closures not yet trusted can make us believe in

# Systematic drift, which no covariance states, as one standard deviation for each step of a loop.
_DRIFT_SHARE = 0.005  # of the step's length
_DRIFT_ANGLE = 1e-4  # radians

# A closure that misses by a few times this much is imprecise, but no false match.
_SLIGHT_SHARE = 0.2  # of a step's length
_SLIGHT_ANGLE = 0.01


class Calibration(NamedTuple):
    """Real noise over stated noise."""

    translation: float = 1.0
    rotation: float = 1.0
    measured: bool = False  # on enough trusted closures

    @property
    def level(self) -> FloatArray:
        return np.array([[self.translation], [self.rotation]])

    @property
    def sway(self) -> float:
        """How much of their stated effect on positions rotations have, where they are cleaner.

        The margin keeps this feedback into the next fit from running away.
        """
        return min(max(1.5 * self.rotation / self.translation, 0.1), 1.0)


class Tolerance:
    """Arrays have two rows, translation and rotation, and a column for each closure."""

    def __init__(self, edges: Measurements, closures: IndexArray) -> None:
        odometry = np.delete(np.arange(len(edges.i)), closures)
        sample = odometry[:: 1 + len(odometry) // 200]
        step = np.linalg.norm(edges.i_T_j[sample, :3], axis=1).mean()
        self._drift = np.array([[_DRIFT_SHARE * step], [_DRIFT_ANGLE]])
        self._step_variance = np.median(edges.variance[sample, 1])
        self._own = np.sqrt(edges.variance[closures].T)
        self._least = np.maximum(0.6 * self._own, [[_SLIGHT_SHARE * step], [_SLIGHT_ANGLE]])

    def __call__(self, expected: FloatArray, level: FloatArray) -> FloatArray:
        """The standard deviation to hold each closure to, from the stated one and the real level.

        Data cleaner than stated sharpens the test most on short loops, which it was seen on.
        """
        steps = np.maximum(expected[1] ** 2 - self._own[1] ** 2, 0) / self._step_variance
        leniency = np.minimum(np.minimum(0.03 * np.sqrt(steps), 0.6), 3 * level)
        least = np.maximum(self._least, self._drift * steps)
        return np.maximum(np.maximum(level, leniency) * expected, least)


def calibrate(ratio: FloatArray, trusted: BoolArray, apart: BoolArray) -> Calibration:
    """From errors over their stated spread; by a median, as one false closure strains many."""
    level: FloatArray = np.ones(2)
    if measured := bool(trusted.sum() >= _ENOUGH):
        level = np.median(ratio[:, trusted], axis=1) / _MEDIAN
    elif (~apart).sum() >= _ENOUGH:
        level = np.minimum(np.median(ratio[:, ~apart], axis=1) / _MEDIAN, _MOST_OVERCONFIDENCE)
    if level.max() < _NOISELESS:
        return Calibration(measured=measured)
    # Rotations move positions too, so translations are never held to less.
    return Calibration(float(level.max()), max(float(level[1]), _NOISELESS), measured)
