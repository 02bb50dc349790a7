"""Improve one hypothesis on a sample, until no single change makes it more probable."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.outliers.learning import Learnt
from mac_ros.outliers.likelihood import (
    Hypothesis,
    log_false_events,
    log_inliers,
    log_lone_outlier,
    log_run_length,
)
from mac_ros.outliers.limits import Limits
from mac_ros.outliers.posterior import Innovations
from mac_ros.outliers.runs import Runs, supporters
from mac_ros.outliers.sample import Sample
from mac_ros.outliers.solution import Solution
from mac_ros.spectral.components import spanning_forest

_STEPS = 12  # of Gauss-Newton in one solve
_ROUNDS = 8  # of solving and reclassifying one hypothesis; the next search goes on from there
_VAGUE = 30.0  # leverage from which a constraint cannot be said to have been tested
_SETTLED = 0.5  # standard errors: a smaller change of the noise ends a fit
_DIVERGED = 2  # solves that a rival may leave unconverged
_GROSS = 4.0  # gates of χ², beyond which an outlier spoils what is learnt from the others


class Fit(NamedTuple):
    """A hypothesis that no single change improves."""

    hypothesis: Hypothesis
    solution: Solution
    chi2: FloatArray  # of each constraint, against all the other inliers
    learnt: Learnt
    evidence: float  # its log probability


class Fitter:
    def __init__(
        self, sample: Sample, gate: float, tolerance: FloatArray, extent: float, limits: Limits
    ) -> None:
        self.sample, self.gate, self.tolerance = sample, gate, tolerance
        self._extent, self.limits = extent, limits
        self._work = 0  # of the solutions before the last
        self._last: Solution | None = None

    @property
    def work(self) -> int:
        """Of all solutions so far."""
        return self._work + (self._last.work if self._last else 0)

    def fit(self, start: Hypothesis, best: Fit | None = None) -> Fit:
        """Solve. Remove the worst inliers, or else admit what passes and learn the noise.

        A rival of the `best` is given up if it comes round to that, or diverges.
        Outliers that have been removed twice stay out.
        """
        hypothesis, runs = start, self.runs(start)
        removals = np.zeros(len(start.outlier), int)
        diverged = 0
        for rounds_left in reversed(range(_ROUNDS)):
            outlier = hypothesis.outlier
            solution = self.solution(hypothesis).align().descend(_STEPS)
            if not solution.converged:
                diverged += 1
            if best and diverged > _DIVERGED:
                return best
            chi2, worst = self.worst(solution, outlier, runs.labels, self.sample.trusted)
            removals[worst] += 1
            if rounds_left and chi2.max(initial=0, where=worst) > _GROSS * self.gate:
                # The next solve starts from before they bent the map.
                hypothesis = hypothesis._replace(outlier=outlier | worst)
                if best and _same(hypothesis, best.hypothesis):
                    return best
                continue

            hypothesis = hypothesis._replace(estimate=solution.estimate)
            factors = self.sample.take(outlier).factors(hypothesis.noise)
            misses = solution.posterior.test(factors, self.tolerance)
            chi2[outlier] = misses.chi2
            admitted = self._admitted(solution, outlier, runs.labels, misses, removals[outlier])
            learnt = Learnt.of(solution, hypothesis.bias_sigmas, self.limits)
            same_bias = np.array_equal(learnt.bias, hypothesis.noise.bias)
            settled = learnt.change < _SETTLED and same_bias and not (admitted | worst).any()
            if settled or not rounds_left:
                break
            hypothesis = hypothesis.under(variances=learnt.variances, bias=learnt.bias)._replace(
                outlier=(outlier | worst) & ~admitted, bias_sigmas=learnt.bias_sigmas
            )

        # Densities go by the noise, and those of fixes also by the map's heading.
        relearnt = hypothesis.noise is not start.noise
        if (relearnt and outlier.any()) or runs.absolute[outlier].any():
            runs = self.runs(hypothesis)
        alone = log_lone_outlier(solution.group, factors, misses, self._extent, self.gate)
        evidence = log_inliers(hypothesis, solution, self._extent)
        evidence += log_false_events(outlier, alone, runs)
        return Fit(hypothesis, solution, chi2, learnt, evidence)

    def seeded(self, start: Hypothesis) -> Hypothesis:
        """Improved on its inliers alone, as if its outliers were not there."""
        inliers = ~start.outlier
        sample = self.sample.take(inliers)
        part = Fitter(sample, self.gate, self.tolerance, self._extent, self.limits)
        found = part.fit(start._replace(outlier=start.outlier[inliers])).hypothesis
        self._work, outlier = self._work + part.work, start.outlier.copy()
        outlier[inliers] = found.outlier
        return found._replace(outlier=outlier)

    def solution(self, hypothesis: Hypothesis, meshed: bool = True) -> Solution:
        estimate, outlier, slips, bias_sigmas = hypothesis
        solution = Solution(estimate, self.sample.take(~outlier), slips, bias_sigmas, meshed)
        self._work, self._last = self.work, solution
        return solution

    def runs(self, hypothesis: Hypothesis) -> Runs:
        factors = self.sample.factors(hypothesis.noise)
        return Runs.of(hypothesis.estimate, factors, self.tolerance, self.gate)

    def worst(
        self,
        solution: Solution,
        outlier: BoolArray,
        runs: IndexArray,
        kept: BoolArray,
        share: float = 0.25,
    ) -> tuple[FloatArray, BoolArray]:
        """Each inlier's χ²; and those that fail, alone or as a run, nearly as badly as any."""
        inliers = np.flatnonzero(~outlier)
        chi2, excess = np.zeros(len(outlier)), np.zeros(len(outlier))
        if not len(inliers):
            return chi2, np.zeros(len(outlier), bool)
        # Each is tested as a run of its own, and with its run.
        own = np.arange(len(inliers))
        _, leaders, run, size = np.unique(
            runs[inliers], return_index=True, return_inverse=True, return_counts=True
        )
        members = len(solution.chains) + np.tile(own, 2)
        both = solution.run_chi2(members, np.append(own, len(own) + run), self.tolerance)
        chi2[inliers], together = np.split(both, [len(own)])
        together += 2 * log_run_length(size, self.sample.stated.i[inliers[leaders]] < 0)
        together[run[kept[inliers]]] = 0
        excess[inliers] = np.maximum(chi2[inliers], together[run])
        excess[kept] = 0
        worst = (excess > self.gate) & (excess >= share * excess.max())
        return np.where(worst, excess, chi2), worst

    def _admitted(
        self,
        solution: Solution,
        outlier: BoolArray,
        runs: IndexArray,
        misses: Innovations,
        removals: IndexArray,
    ) -> BoolArray:
        """Outliers that pass with most of their run; of those barely tested, the best supported."""
        outliers, admitted = np.flatnonzero(outlier), np.zeros(len(outlier), bool)
        passing = (misses.chi2 < self.gate) & (removals < 2)
        votes = np.bincount(runs[outliers], np.where(passing, 1, -1))
        passing &= votes[runs[outliers]] >= 0
        vague = misses.apart | ((misses.leverage > _VAGUE) & (removals > 0))
        admitted[outliers[passing & ~vague]] = True
        untested = outliers[passing & vague]
        if len(untested):
            factors = self.sample.stated.take(untested)
            ranking = np.argsort(-supporters(solution.estimate, factors).sum(axis=1), kind="stable")
            skeleton, frames = solution.skeleton, solution.problem.gauge.frames() + 1
            a, b = (frames[skeleton.nodes_of(end[ranking])] for end in factors[:2])
            admitted[untested[ranking[[0, *spanning_forest(frames.max() + 1, a, b)]]]] = True
        return admitted


def _same(one: Hypothesis, other: Hypothesis) -> bool:
    alike = np.array_equal(one.noise.variances, other.noise.variances)
    return alike and one.slips is other.slips and np.array_equal(one.outlier, other.outlier)
