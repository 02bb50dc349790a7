"""The one model by which hypotheses are compared. docs/methods.md states it in words.

log p = the inliers' and the odometry's marginal likelihood                  log_inliers
      + for each slip, its chance
      + the prior of the variance factors and of the bias
      + for each false event, its chance and the density of what it measured  log_false_events
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, gammaln

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.noise import NoiseModel
from mac_ros.geometry.groups import Group, sandwich, squared_sigmas
from mac_ros.graph.factors import Factors
from mac_ros.graph.odometry import Odometry
from mac_ros.outliers.bias import USUAL_BIAS
from mac_ros.outliers.learning import levels_of
from mac_ros.outliers.posterior import Innovations
from mac_ros.outliers.runs import Runs
from mac_ros.outliers.solution import Slip, Solution

FALSE_SHARE = 0.3, 2.7  # a Beta prior: a tenth of the closures, worth three of them
SLIP_CHANCE = 1e-7  # for each step, that it turns by any angle
# The share of slips that end anywhere. A place that looks alike explains one run of closures just
# as well, so it takes several, which a real kidnapping soon brings.
_CARRIED = 1e-6
_BURST = 1 / 4  # share of its error by which a false constraint may differ from the one before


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
    variances = np.hypot(1, levels_of(hypothesis.noise.variances)).sum()
    bias = np.log(hypothesis.bias_sigmas / USUAL_BIAS).sum() / 2
    total = solution.log_likelihood() + joins + slips - variances - bias
    return float(np.nan_to_num(total, nan=-np.inf))


def log_false_events(outlier: BoolArray, alone: FloatArray, runs: Runs) -> float:
    """The terms of the false events. A single outlier is a run of one.

    `alone` is log_lone_outlier of each. One that follows another in a run may do better.
    """
    following, run = runs.following(outlier), runs.labels[outlier]
    leads = alone > following  # each of these begins an event
    events = np.maximum(np.bincount(run, leads), 1)  # in each run
    lengths = (np.bincount(run) / events)[run[leads]]
    chance = betaln(FALSE_SHARE[0] + len(lengths), FALSE_SHARE[1] + np.count_nonzero(~outlier))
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


def log_lone_outlier(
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
