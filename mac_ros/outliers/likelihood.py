"""The one model by which hypotheses are compared. docs/outliers.md states it in words.

log p = the inliers' and the odometry's marginal likelihood        Solution.log_likelihood
      + for each false event, its chance and the density of what it measured
      + for each slip, its chance
      + the prior of the variance factors and of the bias
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, gammaln

from mac_ros.arrays import BoolArray, FloatArray
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.noise import FIRST_ROBOT, NoiseModel
from mac_ros.outliers.posterior import Innovations
from mac_ros.outliers.solution import Slip, Solution
from mac_ros.skeleton.factors import Factors

FALSE_SHARE = 0.3, 2.7  # a Beta prior: a tenth of the closures, worth three of them
RUN_GOES_ON = 0.8  # the chance that a false closure is followed by one that agrees with it
SLIP_CHANCE = 1e-6  # of each step
USUAL_BIAS = np.array([5e-5, 1e-3])  # radians a metre, and a radian: what good odometry has
LARGE_BIAS = np.array([0.02, 0.03])  # and cheap wheels
_WIDEST = np.log([1e-6, 1e4])  # of a variance factor
_SIGNIFICANT = 3.0  # standard errors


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


def log_prior(hypothesis: Hypothesis, events: int) -> float:
    """`events` are the outliers that follow no other in a run."""
    outliers, (a, b) = int(hypothesis.outlier.sum()), FALSE_SHARE
    false = betaln(a + events, b + len(hypothesis.outlier) - outliers)
    false += (outliers - events) * np.log(RUN_GOES_ON)
    slips = sum(np.log(SLIP_CHANCE * (len(slip.rows) - 1)) for slip in hypothesis.slips)
    # Each factor of e in a variance costs about one nat, so the stated noise yields to any data.
    variances = np.hypot(1, np.log(hypothesis.noise.variances)).sum()
    return float(false + slips - variances - np.log(hypothesis.bias_sigmas / USUAL_BIAS).sum() / 2)


def log_anywhere(factors: Factors, extent: float) -> FloatArray:
    """The density of a measurement that could have named any pose on a map so many metres wide."""
    dof, space = factors.root.shape[1], factors.antenna.shape[1]
    unmeasured = np.linalg.slogdet(factors.root[:, space:, space:] / np.sqrt(2 * np.pi))[1]
    turned = np.where(factors.positional, unmeasured, -(dof - space) * np.log(2))
    return turned - space * np.log(extent)


def log_outlier(factors: Factors, found: Innovations, extent: float, gate: float) -> FloatArray:
    """An outlier lies anywhere, or narrowly misses: a Cauchy density as wide as the gate."""
    dof = factors.root.shape[1]
    scale = np.linalg.slogdet(factors.root)[1] - np.linalg.slogdet(found.covariance)[1] / 2
    near = gammaln((dof + 1) / 2) - (dof + 1) / 2 * np.log(np.pi * (1 + found.chi2 / gate))
    near += scale - dof / 2 * np.log(gate)
    anywhere = log_anywhere(factors, extent)
    either = np.minimum(np.logaddexp(anywhere, near), scale - dof / 2 * np.log(2 * np.pi))
    return np.where(found.apart, anywhere, either)


class Learnt(NamedTuple):
    """The next guess at the noise, from a solution under the last."""

    variances: FloatArray
    bias: FloatArray
    bias_sigmas: FloatArray
    change: float  # the largest, in standard errors
    significant: BoolArray  # which variances the data tell apart from the stated ones

    @classmethod
    def of(cls, solution: Solution, bias_sigmas: FloatArray) -> "Learnt":
        """At the optimum each variance's χ² equals its redundancy, less the prior's pull."""
        noise = solution.estimate.reckoning.noise
        chi2, redundancy, information = solution.variance_components()
        level = np.log(noise.variances).ravel()
        pull = 2 * level / np.hypot(1, level)
        shown, expected = chi2 + 2 - np.minimum(pull, 0), redundancy + 2 + np.maximum(pull, 0)
        # Alone each would move by shown / expected. The information says how they share the blame.
        curvature = information + np.diag(1.05 * shown - chi2)
        step = np.linalg.solve(curvature, shown * np.log(shown / expected)).clip(-3, 3)
        learnt = (level + step).clip(*_WIDEST)
        error = np.sqrt(2 * np.abs(np.linalg.inv(information + 2 * np.eye(len(level))).diagonal()))
        significant = np.abs(learnt) > _SIGNIFICANT * np.minimum(error, 0.5)

        spread = solution.bias_variances
        sigmas = np.sqrt(solution.bias**2 + spread).clip(USUAL_BIAS, 3 * LARGE_BIAS)
        bias = np.where(solution.bias**2 > _SIGNIFICANT**2 / 2 * spread, solution.bias, 0)
        bias = np.where((bias != 0) & ((bias - noise.bias) ** 2 < spread / 4), noise.bias, bias)
        change = max(
            (np.abs(learnt - level) / np.maximum(error, 0.3)).max(),
            np.abs(np.log(sigmas / bias_sigmas))[FIRST_ROBOT:].max(),
        )
        shape = noise.variances.shape
        return cls(np.exp(learnt).reshape(shape), bias, sigmas, change, significant.reshape(shape))
