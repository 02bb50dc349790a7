"""Improve one hypothesis on a sample, until no single change makes it more probable."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.outliers.likelihood import (
    Hypothesis,
    Learnt,
    log_inliers,
    log_outlier,
    log_outliers,
    log_run_length,
)
from mac_ros.outliers.runs import Runs, supporters
from mac_ros.outliers.sample import Sample
from mac_ros.outliers.solution import Solution
from mac_ros.spectral.components import spanning_forest

STEPS = 12  # of Gauss-Newton in one solve
_ROUNDS = 8, 3  # of solving and reclassifying one hypothesis, and in a search that is `hurried`
_VAGUE = 30.0  # leverage from which a constraint cannot be said to have been tested
_PATIENCE = 3.0  # times its last gain in log probability, which a rival may yet gain
_SETTLED = 0.5  # standard errors: a smaller change of the noise ends a fit
_STALE = 4.0  # standard errors by which the noise may move before the runs are grouped anew
_DIVERGED = 2  # solves that a rival may leave unconverged
_GROSS = 4.0  # gates of χ², beyond which an outlier spoils what is learnt from the others


class Fit(NamedTuple):
    """A hypothesis that no single change improves."""

    hypothesis: Hypothesis
    solution: Solution
    chi2: FloatArray  # of each constraint, against all the other inliers
    rejected: BoolArray
    learnt: Learnt
    evidence: float  # its log probability
    runs: Runs
    alone: FloatArray  # log_outlier of each outlier

    def evidence_beside(self, rival: "Fit") -> float:
        """With its false runs allowed to agree as closely as the rival's noise has it.

        Matches that share their data agree closely whether they are true or false, but only a
        hypothesis that believes them learns their noise. One that rejects most of all constraints
        gets no such help, or it would never need to believe any.
        """
        if (outlier := self.hypothesis.outlier).mean() > 0.5:
            return self.evidence
        own, theirs = (log_outliers(outlier, self.alone, each.runs) for each in (self, rival))
        return self.evidence + max(theirs - own, 0)


class Fitter:
    def __init__(
        self, sample: Sample, gate: float, tolerance: FloatArray, extent: float, hurried: bool
    ) -> None:
        """The next search goes on from where this one stops, so a `hurried` one loses only time."""
        self.sample, self.gate, self.tolerance = sample, gate, tolerance
        self._extent, self._rounds = extent, _ROUNDS[hurried]
        self._work = 0  # of the solutions before the last
        self._last: Solution | None = None

    @property
    def work(self) -> int:
        """Of all solutions so far."""
        return self._work + (self._last.work if self._last else 0)

    def fit(
        self, start: Hypothesis, best: Fit | None = None, barred: BoolArray | bool = False
    ) -> Fit:
        """Solve. Remove the worst inliers, or else admit what passes and learn the noise.

        A rival of the `best` is given up if it comes round to that, diverges or cannot catch up.
        Outliers that are `barred` stay out, as do those that have been removed twice.
        """
        sample, now, before, moved, diverged = self.sample, start, -np.inf, 0.0, 0
        removals, runs = np.zeros(len(start.outlier), int) + 2 * barred, self.runs(start)
        for left in reversed(range(self._rounds)):
            solution = self.solution(now).align().descend(STEPS)
            chi2, worst = self.worst(solution, now.outlier, runs.labels, sample.trusted)
            if best and (diverged := diverged + (not solution.converged)) > _DIVERGED:
                return best
            if left and chi2.max(initial=0, where=worst) > _GROSS * self.gate:
                # The next solve starts from before they bent the map.
                now, removals = now._replace(outlier=now.outlier | worst), removals + worst
                if best and _same(now, best.hypothesis):
                    return best
                continue
            now = now._replace(estimate=solution.estimate)
            factors = sample.take(now.outlier).factors(now.noise)
            found = solution.posterior.test(factors, self.tolerance)
            chi2[now.outlier] = found.chi2
            passing = (found.chi2 < self.gate) & (removals[now.outlier] < 2)
            vague = found.apart | ((found.leverage > _VAGUE) & (removals[now.outlier] > 0))
            admitted = self._admitted(solution, now.outlier, runs.labels, passing, vague)
            learnt = Learnt.of(solution, now.bias_sigmas)
            alone = log_outlier(solution.group, factors, found, self._extent, self.gate)
            evidence = log_inliers(now, solution, self._extent)
            evidence += log_outliers(now.outlier, alone, runs)
            settled = learnt.change < _SETTLED and np.array_equal(learnt.bias, now.noise.bias)
            if (
                best
                and evidence + _PATIENCE * abs(evidence - before)
                < best.evidence - admitted.sum() * self.gate
            ):
                break
            if not left or (settled and not (admitted | worst).any()):
                break
            now, before = now.under(variances=learnt.variances, bias=learnt.bias), evidence
            outlier, removals = (now.outlier | worst) & ~admitted, removals + worst
            now = now._replace(outlier=outlier, bias_sigmas=learnt.bias_sigmas)
            moved += learnt.change
            if moved > _STALE:
                runs, moved = self.runs(now), 0.0
        if moved > _SETTLED and now.outlier.any():  # their densities count
            evidence -= log_outliers(now.outlier, alone, runs)
            evidence += log_outliers(now.outlier, alone, runs := self.runs(now))
        # A lone closure on the gate's edge may have gone in and out. It gets the benefit of doubt.
        rejected, run = now.outlier.copy(), runs.labels[now.outlier]
        rejected[now.outlier] = (found.chi2 > self.gate) | vague | (np.bincount(run)[run] > 1)
        return Fit(now, solution, chi2, rejected, learnt, evidence, runs, alone)

    def seeded(self, start: Hypothesis) -> Hypothesis:
        """Improved on its inliers alone, as if its outliers were not there."""
        inliers = ~start.outlier
        part = Fitter(self.sample.take(inliers), self.gate, self.tolerance, self._extent, False)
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
        inliers, chi2 = np.flatnonzero(~outlier), np.zeros(len(outlier))
        if not len(inliers):
            return chi2, outlier & False
        each = np.arange(len(inliers))
        _, run, size = np.unique(runs[inliers], return_inverse=True, return_counts=True)
        members = len(solution.chains) + np.concatenate([each, each])
        both = solution.run_chi2(members, np.concatenate([each, len(each) + run]), self.tolerance)
        chi2[inliers], together = both[: len(each)], both[len(each) :]
        together += 2 * log_run_length(size)
        together *= np.bincount(run, kept[inliers]) == 0
        excess = np.zeros(len(outlier))
        excess[inliers] = np.maximum(chi2[inliers] * ~kept[inliers], together[run])
        worst = (excess > self.gate) & (excess >= share * excess.max())
        return np.where(worst, excess, chi2), worst

    def _admitted(
        self,
        solution: Solution,
        outlier: BoolArray,
        runs: IndexArray,
        passing: BoolArray,
        vague: BoolArray,
    ) -> BoolArray:
        """Outliers that pass with most of their run; of those barely tested, the best supported."""
        outliers, admitted = np.flatnonzero(outlier), outlier & False
        passing &= np.bincount(runs[outliers], passing - 0.5)[runs[outliers]] >= 0
        admitted[outliers[passing & ~vague]] = True
        if len(untested := outliers[passing & vague]):
            factors = self.sample.stated.take(untested)
            ranking = np.argsort(-supporters(solution.estimate, factors).sum(axis=1), kind="stable")
            skeleton, frames = solution.skeleton, solution.problem.gauge.frames() + 1
            a, b = (frames[skeleton.nodes_of(end[ranking])] for end in factors[:2])
            admitted[untested[ranking[[0, *spanning_forest(frames.max() + 1, a, b)]]]] = True
        return admitted


def _same(one: Hypothesis, other: Hypothesis) -> bool:
    alike = np.array_equal(one.noise.variances, other.noise.variances)
    return alike and one.slips is other.slips and np.array_equal(one.outlier, other.outlier)
