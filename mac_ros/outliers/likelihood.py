"""The one model by which hypotheses are compared. docs/outliers.md states it in words.

log p = the inliers' and the odometry's marginal likelihood                  log_inliers
      + for each slip, its chance
      + the prior of the variance factors and of the bias
      + for each false event, its chance and the density of what it measured  log_outliers
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, gammaln

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.noise import FIRST_ROBOT, NoiseModel
from mac_ros.geometry.groups import Group
from mac_ros.graph.factors import Factors
from mac_ros.graph.odometry import Odometry
from mac_ros.outliers.posterior import Innovations
from mac_ros.outliers.runs import Runs
from mac_ros.outliers.solution import LARGEST_BIAS, Slip, Solution

FALSE_SHARE = 0.3, 2.7  # a Beta prior: a tenth of the closures, worth three of them
SLIP_CHANCE = 1e-7  # for each step, that it turns by any angle
# The share of slips that end anywhere. A place that looks alike explains one run of closures just
# as well, so it takes several, which a real kidnapping soon brings.
_CARRIED = 1e-6
USUAL_BIAS = np.array([5e-5, 1e-3])  # radians a metre, and a radian: what good odometry has
NOTABLE_BIAS = np.array([1e-3, 0.02])  # what is worth calibrating
LARGE_BIAS = np.array([0.02, 0.03])  # what cheap wheels have
_WIDEST_BIAS = np.diag((2 * LARGE_BIAS) ** -2)  # the information that any bias is given
_WIDEST = np.log([1e-6, 1e5])  # of a variance factor
_WORST_TURNS = 25.0  # on the variance; a slip reads as a turn, and more would explain it away
_SIGNIFICANT = 3.0  # standard errors
_GLARING = np.log(3.0**2)  # a threefold standard deviation counts, however few closures show it
# The χ² for a bias, since every search looks anew and real errors are correlated; and for a notable
# one that the hypothesis has. That may have raised the noise, and would come and go by rounds.
_SIGNIFICANT_BIAS = 16.0, 6.0
_UNSEEN = 1e-3  # redundancy below which nothing shows a variance, so that it is as stated
# A sensor's log variances from its levels: translation, rotation, and what turning adds to that.
_OF_LEVELS = np.array([[1.0, 0, 0], [0, 1, 0], [0, 1, 1]])


class Hypothesis(NamedTuple):
    """One explanation of a sample. The noise and the bias are those of the estimate's reckoning."""

    estimate: Estimate
    outlier: BoolArray
    slips: tuple[Slip, ...]
    bias_sigmas: FloatArray  # (sensors, 2)

    @property
    def noise(self) -> NoiseModel:
        return self.estimate.reckoning.noise

    def under(self, **changes: FloatArray) -> "Hypothesis":
        """With other `variances` or another `bias`."""
        reckoning = self.estimate.reckoning.under(self.noise._replace(**changes))
        return self._replace(estimate=self.estimate._replace(reckoning=reckoning))

    def without(self, slip: Slip) -> "Hypothesis":
        return self._replace(slips=tuple(each for each in self.slips if each is not slip))

    def reckoned(self) -> "Hypothesis":
        """With the poses of dead reckoning."""
        return self._replace(estimate=Estimate.reckoned(self.estimate.reckoning))


def log_inliers(hypothesis: Hypothesis, solution: Solution, extent: float) -> float:
    """The terms of the inliers, the odometry with its slips, the noise and the bias."""
    # Where one component lies in another is unknown beforehand, as an outlier's pose is.
    joins = -len(solution.problem.gauge.held) * _log_any_pose(solution.group, extent)
    slips = sum(_log_slip(solution.skeleton.odometry, slip, extent) for slip in hypothesis.slips)
    # Each factor of e in a variance costs about one nat, so the stated noise yields to any data.
    variances = np.hypot(1, _levels(hypothesis.noise.variances)).sum()
    bias = np.log(hypothesis.bias_sigmas / USUAL_BIAS).sum() / 2
    total = solution.log_likelihood() + joins + slips - variances - bias
    return float(np.nan_to_num(total, nan=-np.inf))


def log_outliers(outlier: BoolArray, alone: FloatArray, runs: Runs) -> float:
    """The terms of the false events. A single outlier is a run of one.

    `alone` is log_outlier of each. One that follows another in a run may do better.
    """
    following, (a, b) = runs.following(outlier), FALSE_SHARE
    run, leads = runs.labels[outlier], alone > following
    lengths = (np.bincount(run) / np.maximum(np.bincount(run, leads), 1))[run[leads]]
    chance = (
        betaln(a + len(lengths), b + np.count_nonzero(~outlier)) + log_run_length(lengths).sum()
    )
    return float(np.nan_to_num(chance + np.maximum(alone, following).sum(), nan=-np.inf))


def _log_slip(odometry: Odometry, slip: Slip, extent: float) -> float:
    """Its chance. Its step turns on the spot, or else ends anywhere, as an outlier may.

    That density takes the place of the Gaussian's, whose variances are fitted to the slip and
    would favour it over a false run.
    """
    group, (shift, turn), steps = odometry.group, slip.variances, len(slip.rows) - 1
    length = np.linalg.norm(odometry.step[slip.rows[1:], :-1, -1], axis=1).sum()
    reach = 1 + np.sqrt(turn) * length  # metres, since it is not known at which step it turned
    on_the_spot = _log_any_pose(group, reach) - shift / reach**2 / 2
    density = np.logaddexp(on_the_spot, np.log(_CARRIED) + _log_any_pose(group, extent))
    fitted = -(np.log(2 * np.pi * np.repeat(slip.variances, 3)[group.axes]).sum() + 1) / 2
    return float(np.log(SLIP_CHANCE * steps) + min(density - fitted, 0))


def log_run_length(lengths: FloatArray | IndexArray) -> FloatArray:
    """How much rarer than a single outlier a false run is: a power law, cut off at a few dozen.

    Without the cut-off, a long true run could be called false merely to escape a small misfit.
    """
    return -3 * np.log(lengths) - (lengths**2 - 1) / 150


def _log_any_pose(group: Group, extent: float) -> float:
    """The density of a pose that could be any on a map so many metres wide."""
    return float(-group.space * np.log(extent) - (group.dof - group.space) * np.log(2))


def log_outlier(
    group: Group, factors: Factors, found: Innovations, extent: float, gate: float
) -> FloatArray:
    """An outlier lies anywhere, or narrowly misses: a Cauchy density as wide as the gate."""
    dof, space = group.dof, group.space
    scale = np.linalg.slogdet(factors.root)[1] - np.linalg.slogdet(found.covariance)[1] / 2
    near = gammaln((dof + 1) / 2) - (dof + 1) / 2 * np.log(np.pi * (1 + found.chi2 / gate))
    near += scale - dof / 2 * np.log(gate)
    # A position's rotation counts alike whether it is an outlier or not.
    unmeasured = np.linalg.slogdet(factors.root[:, space:, space:] * np.sqrt(2 / np.pi))[1]
    anywhere = _log_any_pose(group, extent) + unmeasured * factors.positional
    either = np.minimum(np.logaddexp(anywhere, near), scale - dof / 2 * np.log(2 * np.pi))
    return np.where(found.apart, anywhere, either)


class Learnt(NamedTuple):
    """The next guess at the noise, from a solution under the last."""

    variances: FloatArray
    bias: FloatArray
    bias_sigmas: FloatArray
    change: float  # the largest, in standard errors
    significant: FloatArray  # the variances, with 1 where the data cannot tell them from that

    @classmethod
    def of(cls, solution: Solution, bias_sigmas: FloatArray) -> "Learnt":
        """At the optimum each variance's χ² equals its redundancy, less the prior's pull."""
        noise = solution.estimate.reckoning.noise
        chi2, redundancy, information = solution.variance_components()
        level, each = _levels(noise.variances).ravel(), np.kron(np.eye(len(noise.bias)), _OF_LEVELS)
        chi2, redundancy, information = chi2 @ each, redundancy @ each, each.T @ information @ each
        pull = 2 * level / np.hypot(1, level)
        shown, expected = chi2 + 2 - np.minimum(pull, 0), redundancy + 2 + np.maximum(pull, 0)
        # Alone each would move by shown / expected. The information says how they share the blame.
        curvature = information + np.diag(1.05 * shown - chi2)
        step = np.linalg.solve(curvature, shown * np.log(shown / expected)).clip(-3, 3)
        variances = _variances((level + step) * (chi2 + redundancy > _UNSEEN))
        learnt = _levels(variances).ravel()
        error = np.sqrt(2 * np.abs(np.linalg.inv(information + 2 * np.eye(len(level))).diagonal()))
        significant = np.abs(learnt) > np.minimum(_SIGNIFICANT * error, _GLARING)

        bias = np.zeros_like(noise.bias)
        for sensor, shown_of_it in enumerate(solution.bias_information(), FIRST_ROBOT):
            least = np.take(_SIGNIFICANT_BIAS, bias_sigmas[sensor] > NOTABLE_BIAS)
            bias[sensor] = _likeliest_bias(*shown_of_it, noise.bias[sensor], least)
        sigmas = np.maximum(np.abs(bias), USUAL_BIAS)
        change = max(
            (np.abs(learnt - level) / np.maximum(error, 0.3)).max(),
            np.abs(np.log(sigmas / bias_sigmas))[FIRST_ROBOT:].max(),
        )
        return cls(variances, bias, sigmas, change, _variances(learnt * significant))


def _likeliest_bias(
    information: FloatArray, pull: FloatArray, now: FloatArray, least: FloatArray
) -> FloatArray:
    """By the data alone: none, either kind or both.

    In one loop the two kinds look alike. A bias for each metre spreads the misclosure evenly, as
    least squares would anyway, so the other kind has to fit significantly better.
    """
    best: FloatArray = np.zeros(2)
    best_gain = 0.0
    if pull @ np.linalg.solve(information + _WIDEST_BIAS, pull) < least.min():
        return best
    for kinds in np.array([[True, False], [False, True], [True, True]]):
        bias, own = np.zeros(2), (information + _WIDEST_BIAS)[np.ix_(kinds, kinds)]
        bias[kinds] = np.linalg.solve(own, pull[kinds]).clip(-LARGEST_BIAS, LARGEST_BIAS)
        lead = _SIGNIFICANT**2 if best.any() and not kinds[0] else 1
        if (gain := bias @ pull - least @ kinds) > best_gain + lead:
            best, best_gain = bias, gain
    same = np.array_equal(best == 0, now == 0) and (best - now) @ information @ (best - now) < 0.25
    return now if same else best  # a small change is not worth new running sums


def _levels(variances: FloatArray) -> FloatArray:
    return np.log(variances) @ np.linalg.inv(_OF_LEVELS).T


def _variances(levels: FloatArray) -> FloatArray:
    variances = np.exp((levels.reshape(-1, 3) @ _OF_LEVELS.T).clip(*_WIDEST))
    variances[:, 2] = np.minimum(variances[:, 2], _WORST_TURNS * np.maximum(variances[:, 1], 1))
    return variances
