"""Keep an estimate of every pose up to date, by the cheapest of three steps that serves.

1. The newest poses are fitted to their constraints, while all older ones are held still.
2. If that fails, a large loop has closed. GTSAM then solves the skeleton of the retained closures.
3. Whenever the graph has grown by a quarter, all poses are refined over all constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.backend.pieces import Pieces
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.solver import Solver
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.least_squares import LeastSquares, linearised, squared
from mac_ros.estimation.noise import NoiseModel
from mac_ros.estimation.reckoning import Reckoning
from mac_ros.estimation.refinement import Refined, Refinement
from mac_ros.estimation.window import Window, fit_window
from mac_ros.graph.factors import Factors
from mac_ros.graph.links import with_room
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.graph.skeleton import Skeleton
from mac_ros.outliers.likelihood import LARGE_BIAS
from mac_ros.selection.rounding import evenly_spaced

_GROWTH = 1.25  # of the graph between two refinements, which then cost five times the last
_ALLOWANCE = 10, 20_000  # all refinements may cost so many times the graph's size, and so much more
_OVERLAP = 8  # poses that are fitted again with the next window
_LATEST = 500  # poses within which a closure that comes late is still fitted in a window
_BURST = 1500  # new constraints, beyond which a window's factor may turn dense
_AGREEMENT = 4.0  # times the usual χ², up to which a window agrees with the map
_MUTED = 100.0  # χ² at which the kernel has all but switched a closure off
_SOME = 100  # constraints of each further kind that a skeleton gets beside the retained
_MESH = 100  # nodes spread along the odometry
_ROUGH_STEPS = 4  # of a refinement that is not the last
_ROUGH = 0.02  # share of the cost; a refinement will finish what a step that gains less leaves


class Job(NamedTuple):
    """A refinement that may run on any thread."""

    run: Callable[[], Refined]
    version: int
    serial: int
    final: bool
    noise: NoiseModel


class Tracker:
    def __init__(self, graph: PoseGraph, settings: BackendSettings, version: int = 0) -> None:
        self._graph, self._settings = graph, settings
        self._reckoning = Reckoning(graph.odometry, NoiseModel())
        self._poses: FloatArray = np.zeros((0, *graph.group.identity.shape))  # by row
        self._solved: Estimate | None = None  # a skeleton's solution, until every pose is needed
        self._placed = self._fitted = 0  # rows that have a pose; and that a window has covered
        self._serial = 0  # of the first constraint that is not yet taken in
        self._muted: list[int] = []  # ids that only a solve of the skeleton can satisfy
        self._stale = False  # the map may be in the wrong basin, so a skeleton has to be solved
        self._unchecked = False  # a loop may have been wound wrongly since a skeleton was solved
        self._refined_size = self._spent = 0
        self.pieces = Pieces(graph)
        self.version = version  # counts the changes that moved all poses
        self.cost, self.converged, self.afresh, self.optimal = 0.0, True, False, True

    @property
    def noise(self) -> NoiseModel:
        return self._reckoning.noise

    @property
    def reckoning(self) -> Reckoning:
        return self._reckoning

    def learn(self, noise: NoiseModel) -> None:
        before, noise = self.noise, noise.for_solving()
        self._reckoning = self._reckoning.under(noise)
        rebiased = bool((noise.bias != before.bias).any())
        self.optimal &= not (rebiased or (noise.variances != before.variances).any())
        self._unchecked |= rebiased
        self._stale |= bool((np.abs(noise.bias - before.bias) > LARGE_BIAS).any())

    def at(self, rows: IndexArray) -> FloatArray:
        return self._solved.at(rows) if self._solved else self._poses[rows]

    def frozen(self) -> Callable[[], FloatArray]:
        """All poses, to read on any thread. The newest may meanwhile be fitted again."""
        rows, poses = self._graph.odometry.length, self._poses
        solved = self._solved and self._solved.frozen()
        return lambda: solved.at(np.arange(rows)) if solved else poses[:rows]

    def chi2(self, ids: KeyArray) -> FloatArray:
        """Of these closures, at the estimate."""
        factors = self.noise.constraints(self._graph, self._graph.constraints.find(ids))
        poses, each = self.at(np.append(factors.i, factors.j)), np.arange(len(factors.i))
        factors = factors._replace(i=each, j=len(each) + each)
        return squared(linearised(self._graph.group, factors, poses).residual)

    def update(
        self, retained: Callable[[], KeyArray], removed: bool, shaken: bool, exact: bool
    ) -> None:
        """Take in what the graph has gained or lost. If `exact`, always by solving the skeleton.

        `shaken` says that the map may have rested on what was removed.
        """
        graph, self.afresh = self._graph, False
        fresh, self._serial = graph.constraints.since(self._serial), graph.constraints.added
        regauged = self.pieces.update(fresh, removed, self._placed)
        self._stale |= shaken or regauged
        self.optimal &= not (self._stale or removed or len(fresh))
        if not self._solved:
            self._extend()
        if regauged or len(fresh) > _BURST or (exact and (self._stale or len(fresh))):
            self._stale = True  # until the solve has succeeded
            self._solve_skeleton(retained(), fresh)
        elif len(fresh):
            self._track(retained, fresh)

    def refinement(self, retained: Callable[[], KeyArray], final: bool) -> Job | None:
        """The one that is due. A `final` one goes on until it converges."""
        graph, size = self._graph, self._graph.odometry.length + len(self._graph.constraints)
        affordable = self._spent + size <= _ALLOWANCE[0] * size + _ALLOWANCE[1]
        urgent = (self._stale or self._muted) and affordable
        if self.optimal or not (final or urgent or size > _GROWTH * self._refined_size):
            return None
        starts = [] if self._solved else [self._poses[: self._placed].copy()]
        self._stale |= self._unchecked
        if self._stale or self._muted:
            self._solve_skeleton(retained(), np.zeros(0, np.intp))
            if self.afresh:  # the old poses may cost less until then, but are in the worse basin
                starts.clear()
        steps = self._settings.max_iterations if final else _ROUGH_STEPS
        starts += [self._dense().copy()] if self._solved else []
        frozen, noise, kernel = graph.frozen(), self.noise, self._settings.robust_kernel
        self._refined_size, self._spent = size, self._spent + size * (not final)
        return Job(
            lambda: Refinement(frozen, noise, kernel).run(starts, steps, not final),
            self.version,
            self._serial,
            final,
            noise,
        )

    def adopt(self, job: Job, refined: Refined, retained: Callable[[], KeyArray]) -> None:
        """Poses that came meanwhile move with the last refined one, and are fitted again."""
        if job.version != self.version:
            return
        odometry, group, count = self._graph.odometry, self._graph.group, len(refined.poses)
        poses = self._poses.copy()
        poses[:count] = refined.poses
        for rows in odometry.runs_from(count):
            before = odometry.previous[rows[:1]]
            poses[rows] = poses[before] @ group.inverse(self._poses[before]) @ poses[rows]
        self._poses, self._fitted, self.version = poses, min(self._fitted, count), self.version + 1
        self.cost, self.converged = refined.cost, refined.converged or not job.final
        self.optimal = job.final and job.serial == self._serial and not self._stale
        self.optimal &= job.noise is self.noise
        if len(fresh := self._graph.constraints.since(job.serial)):
            self._track(retained, fresh)

    def skeleton_constraints(self, retained: KeyArray, others: int) -> IndexArray:
        """The retained, the ties, some of the `others`, and whatever else holds pieces together."""
        constraints = self._graph.constraints
        every, absolute = np.arange(len(constraints)), np.flatnonzero(constraints.i < 0)
        chosen = [constraints.find(retained), every[~constraints.is_closure]]
        chosen += [_some(absolute, max(others, _SOME)), _some(every, others)]
        return np.unique(np.concatenate([*chosen, self.pieces.joins()]))

    def _extend(self) -> None:
        """Dead reckoning for the new poses."""
        odometry, first = self._graph.odometry, self._placed
        if first < odometry.length:
            self._poses = poses = with_room(self._poses, odometry.length)
            poses[first : odometry.length], self._placed = odometry.group.identity, odometry.length
            for rows in odometry.runs_from(first):
                steps = self.noise.steps(odometry, rows)
                poses[rows] = odometry.group.accumulated(poses[steps.i[0]], steps.i_T_j)

    def _dense(self) -> FloatArray:
        if self._solved:
            self._poses = self._solved.at(np.arange(self._graph.odometry.length))
            self._solved, self._placed = None, len(self._poses)
            self._reckoning = Reckoning(self._graph.odometry, self.noise)  # frees its sums
        return self._poses[: self._placed]

    def _track(self, retained: Callable[[], KeyArray], fresh: IndexArray) -> None:
        graph, constraints, poses = self._graph, self._graph.constraints, self._dense()
        later = np.maximum(constraints.i[fresh], constraints.j[fresh])
        first = int(later.min(initial=self._fitted, where=later > self._fitted - _LATEST))
        first = max(first - _OVERLAP, 0)
        near = np.arange(max(fresh[0] - _OVERLAP * (self._fitted - first), 0), fresh[0])
        near = near[np.maximum(constraints.i[near], constraints.j[near]) >= first]
        used, held = np.concatenate([near, fresh]), self.pieces.held_rows
        window = fit_window(
            graph, self.noise, self._settings.robust_kernel, poses, first, used, held
        )
        usual = max(2 * self.cost / max(len(constraints) - len(fresh), 1), graph.group.dof)
        if 2 * window.cost > _AGREEMENT * usual * (len(used) + 1) + 1e-6:
            self._solve_skeleton(retained(), fresh, window)
            return
        poses[first:], self._fitted = window.poses, int(max(later.max() + 1, self._fitted))
        self.cost += window.cost * len(fresh) / len(used)
        muted = window.chi2[len(near) :] > _MUTED
        if 2 * muted.sum() < len(muted):  # outvoted, unless the window could not move for it
            muted &= later < first
        self._muted += constraints.ids[fresh[muted]].tolist()

    def _solve_skeleton(
        self, retained: KeyArray, fresh: IndexArray, window: Window | None = None
    ) -> None:
        """Solve the retained closures, and some of those that are `fresh` or muted.

        After a `window` has failed, the map is folded into the skeleton: each old edge measures
        what the map says. So the map keeps what the constraints that are left out have taught it,
        and only bends to the new ones.
        """
        graph, constraints = self._graph, self._graph.constraints
        new = np.union1d(_some(fresh, _SOME), constraints.find(self._muted[-_SOME:]))
        used = self.skeleton_constraints(retained, _SOME * (len(retained) < _SOME))
        folded = window is not None and len(used) + len(new) < len(constraints)
        used = np.union1d(used, new)
        factors, is_new = self.noise.constraints(graph, used), np.isin(used, new)
        reckoning = self._fold(factors, ~is_new) if folded else self._reckoning
        skeleton = Skeleton(graph.odometry, factors.i, factors.j).meshed(_MESH)
        chains = reckoning.chains(*skeleton.chain_ends())[0]
        problem = LeastSquares.on(skeleton, chains.joined(factors))

        start = self.at(skeleton.rows)
        if len(problem.factors.i):
            none = np.zeros(len(chains.i), bool)
            robust = np.append(none, constraints.is_closure[used])
            solver = Solver(problem, robust, self._settings, _ROUGH if len(used) > _SOME else 1e-4)
            starts = [window.over(skeleton.rows, start), start] if window else [start]
            found = solver.minimum(starts, np.append(none, is_new), self._stale and not folded)
            nodes, self.converged, self.afresh = found.poses, found.converged, found.afresh
            whole = found.cost * len(constraints) / max(len(used), 1)
            self.cost = self.cost + found.cost if folded else whole
        else:
            nodes = problem.gauge.anchored(graph.group, start)

        self._solved, self.version = Estimate(skeleton, reckoning, nodes), self.version + 1
        self._placed, self._fitted = graph.odometry.length, int(factors.j.max(initial=0))
        self._muted, self._stale = [], self._stale and folded
        self._unchecked = folded
        if folded:
            self._dense()

    def _fold(self, factors: Factors, which: BoolArray) -> Reckoning:
        """Restate these factors, in place, as the map has them. Gives the odometry likewise."""
        old, group = which & (factors.i >= 0), self._graph.group
        factors.i_T_j[old] = group.inverse(self.at(factors.i[old])) @ self.at(factors.j[old])
        return Reckoning(self._graph.odometry, self.noise, self._poses)


def _some(indices: IndexArray, count: int) -> IndexArray:
    return indices[evenly_spaced(len(indices), min(count, len(indices)))]
