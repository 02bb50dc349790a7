"""Find the likeliest hypothesis: improve the incumbent, then let a few rivals challenge it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.errors import SolveError
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.noise import FIRST_ROBOT
from mac_ros.outliers.likelihood import (
    LARGE_BIAS,
    USUAL_BIAS,
    Hypothesis,
    Learnt,
    log_outlier,
    log_probability,
    log_run_length,
)
from mac_ros.outliers.posterior import Posterior
from mac_ros.outliers.runs import Runs, supporters
from mac_ros.outliers.sample import Sample
from mac_ros.outliers.slips import likeliest_slip
from mac_ros.outliers.solution import Solution
from mac_ros.spectral.components import spanning_forest

_ROUNDS = 8, 3  # of solving and reclassifying one hypothesis, and in a search that is `hurried`
_STEPS = 12  # of Gauss-Newton in one solve
_FEW = 50  # constraints, among which every rival is cheap and none is far-fetched
_LOOSER = 30.0  # factor on the variances from which a rival starts
_CHALLENGES = 3  # groups of outliers that get a rival of their own in one search
_VAGUE = 30.0  # leverage from which a constraint cannot be said to have been tested
_EXPLAINED = 0.7  # share of a conflict that a slip must resolve, to be worth a fit
_PATIENCE = 3.0  # times its last gain in log probability, which a rival may yet gain
_LEAST_SLIP = 8.0  # gates of χ² by the stated noise; real odometry has tails as heavy as that
_GROSS = 4.0  # gates of χ², beyond which an outlier spoils what is learnt from the others
_CLOSE = 3.0  # nats within which two hypotheses are both plausible


class Fit(NamedTuple):
    """A hypothesis that no single change improves."""

    hypothesis: Hypothesis
    solution: Solution
    chi2: FloatArray  # of each constraint, against all the other inliers
    rejected: BoolArray
    learnt: Learnt
    evidence: float  # its log probability


class Search:
    def __init__(
        self, sample: Sample, gate: float, tolerance: FloatArray, extent: float, hurried: bool
    ) -> None:
        """The next search goes on from where this one stops, so a `hurried` one loses only time."""
        self._rounds = _ROUNDS[hurried]
        self._sample, self._gate, self._tolerance, self._extent = sample, gate, tolerance, extent
        self.contested = np.zeros(len(sample.indices), bool)  # a close rival disagrees on these
        self._work, self._thorough = 0, False
        self._last: Solution | None = None

    def best(
        self,
        incumbent: Fit,
        recent: BoolArray,
        held_out: Callable[[Posterior], float],
        thorough: bool,
        most_work: float,
    ) -> Fit:
        """A rival must also gain on the log probability of the constraints that are `held_out`.

        Unless it is `thorough`, only `recent` outliers get a rival of their own. No rival starts
        once the search has done `most_work`.
        """
        best, self._thorough = incumbent, thorough
        for kind in (self._other_noise, self._other_inliers, self._other_slips):
            for attempt in kind(best, recent):
                if self.work > most_work:
                    return best
                with suppress(SolveError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                    if (rival := attempt(best) or best) is best:
                        continue
                    margin = rival.evidence - best.evidence
                    differ = rival.hypothesis.outlier ^ best.hypothesis.outlier
                    if margin > 0 and differ.any():
                        margin += held_out(rival.solution.posterior)
                        margin -= held_out(best.solution.posterior)
                    self.contested |= differ & (abs(margin) < _CLOSE)
                    if margin > 1:
                        best = rival
        return best

    def fit(
        self, start: Hypothesis, best: Fit | None = None, barred: BoolArray | bool = False
    ) -> Fit:
        """Solve. Remove the worst inliers, or else admit what passes and learn the noise.

        A rival of the `best` is given up once it has come round to that, or cannot catch up.
        Outliers that are `barred` stay out, as do those that have been removed twice.
        """
        sample, now, before = self._sample, start, -np.inf
        removals, runs = np.zeros(len(start.outlier), int) + 2 * barred, self._runs(start)
        for left in reversed(range(self._rounds)):
            solution = self._solution(now).align().descend(_STEPS)
            chi2, worst = self._worst(solution, now.outlier, runs.labels, sample.trusted)
            if left and chi2.max(initial=0, where=worst) > _GROSS * self._gate:
                # The next solve starts from before they bent the map.
                now, removals = now._replace(outlier=now.outlier | worst), removals + worst
                if best and _same(now, best.hypothesis):
                    return best
                continue
            now = now._replace(estimate=solution.estimate)
            factors = sample.take(now.outlier).factors(now.noise)
            found = solution.posterior.test(factors, self._tolerance)
            chi2[now.outlier] = found.chi2
            passing = (found.chi2 < self._gate) & (removals[now.outlier] < 2)
            vague = found.apart | ((found.leverage > _VAGUE) & (removals[now.outlier] > 0))
            admitted = self._admitted(solution, now.outlier, runs.labels, passing, vague)
            learnt = Learnt.of(solution, now.bias_sigmas)
            alone = log_outlier(solution.group, factors, found, self._extent, self._gate)
            evidence = log_probability(now, solution, alone, runs, self._extent)
            settled = learnt.change < 0.5 and np.array_equal(learnt.bias, now.noise.bias)
            if (
                best
                and evidence + _PATIENCE * abs(evidence - before)
                < best.evidence - admitted.sum() * self._gate
            ):
                break
            if not left or (settled and not (admitted | worst).any()):
                break
            now, before = now.under(variances=learnt.variances, bias=learnt.bias), evidence
            outlier, removals = (now.outlier | worst) & ~admitted, removals + worst
            now = now._replace(outlier=outlier, bias_sigmas=learnt.bias_sigmas)
            if learnt.change > 2:
                runs = self._runs(now)
        # A lone closure on the gate's edge may have gone in and out. It gets the benefit of doubt.
        rejected, run = now.outlier.copy(), runs.labels[now.outlier]
        rejected[now.outlier] = (found.chi2 > self._gate) | vague | (np.bincount(run)[run] > 1)
        return Fit(now, solution, chi2, rejected, learnt, evidence)

    def _other_noise(self, fit: Fit, recent: BoolArray) -> Iterator["Rival"]:
        """A wrong noise confirms itself, by what it rejects or by what it lets in."""
        now, few = fit.hypothesis, len(recent) < _FEW
        variances, dof = now.noise.variances, len(self._tolerance)
        looser = variances * np.where(np.arange(len(variances)) < FIRST_ROBOT, 1, _LOOSER)[:, None]
        conflict = now.outlier[recent].sum() > recent.sum() / 4 or (few and now.outlier.any())
        if conflict:
            yield partial(self._afresh, now, looser, LARGE_BIAS)
            yield partial(self._afresh, now, variances * _LOOSER, USUAL_BIAS)
        biased = (np.abs(now.noise.bias) > LARGE_BIAS / [20, 1]).any()
        if few and (conflict or variances.max() > 3 or now.slips or biased):
            reckoned = now.under(bias=0 * now.noise.bias)
            reckoned = reckoned._replace(estimate=Estimate.reckoned(reckoned.estimate.reckoning))
            yield partial(self._afresh, reckoned, variances**0, USUAL_BIAS)
            yield partial(self._afresh, reckoned, looser / variances, LARGE_BIAS)
        if len(recent) < 2 * _FEW and variances.max() > 3 and (worst := self._worst_run(fit)).any():
            # It may have raised the noise until it hides there.
            yield partial(self.fit, now._replace(outlier=now.outlier | worst), barred=worst)
        even = variances.max(axis=1, keepdims=True).repeat(3, axis=1)
        hidden = (even[:, 0] > _LOOSER * np.maximum(variances[:, :2].min(axis=1), 1))[:, None]
        if hidden.any():  # a variance that is far too small does not show beside the other
            yield partial(self.fit, now.under(variances=np.where(hidden, even, variances)))
        typical = np.median(np.append(_leave_one_out(fit.solution), np.inf))
        if len(recent) > 2 and typical < chdtri(dof, 0.5) / 4 and variances.min() > 1e-5:
            yield partial(self._afresh, now, variances / _LOOSER, USUAL_BIAS)

    def _other_inliers(self, fit: Fit, recent: BoolArray) -> Iterator["Rival"]:
        """Outliers that support each other may be right, and an inlier or the odometry wrong."""
        outlier = np.flatnonzero(fit.hypothesis.outlier)
        if not len(outlier):
            return
        if unwound := fit.solution.unwound():
            yield partial(self.fit, fit.hypothesis._replace(estimate=unwound))
        support = supporters(fit.solution.estimate, self._sample.stated.take(outlier))
        least = 1 if len(recent) < _FEW or len(outlier) <= _CHALLENGES else 3
        for _ in range(_CHALLENGES):
            size, new = support.sum(axis=1), (support & recent[outlier]).sum(axis=1)
            votes = (size + 3 * new) * ((size >= least) & (self._thorough | (new > 0)))
            if not votes.any():
                break
            members = support[len(votes) - 1 - votes[::-1].argmax()].copy()
            support[members], support[:, members] = False, False
            yield from self._challenges(outlier[members])

    def _challenges(self, members: IndexArray) -> Iterator["Rival"]:
        def believed(best: Fit) -> Hypothesis | None:
            outlier = best.hypothesis.outlier.copy()
            if 2 * outlier[members].sum() < len(members):
                return None  # an earlier rival has let them in
            outlier[members] = False
            return best.hypothesis._replace(outlier=outlier)

        yield lambda best: (start := believed(best)) and self._displacing(start, members, best)
        if len(members) > 1:
            yield lambda best: (start := believed(best)) and self._slipping(start, best)

    def _other_slips(self, fit: Fit, _: BoolArray) -> Iterator["Rival"]:
        """A slip may have passed for noise, or have lost the closures that spoke for it."""

        def without(slip: object) -> Rival:
            def rival(best: Fit) -> Fit | None:
                others = tuple(each for each in best.hypothesis.slips if each is not slip)
                start = best.hypothesis._replace(slips=others)
                rise = (self._solution(start).descend(1).residual ** 2).sum()
                rise -= (best.solution.residual**2).sum()
                return self.fit(start, best) if rise < 2 * self._gate else None

            return rival

        if likeliest_slip(fit.solution, self._gate):  # the noise that it has raised may hide more
            yield lambda best: self._slipping(best.hypothesis, best)
        yield from map(without, fit.hypothesis.slips)

    def _afresh(self, start: Hypothesis, variances: FloatArray, bias: FloatArray, best: Fit) -> Fit:
        """Descend on all constraints under a Cauchy kernel, and take those that then fit."""
        sigmas = np.maximum(start.bias_sigmas, bias)
        start = Hypothesis(
            start.under(variances=variances).estimate, start.outlier & False, (), sigmas
        )
        solution = self._solution(start).align()
        for _ in range(4):  # the weights have to settle too
            solution.descend(_STEPS // 2, Kernel())
        chi2 = solution.problem.chi2(solution.nodes)[len(solution.chains) :]
        outlier = (
            chi2 > max(self._gate, 20 * float(np.quantile(chi2, 0.25)))
        ) & ~self._sample.trusted
        return self.fit(start._replace(estimate=solution.estimate, outlier=outlier), best)

    def _displacing(self, start: Hypothesis, members: IndexArray, best: Fit) -> Fit | None:
        """Remove the inliers that contradict these constraints, unless that takes far more."""
        runs, kept = self._runs(start).labels, self._sample.trusted.copy()
        kept[members], outlier = True, start.outlier
        for _ in range(_CHALLENGES + 1):
            solution = self._solution(start._replace(outlier=outlier)).descend(1)
            worst = self._worst(solution, outlier, runs, kept, share=1.0)[1]
            if not worst.any():
                return self.fit(start._replace(outlier=outlier), best)
            outlier = outlier | worst
        return None

    def _slipping(self, start: Hypothesis, best: Fit) -> Fit | None:
        """Add the slip that explains most, if that is most of what the new inliers add to χ²."""
        solution = self._solution(start, meshed=False).descend(1)
        rise = (solution.residual**2).sum() - (best.solution.residual**2).sum()
        variance = float(start.noise.variances[FIRST_ROBOT:].max())
        least = float(np.clip(_LEAST_SLIP / variance, 1, _LOOSER)) * self._gate
        slip = likeliest_slip(solution, max(least, _EXPLAINED * rise))
        if slip is None:
            return None
        apart = [each for each in start.slips if not np.isin(each.rows[1:], slip.rows[1:]).any()]
        return self.fit(start._replace(slips=(*apart, slip)), best)

    def _worst(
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
        both = solution.run_chi2(members, np.concatenate([each, len(each) + run]), self._tolerance)
        chi2[inliers], together = both[: len(each)], both[len(each) :]
        together += 2 * log_run_length(size)
        together *= np.bincount(run, kept[inliers]) == 0
        excess = np.zeros(len(outlier))
        excess[inliers] = np.maximum(chi2[inliers] * ~kept[inliers], together[run])
        worst = (excess > self._gate) & (excess >= share * excess.max())
        return np.where(worst, excess, chi2), worst

    def _worst_run(self, fit: Fit) -> BoolArray:
        """The run of inliers with the largest χ², if that is suspiciously large."""
        solution, worst = fit.solution, np.zeros(len(fit.chi2), bool)
        if len(inliers := np.flatnonzero(~fit.hypothesis.outlier)):
            tight = fit.hypothesis.under(variances=np.minimum(fit.hypothesis.noise.variances, 1))
            run = np.unique(self._runs(tight).labels[inliers], return_inverse=True)[1]
            chi2 = solution.run_chi2(
                len(solution.chains) + np.arange(len(run)), run, self._tolerance
            )
            worst[inliers] = (run == chi2.argmax()) & (chi2.max() > self._gate / 3)
        return worst & ~self._sample.trusted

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
            factors = self._sample.stated.take(untested)
            ranking = np.argsort(-supporters(solution.estimate, factors).sum(axis=1), kind="stable")
            skeleton, frames = solution.skeleton, solution.problem.gauge.frames() + 1
            a, b = (frames[skeleton.nodes_of(end[ranking])] for end in factors[:2])
            admitted[untested[ranking[[0, *spanning_forest(frames.max() + 1, a, b)]]]] = True
        return admitted

    def _solution(self, hypothesis: Hypothesis, meshed: bool = True) -> Solution:
        estimate, outlier, slips, bias_sigmas = hypothesis
        solution = Solution(estimate, self._sample.take(~outlier), slips, bias_sigmas, meshed)
        self._work, self._last = self.work, solution
        return solution

    @property
    def work(self) -> int:
        """Of all solutions so far."""
        return self._work + (self._last.work if self._last else 0)

    def _runs(self, hypothesis: Hypothesis) -> Runs:
        factors = self._sample.factors(hypothesis.noise)
        return Runs.of(hypothesis.estimate, factors, self._tolerance, self._gate)


def _same(one: Hypothesis, other: Hypothesis) -> bool:
    alike = np.array_equal(one.noise.variances, other.noise.variances)
    return alike and one.slips is other.slips and np.array_equal(one.outlier, other.outlier)


Rival = Callable[[Fit], Fit | None]


def _leave_one_out(solution: Solution) -> FloatArray:
    members = np.arange(len(solution.chains), len(solution.residual))
    if not len(members):
        return np.zeros(0)
    return solution.run_chi2(members, members - members[0], np.zeros(solution.group.dof))
