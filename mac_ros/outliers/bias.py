"""Guesses at the odometry's heading bias, for which no loop has to be wound the right way."""

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.estimation.noise import FIRST_ROBOT
from mac_ros.estimation.reckoning import Reckoning
from mac_ros.graph.factors import Factors
from mac_ros.outliers.likelihood import LARGE_BIAS

_BIASES = np.linspace(-4, 4, 321) * LARGE_BIAS[0]  # fine enough for loops of a kilometre
_AS_GOOD = 0.75  # share of the highest peak; a radian from it, the cosines have fallen to 0.54


def other_biases(unbiased: Reckoning, factors: Factors, present: FloatArray) -> list[FloatArray]:
    """Up to two besides the `present` one, with which each robot's loops close in heading.

    They are peaks of Σ cos(misclosure − bias · length), to which false closures add only noise.
    Laps of one length close as well with a whole turn more, so there may be several peaks.
    Only the positions can tell which is right.
    """
    odometry, group = unbiased.odometry, unbiased.odometry.group
    loops = factors.take((factors.i >= 0) & odometry.on_one_segment(factors.i, factors.j))
    motion, covariance = unbiased.between(loops.i, loops.j)
    misclosure = group.log(group.inverse(loops.i_T_j) @ motion)[:, -1]
    turns = unbiased.drift(loops.i, loops.j, loops.j)[:, -1]  # for a unit of each kind of bias
    weight = np.exp(-np.abs(covariance[:, -1, -1]) / 2)  # the mean cosine of the random drift
    guesses, sensors = [present.copy(), present.copy()], FIRST_ROBOT + odometry.robot[loops.j]
    for sensor in np.unique(sensors):
        own = sensors == sensor
        turned = _BIASES[:, None] * turns[own, 0]
        agreement = np.cos(misclosure[own] - turned) @ weight[own]
        preference = agreement / np.hypot(_BIASES, _BIASES[-1])  # for a smaller bias
        by_chance = 3 * np.sqrt(weight[own] @ weight[own] / 2)  # standard deviations of the sum
        left, last = agreement > max(_AS_GOOD * agreement.max(), by_chance), present[sensor]
        for guess in guesses:
            left &= np.median(np.abs(turned - turns[own] @ last), axis=1) > 1  # radian
            if left.any():
                guess[sensor] = last = _BIASES[left][preference[left].argmax()] * np.eye(2)[0]
    return [guess for guess in guesses if not np.array_equal(guess, present)]
