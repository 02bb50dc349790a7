"""Find the likeliest hypothesis: let a few rivals challenge the incumbent.

Improving a hypothesis step by step cannot leave one that confirms itself. Each rival is a start
that differs from the incumbent as a whole: in the noise, in a group of inliers, or in a slip.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.special import chdtri

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.errors import SolveError
from mac_ros.estimation.guess import alignment
from mac_ros.estimation.noise import FIRST_ROBOT, SUMMARY
from mac_ros.outliers.ambiguity import departure, difference
from mac_ros.outliers.bias import LARGE_BIAS, USUAL_BIAS, Loops
from mac_ros.outliers.fit import Fit, Fitter
from mac_ros.outliers.likelihood import Hypothesis
from mac_ros.outliers.runs import supporters
from mac_ros.outliers.schedule import SEARCH_WORK
from mac_ros.outliers.slips import likeliest_slip
from mac_ros.outliers.solution import Slip, Solution

_FEW = 50  # constraints, among which every rival is cheap and none is far-fetched
_STRAIN = 30.0  # gates of χ² by the learnt noise, beyond which strain alone is a slip
_BLAMED = 1.5  # variance factor from which a sensor may be blamed for another's noise
_SHOWING = 0.1  # share of the redundancy at which a variance can be learnt
_RAISED = 3.0  # variance factor from which the noise may stand in for another fault
_CHALLENGES = 3  # groups of outliers that get a rival of their own in one search
_EXPLAINED = 0.7  # share of a conflict that a slip must resolve, to be worth a fit
_LEAST_SLIP = 8.0  # gates of χ² by the stated noise; real odometry has tails as heavy as that
_CLOSE = 3.0  # nats: what a further outlier costs, and within which two hypotheses are plausible

Rival = Callable[[Fit], Fit | None]  # from the best so far, its own fit


class Rivals:
    def __init__(self, fitter: Fitter, loops: Loops) -> None:
        self._fitter, self._loops = fitter, loops
        self._sample, self._gate = fitter.sample, fitter.gate
        self._thorough = False
        self.contested = np.zeros(len(fitter.sample.indices), bool)  # a close rival disagrees
        self.ambiguity = 0.0  # metres by which a close rival's map differs

    def best(self, incumbent: Fit, recent: BoolArray, thorough: bool, most_work: int) -> Fit:
        """Unless it is `thorough`, only `recent` outliers get a rival of their own.

        Restarts are always tried, and the other rivals within `most_work`. If a restart wins they
        get their turn all the same, since they may do better still.
        """
        best, self._thorough = incumbent, thorough
        for restart in self._restarts(best, recent):
            best = self._challenged(best, restart)
        if best is not incumbent:
            most_work = most_work or SEARCH_WORK
        for kind in (self._other_noise, self._other_inliers, self._other_slips, self._fewer_slips):
            rivals = kind(best, recent)
            while self._fitter.work < most_work:
                rival = next(rivals, None)
                if rival is None:
                    break
                best = self._challenged(best, rival)
        return best

    def _challenged(self, best: Fit, rival: Rival) -> Fit:
        with suppress(SolveError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            fit = rival(best)
            if fit and fit is not best:
                best = self._better(best, fit)
        return best

    def _better(self, best: Fit, rival: Fit) -> Fit:
        """The rival has to be a nat more probable.

        Of two very different maps that are about as probable, that one wins which keeps closer to
        the stated noise.
        """
        margin = rival.evidence - best.evidence
        if margin >= _CLOSE:
            self.ambiguity = 0.0
        if abs(margin) < _CLOSE:
            self.contested |= rival.hypothesis.outlier ^ best.hypothesis.outlier
            metres = difference(rival.solution.posterior, best.solution.posterior)
            self.ambiguity = max(self.ambiguity, metres)
            further = departure(rival.hypothesis) - departure(best.hypothesis)
            if metres and further:
                return rival if further < 0 else best
        return rival if margin > 1 else best

    def _restarts(self, fit: Fit, recent: BoolArray) -> Iterator[Rival]:
        """False closures that came first, or a loop wound wrongly, spoil all that was learnt."""
        present, noise, solution = fit.hypothesis, fit.hypothesis.noise, fit.solution
        drifting = _in_conflict(fit, recent) or noise.variances[FIRST_ROBOT:, 1:].max() > _RAISED
        if not (drifting or present.slips or _is_uneven(solution) or not solution.converged):
            return
        stated = present.under(**noise.as_stated()._asdict())
        yield partial(self._regrown, stated, USUAL_BIAS)
        if drifting:
            looser = stated.noise.variances.copy()
            looser[FIRST_ROBOT:, 1:] = _RAISED**2  # biased odometry is seldom as good as it states
            for bias in self._loops.other_biases(noise.bias, self._fitter.limits.bias):
                yield partial(self._regrown, stated.under(variances=looser, bias=bias), LARGE_BIAS)

    def _regrown(self, start: Hypothesis, bias: FloatArray, best: Fit) -> Fit:
        """From dead reckoning, learn the noise on the longest run alone, and then admit others."""
        start = start.reckoned()
        runs = self._fitter.runs(start).labels[::-1]  # of equally long ones, the latest
        others = (runs != runs[np.bincount(runs)[runs].argmax()])[::-1] & ~self._sample.trusted
        start = Hypothesis(start.estimate, others, (), np.tile(bias, (len(start.bias_sigmas), 1)))
        return self._fitter.fit(self._fitter.seeded(start), best)

    def _other_noise(self, fit: Fit, recent: BoolArray) -> Iterator[Rival]:
        """A wrong noise confirms itself, by what it rejects or by what it lets in."""
        present, variances = fit.hypothesis, fit.hypothesis.noise.variances
        if len(recent) < _FEW and variances[FIRST_ROBOT:].max() > _RAISED:  # it may be a bias
            stated = present.under(variances=np.ones_like(variances))
            sigmas = np.maximum(present.bias_sigmas, LARGE_BIAS)
            yield partial(self._fitter.fit, stated._replace(slips=(), bias_sigmas=sigmas))
        if variances.max() > _BLAMED:  # perhaps for a variance that is far too small to show
            redundancy = fit.solution.variance_components()[1].reshape(-1, 3)
            redundancy[:, 1] += redundancy[:, 2]
            shares = redundancy[:, :2] / (redundancy[:, :2].sum() + 1e-9)
            hidden = (shares > 0) & (shares < _SHOWING / 10)
            if hidden.any():
                raised = variances[:, :2].copy()
                raised[hidden] *= _SHOWING / shares[hidden]
                raised = np.minimum(raised, self._fitter.limits.most)[:, [0, 1, 1]]
                yield partial(
                    self._fitter.fit, present.under(variances=np.maximum(variances, raised))
                )

    def _other_inliers(self, fit: Fit, recent: BoolArray) -> Iterator[Rival]:
        """Outliers that support each other may be right, and an inlier or the odometry wrong."""
        outlier = np.flatnonzero(fit.hypothesis.outlier)
        if not len(outlier):
            return
        support = supporters(fit.solution.estimate, self._sample.stated.take(outlier))
        least = 1 if len(recent) < _FEW or len(outlier) <= _CHALLENGES else 3
        for _ in range(_CHALLENGES):
            size, new = support.sum(axis=1), (support & recent[outlier]).sum(axis=1)
            eligible = (size >= least) & (self._thorough | (new > 0))
            votes = np.where(eligible, size + 3 * new, 0)  # older ones have had their chance
            if not votes.any():
                break
            members = support[len(votes) - 1 - votes[::-1].argmax()].copy()
            support[members], support[:, members] = False, False
            yield partial(self._believing, outlier[members])

    def _believing(self, members: IndexArray, best: Fit) -> Fit | None:
        """These outliers are true. Either the inliers against them are false, or there's a slip."""
        outlier = best.hypothesis.outlier.copy()
        if 2 * outlier[members].sum() < len(members):
            return None  # an earlier rival has let them in
        outlier[members] = False
        start = best.hypothesis._replace(outlier=outlier)
        found = self._challenged(best, partial(self._displacing, start, members))
        if found is not best or len(members) < 2:
            return found
        return self._slipping(self._turned_onto(start, members), best)

    def _turned_onto(self, start: Hypothesis, members: IndexArray) -> Hypothesis:
        """With the odometry laid on these constraints from their first on, if they are fixes.

        A fix has no heading, so no linear step could see how far the robot has turned.
        """
        fixes = self._sample.stated.take(members)
        if not fixes.positional.all():
            return start
        skeleton, _, world_T_node = estimate = self._fitter.solution(start, meshed=False).estimate
        odometry, nodes = skeleton.odometry, skeleton.nodes_of(fixes.j)
        first = nodes.min()
        later = odometry.on_one_segment(skeleton.rows, skeleton.rows[[first]])
        later[:first] = False
        move = alignment(odometry.group, fixes, world_T_node[nodes])
        world_T_node[later] = move @ world_T_node[later]
        return start._replace(estimate=estimate)

    def _other_slips(self, fit: Fit, _: BoolArray) -> Iterator[Rival]:
        """A slip may have passed for noise, and closures that came since may place one better."""

        def moved(slip: Slip, best: Fit) -> Fit | None:
            return self._slipping(best.hypothesis.without(slip), best)

        if likeliest_slip(fit.solution, self._gate):  # the noise that it has raised may hide more
            yield lambda best: self._slipping(best.hypothesis, best)
        for slip in fit.hypothesis.slips:
            if np.isin(slip.rows[1:-1], fit.solution.inliers.stated[:2]).any():
                yield partial(moved, slip)

    def _fewer_slips(self, fit: Fit, _: BoolArray) -> Iterator[Rival]:
        """The closures that spoke for a slip may have gone. A thorough search doubts them too."""

        def rival(slip: Slip, best: Fit) -> Fit | None:
            start = best.hypothesis.without(slip)
            if self._thorough or _rise(self._fitter.solution(start), best) < 2 * self._gate:
                return self._fitter.fit(start, best)
            return None

        yield from (partial(rival, slip) for slip in fit.hypothesis.slips)

    def _displacing(self, start: Hypothesis, members: IndexArray, best: Fit) -> Fit | None:
        """Remove the inliers that contradict these constraints, unless that takes far more."""
        runs, kept = self._fitter.runs(start).labels, self._sample.trusted.copy()
        kept[members], outlier = True, start.outlier
        for _ in range(_CHALLENGES + 1):
            solution = self._fitter.solution(start._replace(outlier=outlier)).descend(1)
            worst = self._fitter.worst(solution, outlier, runs, kept, share=1.0)[1]
            if not worst.any():
                return self._fitter.fit(start._replace(outlier=outlier), best)
            outlier = outlier | worst
        return None

    def _slipping(self, start: Hypothesis, best: Fit) -> Fit | None:
        """Add the slip that explains most, if that is most of what the new inliers add to χ²."""
        solution = self._fitter.solution(start, meshed=False)
        rise = _rise(solution, best)
        variance = float(start.noise.variances[FIRST_ROBOT:].max())
        # Outliers wait for a slip as soon as it is beyond the tails. Mere strain has to be larger.
        waiting = (best.hypothesis.outlier & ~start.outlier).any()
        gates = min(_LEAST_SLIP / variance, _LEAST_SLIP if waiting else _STRAIN)
        least = max(gates / start.noise.margin, 1) * self._gate
        slip = likeliest_slip(solution, max(least, _EXPLAINED * rise))
        if slip is None:
            return None
        apart = [each for each in start.slips if not np.isin(each.rows[1:], slip.rows[1:]).any()]
        return self._fitter.fit(start._replace(slips=(*apart, slip)), best)


def _rise(solution: Solution, best: Fit) -> float:
    """Of χ², after one step of the solution."""
    return float((solution.descend(1).residual ** 2).sum() - (best.solution.residual**2).sum())


def _in_conflict(fit: Fit, recent: BoolArray) -> bool:
    return bool(fit.hypothesis.outlier[recent].sum() > recent.sum() / 4)


def _is_uneven(solution: Solution) -> bool:
    """Whether the typical inlier fits far better than the noise says, as when a few raise that."""
    chi2 = solution.leave_one_out[solution.inliers.sensors != SUMMARY]
    return len(chi2) > 2 and bool(np.median(chi2) < chdtri(solution.group.dof, 0.5) / 4)
