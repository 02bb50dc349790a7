"""Give each constraint a verdict as it comes, and reconsider all when the evidence calls for it."""

import logging
from collections.abc import Collection

import numpy as np

from mac_ros.arrays import BoolArray, IndexArray
from mac_ros.errors import SolveError
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.noise import NoiseModel, SensorNoise
from mac_ros.estimation.reckoning import AT_ONCE, Reckoning
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.graph.summaries import is_summary
from mac_ros.outliers.bias import USUAL_BIAS, Loops
from mac_ros.outliers.fit import Fit, Fitter
from mac_ros.outliers.independence import fresh_fixes, may_echo_odometry
from mac_ros.outliers.likelihood import Hypothesis
from mac_ros.outliers.limits import Limits
from mac_ros.outliers.posterior import Innovations, Posterior
from mac_ros.outliers.rivals import Rivals
from mac_ros.outliers.sample import Sample, sampled
from mac_ros.outliers.schedule import SearchSchedule
from mac_ros.outliers.sessions import first_keys_of_robots
from mac_ros.outliers.solution import Slip
from mac_ros.outliers.verdicts import Findings, Outlier
from mac_ros.outliers.wander import Wander

_STRETCH = 50  # poses whose constraints are tested together
_LATEST = 16  # constraints of a stretch, among which to look for one that places its tail
_LOOSE = 10.0  # leverage from which a constraint places a tail better than odometry does
_TOLERANCE = 0.1, 0.008  # steps and radians: so small an error does not come from a wrong place
_STATED = NoiseModel(follows_floor=True)
_FAILING = 0.6  # share of outliers from which a map that has grown is taken to be wrong


class Detector:
    """Reads a graph, and owns the verdicts on it and the noise that they rest on."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self.schedule = SearchSchedule()
        self.serial = 0  # the constraints before this one have been tested
        self.outliers: dict[int, Outlier] = {}  # by id
        self.marginal: set[int] = set()  # ids whose verdict could well be the other
        self.slips: tuple[Slip, ...] = ()
        self.noise: tuple[SensorNoise, ...] = ()  # what is significant of the learnt noise
        self.estimate = Estimate.reckoned(Reckoning(graph.odometry, _STATED))
        self._ambiguity = 0.0
        self.posterior: Posterior | None = None  # None while it has to be solved for
        self.support: set[int] = set()  # ids of the constraints that it rests on
        self.tolerance = np.zeros(graph.group.dof)
        self._losses = graph.odometry.losses
        self._turned: set[int] = set()  # ids whose verdict has changed in this call of `test`
        self._failed = False
        self._overruled = False  # since the last test

    def resume(self, findings: Findings, tested: int) -> None:
        """Take up what was found earlier, on the first so many constraints of this graph."""
        odometry, constraints = self._graph.odometry, self._graph.constraints
        held = constraints.ids[constraints.find(list(findings.outliers))]
        self.outliers = {id_: findings.outliers[id_] for id_ in held.tolist()}
        noise = NoiseModel.of(findings.noise, odometry)._replace(follows_floor=True, shared_with=0)
        self.noise = findings.noise
        self.estimate = Estimate.reckoned(Reckoning(odometry, noise))
        seen = len(constraints.tested(np.arange(tested)))
        self.serial, self.schedule = tested, SearchSchedule(seen, searched_at=seen)
        slips = (Slip(odometry.rows_between(a, b), each) for a, b, each in findings.slips)
        self.slips = tuple(filter(self._intact, slips))

    @property
    def findings(self) -> Findings:
        keys = self._graph.odometry.keys
        slips = [(int(keys[rows[0]]), int(keys[rows[-1]]), each) for rows, each in self.slips]
        return Findings(self.outliers, self.noise, slips, self._ambiguity)

    def forget(self, ids: list[int], doubtful: bool) -> None:
        """These have left the graph. If they are `doubtful`, the estimate must not rest on them."""
        for id_ in ids:
            self.outliers.pop(id_, None)
        self.marginal.difference_update(ids)
        if doubtful and not self.support.isdisjoint(ids):
            self.posterior = None

    def reconsider(self) -> None:
        """A caller has overruled a verdict, so the others may have rested on a wrong one."""
        self._overruled, self.posterior = True, None

    def test(
        self, sigmas: float, trusted: Collection[int] = (), settle: bool = False
    ) -> IndexArray:
        """Test the new constraints. Gives their indices, and those of the verdicts that turned.

        The ids that are `trusted` are never outliers. With `settle`, or after a large batch, all is
        reconsidered at the end.
        """
        graph, constraints, schedule = self._graph, self._graph.constraints, self.schedule
        self._sigmas, self._trusted = sigmas, trusted
        for id_ in self.outliers.keys() & trusted:
            del self.outliers[id_]
            self._turned.add(id_)
            self.posterior = None
        if self._losses != graph.odometry.losses:
            self.posterior, self._losses = None, graph.odometry.losses
            self.slips = tuple(filter(self._intact, self.slips))
        pending = fresh = self._in_order(constraints.tested(constraints.since(self.serial)))
        try:
            for stretch in self._stretches(fresh):
                if self.posterior is None:
                    self._search(pending, rivals=False)
                pending = pending[len(stretch) :]
                self._test(stretch, pending)
                if schedule.grown or schedule.in_conflict:
                    self._search(pending)
            overruled, self._overruled = self._overruled, False
            if overruled or (schedule.unseen and (settle or schedule.is_large(len(fresh)))):
                self._search(pending, final=True)
        except (SolveError, np.linalg.LinAlgError) as error:
            if not self._failed:
                logging.getLogger("mac_ros").warning(
                    "closures could not be tested, and are believed: %s", error
                )
            self._failed, self.posterior = True, None
            self.estimate = Estimate.reckoned(Reckoning(graph.odometry, _STATED))
            schedule.searched_at = schedule.tested
        self.serial = constraints.added
        turned, self._turned = self._turned, set()
        return np.union1d(fresh, constraints.find(list(turned))) if turned else fresh

    @property
    def _gate(self) -> float:
        return self.estimate.reckoning.noise.margin * self._sigmas**2 + self._graph.group.dof

    def _test(self, indices: IndexArray, pending: IndexArray) -> None:
        """One stretch against the estimate. The constraints after it are `pending`."""
        constraints, schedule, last = self._graph.constraints, self.schedule, indices[-1]
        schedule.poses = max(schedule.poses, int(constraints.i[last]), int(constraints.j[last]))
        if self.posterior is None:  # these are the first, so they start as outliers
            schedule.tested += len(indices)
            self.outliers.update(dict.fromkeys(constraints.ids[indices].tolist(), Outlier()))
            self._search(pending)
            return
        misses = self._innovations(self.posterior, indices)
        if misses.apart.any() and self._joins_a_session(self.posterior, indices):
            misses = self._innovations(self.posterior, indices)
        failed = self._record(indices, misses, (misses.chi2 > self._gate) | misses.apart)
        schedule.tested += len(indices)
        if misses.apart.any():  # the search chooses among the joins
            self._search(pending, rivals=failed.sum() > misses.apart.sum())
        else:
            schedule.note_verdicts(failed, len(self.outliers))

    def _joins_a_session(self, posterior: Posterior, indices: IndexArray) -> bool:
        """Place a new session by the first of these closures to it, if the others agree."""
        factors = posterior.estimate.reckoning.noise.constraints(self._graph, indices)
        factors = factors.turned(self._graph.group, factors.i > factors.j)
        first = np.flatnonzero(posterior.can_join(factors))[:1]
        if not len(first):
            return False
        joined = posterior.joined(factors.take(first), self.schedule.tested)
        if (joined.test(factors, self.tolerance).chi2 > self._gate).any():
            return False
        self.posterior, self.estimate = joined, joined.estimate
        self.support.update(self._graph.constraints.ids[indices[first]].tolist())
        return True

    def _innovations(self, posterior: Posterior, indices: IndexArray) -> Innovations:
        """If one of the latest constraints ends a drift, it updates the estimate first."""
        graph = self._graph
        factors = posterior.estimate.reckoning.noise.constraints(graph, indices)
        latest = factors.take(slice(-_LATEST, None))
        latest = latest.turned(graph.group, latest.i > latest.j)
        misses = posterior.test(latest, self.tolerance)
        loose = (misses.chi2 < self._gate) & (misses.leverage > _LOOSE) & ~misses.apart
        if loose.any() and len(able := np.flatnonzero(loose & posterior.in_tail(latest.j))):
            able = able[misses.leverage[able].argsort()[len(able) // 2 :]]
            best = able[[misses.chi2[able].argmin()]]
            misses = Innovations._make(column[best] for column in misses)
            posterior = posterior.updated(latest.take(best), misses, self.schedule.tested)
            self.posterior, self.estimate = posterior, posterior.estimate
            self.support.add(int(graph.constraints.ids[indices[-_LATEST:][best[0]]]))
        if len(misses.chi2) == len(indices):
            return misses
        return posterior.test(factors, self.tolerance, self._gate / 2)

    def _search(self, pending: IndexArray, rivals: bool = True, final: bool = False) -> None:
        """Find the best hypothesis on a sample of all but the `pending`, and test the rest again.

        Without `rivals`, the present hypothesis is only improved.
        """
        graph, schedule = self._graph, self.schedule
        every = np.delete(np.arange(len(graph.constraints)), pending)
        every = self._in_order(graph.constraints.tested(every))
        if not len(every):
            return
        outlier = self._among(every, self.outliers)
        fixes = fresh_fixes(graph, every)
        wander = Wander.of(self.estimate, graph.constraints.factors(every[fixes[~outlier[fixes]]]))
        fixes = fixes[:: -round(wander.sharing)]  # from the latest back
        slipped = [slip.rows[0] for slip in self.slips]
        chosen = sampled(graph, every, outlier, fixes, slipped)
        start = self._hypothesis(outlier[chosen])
        trusted = self._among(every[chosen], self._trusted)
        trusted |= is_summary(graph.constraints.ids[every[chosen]])
        sample = Sample.of(graph, start.noise, every[chosen], trusted)
        start = start._replace(outlier=start.outlier & ~trusted)
        loops = Loops.of(start.estimate.reckoning, sample.stated)
        echoed = may_echo_odometry(graph, sample.indices, len(fixes), len(loops.sensors))
        fitter = self._fitter(sample, start, Limits.of(graph.odometry, start.noise, loops, echoed))
        best = fitter.fit(start)

        others, grown = np.delete(every, chosen), rivals and schedule.grown
        failing = schedule.in_conflict or (grown and best.hypothesis.outlier.mean() > _FAILING)
        failing |= not best.solution.converged
        recent = chosen >= len(every) - max(schedule.unseen, 1)
        challengers = Rivals(fitter, loops)
        work = schedule.work_for_rivals(failing, final)
        if rivals and (work or grown):
            best = challengers.best(best, recent, grown or final, work)
            self._ambiguity = challengers.ambiguity
        schedule.work += fitter.work
        self._adopt(sample, best, challengers.contested, wander)
        self._retest(best.solution.posterior, others)
        if rivals:
            schedule.note_search()

    def _hypothesis(self, outlier: BoolArray) -> Hypothesis:
        """The present one, with a sensor for each robot that there is by now."""
        reckoning = self.estimate.reckoning
        odometry = reckoning.odometry
        noise = reckoning.noise.regrouped(first_keys_of_robots(odometry), odometry)
        estimate = self.estimate._replace(reckoning=reckoning.under(noise))
        return Hypothesis(estimate, outlier, self.slips, np.maximum(np.abs(noise.bias), USUAL_BIAS))

    def _fitter(self, sample: Sample, start: Hypothesis, limits: Limits) -> Fitter:
        """Also renews the tolerance. It goes by the usual step, as the extent goes by the map."""
        odometry, ends = self._graph.odometry, sample.stated.j
        rows = np.arange(0, odometry.length, 1 + odometry.length // 64)
        stepped = rows[rows >= min(odometry.summarised, rows[-1])]
        step = min(np.median(np.linalg.norm(odometry.step[stepped, :-1, -1], axis=1)), 1)
        self.tolerance = np.repeat([step * _TOLERANCE[0], _TOLERANCE[1]], 3)[odometry.group.axes]
        places = start.estimate.at(np.append(ends, rows[rows < ends.max()]))[:, :-1, -1]
        extent = max(float(np.ptp(places, axis=0).max()) / 2, 3.0)
        return Fitter(sample, self._gate, self.tolerance, extent, limits)

    def _adopt(self, sample: Sample, best: Fit, contested: BoolArray, wander: Wander) -> None:
        hypothesis, ids = best.hypothesis, self._graph.constraints.ids[sample.indices]
        self.posterior = best.solution.posterior
        self.estimate = self.posterior.estimate
        self.slips = hypothesis.slips
        self.noise = hypothesis.noise._replace(
            variances=best.learnt.significant,
            bias=best.learnt.bias,
            slow_share=wander.slow,
            shared_with=wander.sharing - 1,
        ).sensors()
        self.support = set(ids[~hypothesis.outlier].tolist())
        misses = self.posterior.test(sample.factors(hypothesis.noise), self.tolerance)
        self._record(sample.indices, misses._replace(chi2=best.chi2), hypothesis.outlier)
        self.marginal.update(ids[contested].tolist())

    def _retest(self, posterior: Posterior, indices: IndexArray) -> None:
        for first in range(0, len(indices), AT_ONCE // 8):
            part = indices[first : first + AT_ONCE // 8]
            factors = posterior.estimate.reckoning.noise.constraints(self._graph, part)
            misses = posterior.test(factors, self.tolerance, self._gate / 2)
            self._record(part, misses, misses.chi2 > self._gate)

    def _record(self, indices: IndexArray, misses: Innovations, failed: BoolArray) -> BoolArray:
        """Enter verdicts, and give which are outliers."""
        group, ids = self._graph.group, self._graph.constraints.ids[indices]
        failed = failed & ~is_summary(ids)
        if self._trusted:
            failed = failed & ~self._among(indices, self._trusted)
        if self.outliers or self.marginal:
            returned = self.outliers.keys() & ids[~failed].tolist()
            for id_ in returned:
                del self.outliers[id_]
            self._turned |= returned
            self.marginal.difference_update(ids.tolist())
        self.marginal.update(ids[~failed & (misses.chi2 > self._gate / 2)].tolist())
        if failed.any():
            error, names = misses.error[failed], ids[failed].tolist()
            metres = np.linalg.norm(group.exp(error)[:, :-1, -1], axis=1)
            figures = np.column_stack(
                [metres, np.degrees(group.angle(error)), misses.chi2[failed] ** 0.5]
            )
            self._turned.update(id_ for id_ in names if id_ not in self.outliers)
            self.outliers.update(zip(names, map(Outlier._make, figures.tolist()), strict=True))
        return failed

    def _intact(self, slip: Slip) -> bool:
        return 0 < len(slip.rows) == len(self._graph.odometry.present(slip.rows))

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
