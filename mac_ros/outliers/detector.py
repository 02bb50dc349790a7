"""Give each constraint a verdict as it comes, and reconsider all when the evidence calls for it."""

import logging
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.errors import SolveError
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.noise import NoiseModel, SensorNoise
from mac_ros.estimation.reckoning import AT_ONCE, Reckoning
from mac_ros.outliers.likelihood import FALSE_SHARE, USUAL_BIAS, Hypothesis
from mac_ros.outliers.posterior import Innovations, Posterior
from mac_ros.outliers.sample import Sample, sampled
from mac_ros.outliers.search import Search
from mac_ros.outliers.solution import Slip, Solution
from mac_ros.outliers.verdicts import Findings, Outlier
from mac_ros.skeleton.pose_graph import PoseGraph

_GROWTH = 1.6, 2.0  # of the constraints between two searches, whose cost is a geometric series
_MANY = 300  # constraints, from which on the second applies
_WORK = 400_000, 1000  # that searches may take before rivals have to wait: in all, and a pose
_LARGE = 0.2  # share of all constraints from which one batch ends with a search
_STRETCH = 50  # poses whose constraints are tested together
_LATEST = 16  # constraints of a stretch, among which to look for one that places its tail
_LOOSE = 10.0  # leverage from which a constraint places a tail better than odometry does
_CONFLICT = 4.0  # nats by which recent rejections must be unlikely, to call for a search
_URGENT = 5  # times as many, while searches are over their allowance
_FAILING = 0.8  # share of the constraints that a wrong estimate rejects
_TOLERANCE = 0.1, 0.008  # steps and radians: so small an error does not come from a wrong place
_HELD_OUT = 2000  # constraints beyond the sample on which a rival is checked


@dataclass
class Progress:
    """What tells when a search is due."""

    serial: int = 0  # the constraints before this one have been tested
    tested: int = 0
    grown_at: int = 0  # `tested` at the last search that growth called for,
    searched_at: int = 0  # and at the last of any kind
    poses: int = 0  # up to the latest that a tested constraint ends at
    work: int = 0  # of all searches
    conflict: float = 0.0  # log likelihood ratio that the estimate has gone wrong (CUSUM)
    patience: float = _CONFLICT  # it doubles with each search in vain


class Detector:
    """Reads a graph, and owns the verdicts on it and the noise that they rest on."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph, self.progress = graph, Progress()
        self.outliers: dict[int, Outlier] = {}  # by id
        self.marginal: set[int] = set()  # ids whose verdict could well be the other
        self.slips: tuple[Slip, ...] = ()
        self.noise: tuple[SensorNoise, ...] = ()  # what is significant of the learnt noise
        self.estimate = Estimate.reckoned(Reckoning(graph.odometry, NoiseModel()))
        self.bias_sigmas: FloatArray = np.zeros((0, 2))
        self.posterior: Posterior | None = None  # None while it has to be solved for
        self.support: set[int] = set()  # ids of the constraints that it rests on
        self._breaks = graph.odometry.breaks
        self.tolerance = np.zeros(graph.group.dof)
        self._turned: set[int] = set()
        self._failed = False

    def resume(self, findings: Findings, tested: int) -> None:
        """Take up what was found earlier, on the first so many constraints of this graph."""
        odometry, noise = self._graph.odometry, NoiseModel.of(findings.noise, self._graph.odometry)
        held = self._graph.constraints.ids[self._graph.constraints.find(list(findings.outliers))]
        self.outliers = {id_: findings.outliers[id_] for id_ in held.tolist()}
        self.noise, self.bias_sigmas = findings.noise, np.maximum(np.abs(noise.bias), USUAL_BIAS)
        self.estimate = Estimate.reckoned(Reckoning(odometry, noise))
        self.progress = Progress(tested, tested, searched_at=tested)
        for first, last, variances in findings.slips:
            if first in odometry.row_of and last in odometry.row_of:
                a, b = odometry.rows_of(np.array([[first], [last]], np.uint64).ravel())[:, None]
                if odometry.on_one_segment(a, b):
                    rows = odometry.rows_at(
                        np.arange(odometry.place[a[0]], odometry.place[b[0]] + 1)
                    )
                    self.slips += (Slip(rows, variances),)
        self.slips = tuple(filter(self._intact, self.slips))

    @property
    def findings(self) -> Findings:
        keys = self._graph.odometry.keys
        slips = [(int(keys[rows[0]]), int(keys[rows[-1]]), each) for rows, each in self.slips]
        return Findings(self.outliers, self.noise, slips)

    def forget(self, ids: list[int], doubtful: bool) -> None:
        """These have left the graph. If they are `doubtful`, the estimate must not rest on them."""
        for id_ in ids:
            self.outliers.pop(id_, None)
        self.marginal.difference_update(ids)
        if doubtful and not self.support.isdisjoint(ids):
            self.posterior = None

    def test(
        self, sigmas: float, trusted: Collection[int] = (), settle: bool = False
    ) -> IndexArray:
        """Test the new constraints. Gives their indices, and those of the verdicts that turned.

        The ids that are `trusted` are never outliers. With `settle`, or after a large batch, all is
        reconsidered at the end.
        """
        graph, constraints, progress = self._graph, self._graph.constraints, self.progress
        self._gate, self._trusted = sigmas**2 + graph.group.dof, trusted
        fresh = self._in_order(constraints.since(progress.serial))
        for id_ in self.outliers.keys() & trusted if trusted else ():
            del self.outliers[id_]
            self._turned.add(id_)
            self.posterior = None
        if self._breaks != graph.odometry.breaks:
            self.posterior, self._breaks = None, graph.odometry.breaks
            self.slips = tuple(filter(self._intact, self.slips))
        try:
            done = 0
            for part in self._stretches(fresh):
                self._test(part, fresh[done:])
                done += len(part)
                if self._due():
                    self._search(fresh[done:])
            unseen = progress.tested - progress.searched_at
            if unseen and (settle or min(unseen, len(fresh)) > _LARGE * progress.tested + 8):
                self._search(fresh[:0], settle=True)
        except (SolveError, np.linalg.LinAlgError) as error:
            if not self._failed:
                logging.getLogger("mac_ros").warning(
                    "closures could not be tested, and are believed: %s", error
                )
            self._failed, self.posterior = True, None
            progress.searched_at = progress.tested
        progress.serial, turned, self._turned = constraints.added, self._turned, set()
        return np.union1d(fresh, constraints.find(list(turned))) if turned else fresh

    def _test(self, indices: IndexArray, pending: IndexArray) -> None:
        """One stretch against the estimate. A constraint that ends a drift updates it first."""
        graph, progress = self._graph, self.progress
        last = indices[-1]
        progress.poses = max(
            progress.poses, int(graph.constraints.i[last]), int(graph.constraints.j[last])
        )
        if self.posterior is None:
            self._search(pending, rivals=False)
        posterior = self.posterior
        if posterior is None:  # these are the first
            progress.tested += len(indices)
            self.outliers.update(dict.fromkeys(graph.constraints.ids[indices].tolist(), Outlier()))
            self._search(pending[len(indices) :])
            return
        factors = posterior.estimate.reckoning.noise.constraints(graph, indices)
        latest = factors.take(slice(-_LATEST, None))
        latest = latest.turned(graph.group, latest.i > latest.j)
        found = posterior.test(latest, self.tolerance)
        loose = (found.chi2 < self._gate) & (found.leverage > _LOOSE) & ~found.apart
        if loose.any() and len(able := np.flatnonzero(loose & posterior.in_tail(latest.j))):
            able = able[found.leverage[able].argsort()[len(able) // 2 :]]
            best = able[[found.chi2[able].argmin()]]
            found = Innovations._make(column[best] for column in found)
            posterior = posterior.updated(latest.take(best), found, progress.tested)
            self.posterior, self.estimate = posterior, posterior.estimate
            self.support.add(int(graph.constraints.ids[indices[-_LATEST:][best[0]]]))
        if len(found.chi2) < len(indices):
            found = posterior.test(factors, self.tolerance, self._gate / 2)
        failed = self._record(indices, found, (found.chi2 > self._gate) | found.apart)
        progress.tested += len(indices)
        if found.apart.any():  # the search chooses among the joins
            self._search(pending[len(indices) :], rivals=failed.sum() > found.apart.sum())
        elif failed.any() or progress.conflict:
            share = (len(self.outliers) + FALSE_SHARE[0]) / (progress.tested + sum(FALSE_SHARE))
            share = min(share, 0.5)
            for each in failed.tolist():
                ratio = _FAILING / share if each else (1 - _FAILING) / (1 - share)
                progress.conflict = max(progress.conflict + float(np.log(ratio)), 0.0)

    def _due(self) -> bool:
        return self._grown() or self._in_conflict()

    def _in_conflict(self) -> bool:
        progress = self.progress
        return progress.conflict > progress.patience * (1 if self._can_afford() else _URGENT)

    def _grown(self) -> bool:
        progress = self.progress
        return progress.tested > _GROWTH[progress.tested > _MANY] * progress.grown_at + 2

    def _can_afford(self) -> bool:
        return self._allowance() > 0

    def _allowance(self) -> int:
        return _WORK[0] + _WORK[1] * self.progress.poses - self.progress.work

    def _search(self, pending: IndexArray, rivals: bool = True, settle: bool = False) -> None:
        """Among the constraints that are not `pending`. Then test them against the outcome."""
        graph, constraints, progress = self._graph, self._graph.constraints, self.progress
        odometry = graph.odometry
        every = self._in_order(np.delete(np.arange(len(constraints)), pending))
        if not len(every):
            return
        outlier = self._among(every, self.outliers)
        chosen = sampled(graph, every, outlier, [slip.rows[0] for slip in self.slips])
        sample = Sample.of(graph, every[chosen], self._among(every[chosen], self._trusted))
        rows = np.arange(0, odometry.length, 1 + odometry.length // 64)
        step = np.median(np.linalg.norm(odometry.step[rows, :-1, -1], axis=1))
        self.tolerance = (
            np.repeat([min(step, 1), 1], 3)[graph.group.axes]
            * np.repeat(_TOLERANCE, 3)[graph.group.axes]
        )
        sigmas: FloatArray = np.tile(USUAL_BIAS, (len(self.estimate.reckoning.noise.bias), 1))
        sigmas[: len(self.bias_sigmas)] = self.bias_sigmas
        start = Hypothesis(self.estimate, outlier[chosen] & ~sample.trusted, self.slips, sigmas)
        if self.posterior is None:
            guess = Solution(self.estimate, sample.take(~start.outlier), self.slips, sigmas)
            start = start._replace(estimate=guess.unwound() or self.estimate)
        places = start.estimate.at(np.append(sample.stated.j, rows[rows < sample.stated.j.max()]))
        extent = max(float(np.ptp(places[:, :-1, -1], axis=0).max()) / 2, 3.0)
        hurried = not (self._can_afford() or self._in_conflict() or self.posterior is None)
        search = Search(sample, self._gate, self.tolerance, extent, hurried and len(every) > _MANY)
        best = incumbent = search.fit(start)
        others = np.delete(every, chosen)
        grown = rivals and self._grown()
        fresh = max(progress.tested - progress.searched_at, 1)
        failing = self._in_conflict() or (grown and best.hypothesis.outlier.mean() > 0.6)
        if rivals and (failing or self._allowance() > -_WORK[0] * settle):
            held_out = others[:: 1 + len(others) // _HELD_OUT]
            best = search.best(
                best,
                chosen >= len(every) - fresh,
                lambda each: -3.0 * self._failures(each, held_out),
                grown or settle,
                max(self._allowance(), _WORK[0]),
            )
        progress.work += search.work
        hypothesis, self.posterior = best.hypothesis, best.solution.posterior
        self.estimate, self.slips = self.posterior.estimate, hypothesis.slips
        self.bias_sigmas, noise = hypothesis.bias_sigmas, hypothesis.noise
        self.noise = NoiseModel(best.learnt.significant, best.learnt.bias).sensors(odometry)
        self.support = set(constraints.ids[sample.indices[~hypothesis.outlier]].tolist())
        found = self.posterior.test(sample.factors(noise), self.tolerance)
        self._record(sample.indices, found._replace(chi2=best.chi2), best.rejected)
        self.marginal.update(constraints.ids[sample.indices[search.contested]].tolist())
        overturned = best is not incumbent or (hypothesis.outlier != start.outlier).any()
        if not (grown or best is not incumbent):
            fresh_or_out = np.delete(outlier, chosen)
            unseen = (progress.tested - progress.searched_at) * rivals
            fresh_or_out[max(len(others) - unseen, 0) :] = True
            others = others[fresh_or_out]
        for first in range(0, len(others), AT_ONCE // 8):
            part = others[first : first + AT_ONCE // 8]
            found = self.posterior.test(
                noise.constraints(graph, part), self.tolerance, self._gate / 2
            )
            self._record(part, found, found.chi2 > self._gate)
        if rivals:
            in_vain = progress.conflict > progress.patience and not overturned
            progress.patience = 2 * progress.patience if in_vain else _CONFLICT
            progress.grown_at = progress.tested if grown else progress.grown_at
            progress.searched_at, progress.conflict = progress.tested, 0.0

    def _failures(self, posterior: Posterior, indices: IndexArray) -> int:
        factors = posterior.estimate.reckoning.noise.constraints(self._graph, indices)
        return int(
            np.count_nonzero(posterior.test(factors, self.tolerance, self._gate).chi2 > self._gate)
        )

    def _record(self, indices: IndexArray, found: Innovations, failed: BoolArray) -> BoolArray:
        """Enter verdicts, and give which are outliers."""
        group, ids = self._graph.group, self._graph.constraints.ids[indices]
        if self._trusted:
            failed = failed & ~self._among(indices, self._trusted)
        if self.outliers or self.marginal:
            returned = self.outliers.keys() & ids[~failed].tolist()
            for id_ in returned:
                del self.outliers[id_]
            self._turned |= returned
            self.marginal.difference_update(ids.tolist())
        self.marginal.update(ids[~failed & (found.chi2 > self._gate / 2)].tolist())
        if failed.any():
            error, names = found.error[failed], ids[failed].tolist()
            metres = np.linalg.norm(group.exp(error)[:, :-1, -1], axis=1)
            figures = np.column_stack(
                [metres, np.degrees(group.angle(error)), found.chi2[failed] ** 0.5]
            )
            self._turned.update(id_ for id_ in names if id_ not in self.outliers)
            self.outliers.update(zip(names, map(Outlier._make, figures.tolist()), strict=True))
        return failed

    def _intact(self, slip: Slip) -> bool:
        return len(self._graph.odometry.present(slip.rows)) == len(slip.rows)

    def _among(self, indices: IndexArray, ids: Collection[int]) -> BoolArray:
        return np.isin(self._graph.constraints.ids[indices], np.fromiter(ids, np.uint64, len(ids)))

    def _in_order(self, indices: IndexArray) -> IndexArray:
        """By their later poses."""
        if len(indices) < 2:
            return indices
        i, j = self._graph.constraints.i[indices], self._graph.constraints.j[indices]
        return indices[np.lexsort((np.minimum(i, j), np.maximum(i, j)))]

    def _stretches(self, indices: IndexArray) -> list[IndexArray]:
        if len(indices) < 2:
            return [indices] if len(indices) else []
        later = np.maximum(self._graph.constraints.i[indices], self._graph.constraints.j[indices])
        return np.split(indices, 1 + np.flatnonzero(np.diff((later - later[0]) // _STRETCH)))
