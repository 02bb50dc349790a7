"""The one model by which hypotheses are compared. docs/outliers.md states it in words.

log p = the inliers' and the odometry's marginal likelihood                  log_inliers
      + for each slip, its chance
      + the prior of the variance factors and of the bias
      + for each false event, its chance and the density of what it measured  log_outliers
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, gammaln

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.noise import EXACT, FIRST_ROBOT, NoiseModel
from mac_ros.geometry.groups import Group, sandwich, squared_sigmas
from mac_ros.graph.factors import Factors
from mac_ros.graph.odometry import Odometry
from mac_ros.outliers.bias import LARGE_BIAS, NOTABLE_BIAS, USUAL_BIAS
from mac_ros.outliers.limits import Limits
from mac_ros.outliers.posterior import Innovations
from mac_ros.outliers.runs import Runs
from mac_ros.outliers.solution import Slip, Solution

FALSE_SHARE = 0.3, 2.7  # a Beta prior: a tenth of the closures, worth three of them
SLIP_CHANCE = 1e-7  # for each step, that it turns by any angle
# The share of slips that end anywhere. A place that looks alike explains one run of closures just
# as well, so it takes several, which a real kidnapping soon brings.
_CARRIED = 1e-6
_BURST = 1 / 4  # share of its error by which a false constraint may differ from the one before
_WIDEST_BIAS = np.diag((2 * LARGE_BIAS) ** -2)  # the information that any bias is given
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

    def under(self, **changes: Any) -> "Hypothesis":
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
    chance = betaln(a + len(lengths), b + np.count_nonzero(~outlier))
    chance += log_run_length(lengths, runs.absolute[outlier][leads]).sum()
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


def log_run_length(lengths: FloatArray | IndexArray, absolute: BoolArray) -> FloatArray:
    """How much rarer than a single outlier a false run is: a power law.

    A receiver may be wrong for minutes. Places look alike for a few dozen closures only. Without
    that cut-off a long true run could be called false merely to escape a small misfit.
    """
    return -3 * np.log(lengths) - np.where(absolute, 0, (lengths**2 - 1) / 150)


def _log_any_pose(group: Group, extent: float) -> float:
    """The density of a pose that could be any on a map so many metres wide."""
    return float(-group.space * np.log(extent) - (group.dof - group.space) * np.log(2))


def log_outlier(
    group: Group, factors: Factors, found: Innovations, extent: float, gate: float
) -> FloatArray:
    """An outlier lies anywhere, or narrowly misses, or is off much as the one before it was.

    A narrow miss has a Cauchy density as wide as the gate.
    """
    dof, space = group.dof, group.space
    scale = np.linalg.slogdet(factors.root)[1] - np.linalg.slogdet(found.covariance)[1] / 2
    near = gammaln((dof + 1) / 2) - (dof + 1) / 2 * np.log(np.pi * (1 + found.chi2 / gate))
    near += scale - dof / 2 * np.log(gate)
    # A position's rotation counts alike whether it is an outlier or not.
    unmeasured = np.linalg.slogdet(factors.root[:, space:, space:] * np.sqrt(2 / np.pi))[1]
    anywhere = _log_any_pose(group, extent) + unmeasured * factors.positional
    either = np.logaddexp(anywhere, near)
    either[1:] = np.logaddexp(either[1:], _log_burst(group, factors, found.error))
    return np.where(found.apart, anywhere, np.minimum(either, scale - dof / 2 * np.log(2 * np.pi)))


def _log_burst(group: Group, factors: Factors, errors: FloatArray) -> FloatArray:
    """The density of each error but the first, given the one before.

    Whatever fools a front end, such as a distant view, goes on doing so for a while.
    """
    sizes = np.column_stack([np.linalg.norm(errors[:, : group.space], axis=1), group.angle(errors)])
    sigmas = _BURST * np.repeat(sizes[:-1], 3, axis=1)[:, group.axes]
    spread = 2 * sandwich(np.linalg.inv(factors.root[1:]), np.eye(group.dof))
    spread += sigmas[:, :, None] ** 2 * np.eye(group.dof)
    chi2 = squared_sigmas(np.diff(errors, axis=0), spread)
    return -(chi2 + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2


class Learnt(NamedTuple):
    """The next guess at the noise, from a solution under the last."""

    variances: FloatArray
    bias: FloatArray
    bias_sigmas: FloatArray
    change: float  # the largest, in standard errors
    significant: FloatArray  # the variances, with 1 where the data cannot tell them from that

    @classmethod
    def of(cls, solution: Solution, bias_sigmas: FloatArray, limits: Limits) -> "Learnt":
        """At the optimum each variance's χ² equals its redundancy, less the prior's pull."""
        noise = solution.estimate.reckoning.noise
        limits = limits.beside(noise.variances)
        chi2, redundancy, information = solution.variance_components()
        level, each = _levels(noise.variances).ravel(), np.kron(np.eye(len(noise.bias)), _OF_LEVELS)
        chi2, redundancy, information = chi2 @ each, redundancy @ each, each.T @ information @ each
        pull = 2 * level / np.hypot(1, level)
        shown, expected = chi2 + 2 - np.minimum(pull, 0), redundancy + 2 + np.maximum(pull, 0)
        # Alone each would move by shown / expected. The information says how they share the blame.
        curvature = information + np.diag(1.05 * shown - chi2)
        force, step = shown * np.log(shown / expected), np.zeros(len(level))
        free = ~limits.hold(noise.variances, force.reshape(-1, 3)).ravel()
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], force[free]).clip(-3, 3)
        variances = _variances((level + step) * (chi2 + redundancy > _UNSEEN), limits)
        learnt = _levels(variances).ravel()
        error = np.sqrt(2 * np.abs(np.linalg.inv(information + 2 * np.eye(len(level))).diagonal()))
        significant = np.abs(learnt) > np.minimum(_SIGNIFICANT * error, _GLARING)
        if noise._replace(variances=variances).largest < EXACT**2:
            significant[:] = False  # only copies of one measurement agree exactly

        bias = np.zeros_like(noise.bias)
        for sensor, shown_of_it in enumerate(solution.bias_information(), FIRST_ROBOT):
            least = np.take(_SIGNIFICANT_BIAS, bias_sigmas[sensor] > NOTABLE_BIAS)
            likeliest = _likeliest_bias(*shown_of_it, noise.bias[sensor], least)
            bias[sensor] = likeliest.clip(-limits.bias[sensor], limits.bias[sensor])
        sigmas = np.maximum(np.abs(bias), USUAL_BIAS)
        change = max(
            (np.abs(learnt - level) / np.maximum(error, 0.3)).max(),
            np.abs(np.log(sigmas / bias_sigmas))[FIRST_ROBOT:].max(),
        )
        return cls(variances, bias, sigmas, change, _variances(learnt * significant, limits))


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
        bias[kinds] = np.linalg.solve(own, pull[kinds])
        lead = _SIGNIFICANT**2 if best.any() and not kinds[0] else 1
        if (gain := bias @ pull - least @ kinds) > best_gain + lead:
            best, best_gain = bias, gain
    same = np.array_equal(best == 0, now == 0) and (best - now) @ information @ (best - now) < 0.25
    return now if same else best  # a small change is not worth new running sums


def _levels(variances: FloatArray) -> FloatArray:
    return np.log(variances) @ np.linalg.inv(_OF_LEVELS).T


def _variances(levels: FloatArray, limits: Limits) -> FloatArray:
    factors = np.exp(levels.reshape(-1, 3))
    variances = factors[:, :2].clip(limits.least, limits.most)
    rotation = variances[:, 1]
    turns = (rotation * factors[:, 2]).clip(limits.least[:, 1], _WORST_TURNS * rotation.clip(1))
    return np.column_stack([variances, turns])
