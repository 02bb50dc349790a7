"""The noise that a sensor can have at all, whatever would fit best."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.estimation.noise import ABSOLUTE, CLOSURES, FIRST_ROBOT, NoiseModel
from mac_ros.geometry.groups import diagonals
from mac_ros.graph.odometry import Odometry
from mac_ros.graph.roughness import roughness
from mac_ros.outliers.bias import Loops
from mac_ros.outliers.solution import LARGEST_BIAS

_WIDEST = 1e-6, 1e5  # of any variance factor
_WHITE = 2.0  # times its roughness, which bounds odometry's white noise
# Slow errors do not show as roughness. Uncalibrated wheels reach a tenth of the distance, and
# two hundredths of a radian a metre.
_SLOW = 0.1, 0.02
_BLAMED = 2.0  # variance factor of the odometry; chance takes an honest one up to that
_SOME = 200  # steps of each robot, from which its usual step is read


class Limits(NamedTuple):
    """A row for each sensor. What it states is always within them."""

    least: FloatArray  # of the variance factors of translation and rotation
    most: FloatArray
    bias: FloatArray  # the largest of either kind

    @classmethod
    def of(cls, odometry: Odometry, noise: NoiseModel, loops: Loops) -> "Limits":
        shape = noise.bias.shape
        least, most = np.full(shape, _WIDEST[0]), np.full(shape, _WIDEST[1])
        least[ABSOLUTE] = 1  # fixes that agree may share any error that their receiver states
        rows = odometry.stepped()
        rows = rows[odometry.previous[odometry.previous[rows]] >= 0]
        sensors = noise.of_rows(odometry, rows)
        for sensor in np.unique(sensors):
            most[sensor] = _possible(odometry, rows[sensors == sensor]).clip(1, _WIDEST[1])
        bias = np.full(shape, LARGEST_BIAS)
        for sensor in np.unique(loops.sensors):
            bias[sensor] = np.minimum(loops.of_sensor(sensor).largest_bias(), LARGEST_BIAS)
        return cls(least, most, bias)

    def beside(self, variances: FloatArray) -> "Limits":
        """Closures may not be found better than they state at the odometry's expense.

        That is just how closures look that share an error.
        """
        blame = np.median(variances[FIRST_ROBOT:, :2], axis=0) / _BLAMED - 1
        least = self.least.copy()
        least[CLOSURES] = blame.clip(_WIDEST[0], 1)
        return self._replace(least=least)

    def hold(self, variances: FloatArray, force: FloatArray) -> BoolArray:
        """(sensors, 3): the variance factors that are at a limit, and would go beyond it."""
        held = np.zeros(force.shape, bool)
        at_least = variances[:, :2] < self.least * 1.001
        at_most = variances[:, :2] > self.most / 1.001
        held[:, :2] = np.where(force[:, :2] > 0, at_most, at_least)
        return held


def _possible(odometry: Odometry, rows: IndexArray) -> FloatArray:
    """The two largest variance factors of one robot, from steps spread over its metres."""
    group = odometry.group
    metres = (np.linalg.norm(odometry.step[rows, :-1, -1], axis=1) + 1e-12).cumsum()
    rows = rows[metres.searchsorted(metres[-1] * (np.arange(_SOME) + 0.5) / _SOME)]
    steps = odometry.step[rows]
    white = _WHITE * roughness(group, odometry.step[odometry.previous[rows]], steps)
    slow = np.median(np.linalg.norm(steps[:, :-1, -1], axis=1)) * np.repeat(_SLOW, 3)[group.axes]
    precision = np.median(diagonals(odometry.root[rows]) ** 2, axis=0)
    factors = (white**2 + slow**2) * precision
    return np.array([factors[: group.space].max(), factors[group.space :].max()])
