"""The white noise that odometry shows by itself, as the differences of successive steps.

A robot's real motion changes too, so roughness is an upper bound on that noise.
"""

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.geometry.groups import Group, diagonals

_SIGMA_OF_MEDIAN = 1.48 / np.sqrt(2)  # for the difference of two Gaussian errors
_WINDOW = 11  # differences; their median shows a new floor after six steps, and ignores one turn
_CHANCE = 2.5  # times the usual roughness, which so short a window reaches by chance
_MANOEUVRE = 0.25  # radians; no floor shakes a robot so much in every step


def roughness(group: Group, before: FloatArray, after: FloatArray) -> FloatArray:
    """A standard deviation for each axis, from pairs of successive steps."""
    return _SIGMA_OF_MEDIAN * np.median(np.abs(group.log(after) - group.log(before)), axis=0)


class Floor:
    """How much rougher than usual one segment of odometry is, step by step.

    Only the smoothest axis counts, since a manoeuvre changes some axes and a rough floor all.
    """

    def __init__(self, group: Group) -> None:
        self._group = group
        self._latest: FloatArray = np.zeros((_WINDOW, group.dof))  # steps, as tangent vectors
        self._metres = 0.0
        self._log_sum = 0.0  # of the roughness over the stated noise, for each metre

    def variances(self, steps: FloatArray, roots: FloatArray) -> FloatArray:
        """For the next steps, a factor of at least 1 on the variances that they state."""
        twists = np.concatenate([self._latest, self._group.log(steps)])
        self._latest = twists[-_WINDOW:].copy()
        differences = np.abs(twists[1:] - twists[:-1])
        windows = differences[np.arange(len(steps))[:, None] + np.arange(_WINDOW)]
        shown = _SIGMA_OF_MEDIAN * np.sort(windows, axis=1)[:, _WINDOW // 2]
        level = np.log(np.maximum((shown * np.abs(diagonals(roots))).min(axis=1), 1))
        level[shown[:, self._group.space :].max(axis=1) > _MANOEUVRE] = 0

        # The usual level is a mean over the metres driven, so that standing does not lower it.
        lengths = np.linalg.norm(steps[:, :-1, -1], axis=1) + 1e-12
        metres = self._metres + lengths.cumsum()
        log_sum = self._log_sum + (level * lengths).cumsum()
        self._metres, self._log_sum = float(metres[-1]), float(log_sum[-1])
        over_usual = np.exp(2 * (level - log_sum / metres))
        return 1 + np.maximum(over_usual - _CHANCE**2, 0)
