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
_HONEST = 2.0  # variance factor up to which a sensor is as it states; at its square it is not
_SOME = 200  # steps of each robot, from which its usual step is read


class Limits(NamedTuple):
    """A row for each sensor. What it states is always within them."""

    least: FloatArray  # of the variance factors of translation and rotation
    most: FloatArray
    shown: FloatArray  # the most that a robot's own steps bear out
    bias: FloatArray  # the largest of either kind

    @classmethod
    def of(cls, odometry: Odometry, noise: NoiseModel, loops: Loops, echoed: bool) -> "Limits":
        """Odometry that other constraints may have `echoed` is no better than it looks."""
        shape = noise.bias.shape
        least, most = np.full(shape, _WIDEST[0]), np.full(shape, _WIDEST[1])
        least[ABSOLUTE] = 1  # fixes that agree may share any error that their receiver states
        rows = odometry.stepped()
        rows = rows[odometry.previous[odometry.previous[rows]] >= 0]
        sensors = noise.of_rows(odometry, rows)
        shown = most.copy()
        for sensor in np.unique(sensors):
            smoothest, roughest, possible = _variances_of(odometry, rows[sensors == sensor])
            shown[sensor] = smoothest.clip(1, _WIDEST[1])
            most[sensor] = possible.clip(1, _WIDEST[1])
            if echoed:
                least[sensor] = roughest.clip(_WIDEST[0], 1)
        bias = np.full(shape, LARGEST_BIAS)
        for sensor in np.unique(loops.sensors):
            bias[sensor] = np.minimum(loops.of_sensor(sensor).largest_bias(), LARGEST_BIAS)
        return cls(least, most, shown, bias)

    def beside(self, variances: FloatArray) -> "Limits":
        """Narrowed, so that an error which closures or fixes share is not put on the odometry.

        Only a sensor that is as it states can show odometry to be worse than it looks. And closures
        cannot be found better than they state while the odometry is found worse.
        """
        dishonesty = np.abs(np.log(variances[:FIRST_ROBOT, :2])).max(axis=0) / np.log(_HONEST)
        credit = (2 - dishonesty).clip(0, 1)
        blame = np.median(variances[FIRST_ROBOT:, :2], axis=0) / _HONEST - 1
        least = self.least.copy()
        least[CLOSURES] = blame.clip(_WIDEST[0], 1)
        return self._replace(least=least, most=self.shown * (self.most / self.shown) ** credit)

    def hold(self, variances: FloatArray, force: FloatArray) -> BoolArray:
        """(sensors, 3): the variance factors that are at a limit, and would go beyond it."""
        held = np.zeros(force.shape, bool)
        at_least = variances[:, :2] < self.least * 1.001
        at_most = variances[:, :2] > self.most / 1.001
        held[:, :2] = np.where(force[:, :2] > 0, at_most, at_least)
        return held


def _variances_of(odometry: Odometry, rows: IndexArray) -> FloatArray:
    """Factors for one robot's smoothest axis, its roughest, and that with the slow errors.

    Real motion adds to the roughness of some axes, so only the smoothest bears a noise out.
    """
    group = odometry.group
    metres = (np.linalg.norm(odometry.step[rows, :-1, -1], axis=1) + 1e-12).cumsum()
    rows = rows[metres.searchsorted(metres[-1] * (np.arange(_SOME) + 0.5) / _SOME)]
    steps = odometry.step[rows]
    white = _WHITE * roughness(group, odometry.step[odometry.previous[rows]], steps)
    slow = np.median(np.linalg.norm(steps[:, :-1, -1], axis=1)) * np.repeat(_SLOW, 3)[group.axes]
    precision = np.median(diagonals(odometry.root[rows]) ** 2, axis=0)
    kinds = slice(group.space), slice(group.space, None)
    seen, possible = white**2 * precision, (white**2 + slow**2) * precision
    return np.transpose([(seen[k].min(), seen[k].max(), possible[k].max()) for k in kinds])
