"""What the loops say about the odometry's heading bias, without being wound the right way."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.estimation.reckoning import Reckoning
from mac_ros.graph.factors import Factors

USUAL_BIAS = np.array([5e-5, 1e-3])  # radians a metre, and a radian: what good odometry has
NOTABLE_BIAS = np.array([1e-3, 0.02])  # what is worth calibrating
LARGE_BIAS = np.array([0.02, 0.03])  # what cheap wheels have
_BIASES = np.linspace(-4, 4, 321) * LARGE_BIAS[0]  # fine enough for loops of a kilometre
_AS_GOOD = 0.75  # share of the highest peak; a radian from it, the cosines have fallen to 0.54
_CLOSED = 0.3, 0.05  # radians, and share of its length: one loop in 200 closes so by chance
_MANY = 0.1  # share of the loops that chance does not reach, even where they come in runs


class Loops(NamedTuple):
    """Closures within one segment, held against the odometry as it was measured."""

    sensors: IndexArray
    heading: FloatArray  # the misclosure in radians,
    gap: FloatArray  # and in metres
    turns: FloatArray  # (n, 2): how far a unit of each kind of bias turns the loop
    weight: FloatArray  # the mean cosine of its random drift, by the stated noise

    @classmethod
    def of(cls, reckoning: Reckoning, factors: Factors) -> "Loops":
        odometry, group, noise = reckoning.odometry, reckoning.odometry.group, reckoning.noise
        loops = factors.take((factors.i >= 0) & odometry.on_one_segment(factors.i, factors.j))
        stated = reckoning.under(noise.as_stated())
        motion, covariance = stated.between(loops.i, loops.j)
        misclosure = group.inverse(loops.i_T_j) @ motion
        return cls(
            noise.of_rows(odometry, loops.j),
            group.log(misclosure)[:, -1],
            np.linalg.norm(misclosure[:, :-1, -1], axis=1),
            stated.drift(loops.i, loops.j, loops.j)[:, -1],
            np.exp(-np.abs(covariance[:, -1, -1]) / 2),
        )

    def of_sensor(self, sensor: int) -> "Loops":
        return Loops._make(column[self.sensors == sensor] for column in self)

    def largest_bias(self) -> FloatArray:
        """Of either kind. Many loops close without one, and it must not turn those by a radian.

        A whole turn more in each lap would close them too, and could pass off a kidnapping or a
        smaller map.
        """
        turns = np.abs(self.turns)
        closed = (np.abs(self.heading) < _CLOSED[0]) & (self.gap < _CLOSED[1] * turns[:, 0])
        turns[~closed] = 0
        return 1 / (np.sort(turns, axis=0)[int((1 - _MANY) * len(turns))] + 1e-9)

    def other_biases(self, present: FloatArray, largest: FloatArray) -> list[FloatArray]:
        """Up to two besides the `present` one, with which each robot's loops close in heading.

        They are peaks of Σ cos(misclosure − bias · length), to which false closures add only noise.
        Laps of one length close as well with a whole turn more, so there may be several peaks.
        Only the positions can tell which is right.
        """
        guesses = [present.copy(), present.copy()]
        for sensor in np.unique(self.sensors):
            _, heading, _, turns, weight = self.of_sensor(sensor)
            turned = _BIASES[:, None] * turns[:, 0]
            agreement = np.cos(heading - turned) @ weight
            preference = agreement / np.hypot(_BIASES, _BIASES[-1])  # for a smaller bias
            by_chance = 3 * np.sqrt(weight @ weight / 2)  # standard deviations of the sum
            peaks = agreement > max(_AS_GOOD * agreement.max(), by_chance)
            peaks &= np.abs(_BIASES) <= largest[sensor, 0]
            taken = present[sensor]
            for guess in guesses:
                peaks &= np.median(np.abs(turned - turns @ taken), axis=1) > 1  # radian
                if peaks.any():
                    taken = np.array([_BIASES[peaks][preference[peaks].argmax()], 0])
                    guess[sensor] = taken
        return [guess for guess in guesses if not np.array_equal(guess, present)]
