"""One step towards the noise and the bias that a solution's residuals show.

The variances are learnt by restricted maximum likelihood. At its optimum each one's χ² equals its
redundancy, less the pull of a prior that costs a nat for each factor of e from the stated one.
"""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.estimation.noise import EXACT, FIRST_ROBOT
from mac_ros.outliers.bias import LARGE_BIAS, NOTABLE_BIAS, USUAL_BIAS
from mac_ros.outliers.limits import Limits
from mac_ros.outliers.solution import Solution

_WIDEST_BIAS = np.diag((2 * LARGE_BIAS) ** -2)  # the information that any bias is given
_WORST_TURNS = 25.0  # on the variance; a slip reads as a turn, and more would explain it away
_SIGNIFICANT = 3.0  # standard errors
_GLARING = np.log(3.0**2)  # a threefold standard deviation counts, however few closures show it
_SIGNIFICANT_BIAS = 16.0  # χ², since every search looks anew and real errors are correlated
_STAYING_BIAS = 6.0  # χ² for a notable one, which may have raised the noise and would come and go
_UNSEEN = 1e-3  # redundancy below which nothing shows a variance, so that it is as stated
_PRIOR = 2.0  # degrees of freedom that damp a step, where few constraints show a variance
_LONGEST_STEP = 3.0  # in a level; a longer one may overshoot
_LEAST_ERROR = 0.3  # in a level; a change well below that moves no verdict
# A sensor's log variances from its levels: translation, rotation, and what turning adds to that.
_OF_LEVELS = np.array([[1.0, 0, 0], [0, 1, 0], [0, 1, 1]])


class Learnt(NamedTuple):
    """The next guess at the noise, from a solution under the last."""

    variances: FloatArray
    bias: FloatArray
    bias_sigmas: FloatArray
    change: float  # the largest, in standard errors
    significant: FloatArray  # the variances, with 1 where the data cannot tell them from that

    @classmethod
    def of(cls, solution: Solution, bias_sigmas: FloatArray, limits: Limits) -> "Learnt":
        noise = solution.estimate.reckoning.noise
        limits = limits.beside(noise.variances)
        variances, errors = _next_variances(solution, limits)
        levels = levels_of(variances)
        significant = np.abs(levels) > np.minimum(_SIGNIFICANT * errors, _GLARING)
        if noise._replace(variances=variances).largest < EXACT**2:
            significant[:] = False  # only copies of one measurement agree exactly

        bias = np.zeros_like(noise.bias)
        for sensor, (information, pull) in enumerate(solution.bias_information(), FIRST_ROBOT):
            needed = np.where(bias_sigmas[sensor] > NOTABLE_BIAS, _STAYING_BIAS, _SIGNIFICANT_BIAS)
            likeliest = _likeliest_bias(information, pull, noise.bias[sensor], needed)
            bias[sensor] = likeliest.clip(-limits.bias[sensor], limits.bias[sensor])
        sigmas = np.maximum(np.abs(bias), USUAL_BIAS)

        of_noise = np.abs(levels - levels_of(noise.variances)) / np.maximum(errors, _LEAST_ERROR)
        of_bias = np.abs(np.log(sigmas / bias_sigmas))[FIRST_ROBOT:]
        change = max(of_noise.max(), of_bias.max())
        return cls(variances, bias, sigmas, change, _variances_of(levels * significant, limits))


def levels_of(variances: FloatArray) -> FloatArray:
    """Three for each sensor, in one row. They are 0 for a sensor that is as it states."""
    return (np.log(variances) @ np.linalg.inv(_OF_LEVELS).T).ravel()


def _variances_of(levels: FloatArray, limits: Limits) -> FloatArray:
    factors = np.exp(levels.reshape(-1, 3))
    variances = factors[:, :2].clip(limits.least, limits.most)
    rotation = variances[:, 1]
    turns = (rotation * factors[:, 2]).clip(limits.least[:, 1], _WORST_TURNS * rotation.clip(1))
    return np.column_stack([variances, turns])


def _next_variances(solution: Solution, limits: Limits) -> tuple[FloatArray, FloatArray]:
    """By one Newton step in the levels. Also gives their standard errors."""
    variances = solution.estimate.reckoning.noise.variances
    of_levels = np.kron(np.eye(len(variances)), _OF_LEVELS)
    chi2, redundancy, information = solution.variance_components()
    chi2 = chi2 @ of_levels
    redundancy = redundancy @ of_levels
    information = of_levels.T @ information @ of_levels

    levels = levels_of(variances)
    pull = 2 * levels / np.hypot(1, levels)
    shown = chi2 + _PRIOR - np.minimum(pull, 0)
    expected = redundancy + _PRIOR + np.maximum(pull, 0)
    # Alone each would move by shown / expected. The information says how they share the blame.
    force = shown * np.log(shown / expected)
    curvature = information + np.diag(1.05 * shown - chi2)
    free = ~limits.hold(variances, force.reshape(-1, 3)).ravel()
    step = np.linalg.solve(curvature[np.ix_(free, free)], force[free])
    levels[free] += step.clip(-_LONGEST_STEP, _LONGEST_STEP)
    levels[chi2 + redundancy <= _UNSEEN] = 0

    covariance = 2 * np.linalg.inv(information + _PRIOR * np.eye(len(levels)))
    return _variances_of(levels, limits), np.sqrt(np.abs(covariance.diagonal()))


def _likeliest_bias(
    information: FloatArray, pull: FloatArray, present: FloatArray, needed: FloatArray
) -> FloatArray:
    """By the data alone: none, either kind or both. Each kind must gain the χ² that is `needed`.

    In one loop the two kinds look alike. A bias for each metre spreads the misclosure evenly, as
    least squares would anyway, so the other kind has to fit significantly better.
    """
    best: FloatArray = np.zeros(2)
    best_gain = 0.0
    damped = information + _WIDEST_BIAS
    if pull @ np.linalg.solve(damped, pull) < needed.min():
        return best
    for kinds in np.array([[True, False], [False, True], [True, True]]):
        bias = np.zeros(2)
        bias[kinds] = np.linalg.solve(damped[np.ix_(kinds, kinds)], pull[kinds])
        gain = bias @ pull - needed[kinds].sum()
        lead = _SIGNIFICANT**2 if best.any() and not kinds[0] else 1
        if gain > best_gain + lead:
            best, best_gain = bias, gain
    same_kinds = np.array_equal(best == 0, present == 0)
    if same_kinds and (best - present) @ information @ (best - present) < 1 / 4:
        return present  # half a standard error is not worth new running sums
    return best
