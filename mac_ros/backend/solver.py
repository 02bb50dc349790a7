"""Solve a pose graph with GTSAM's Levenberg-Marquardt."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import gtsam
import numpy as np

from mac_ros.arrays import BoolArray, FloatArray
from mac_ros.backend import gtsam_objects
from mac_ros.backend.settings import BackendSettings
from mac_ros.errors import SolveError
from mac_ros.estimation.guess import aligned, chordal_guess, winds_otherwise
from mac_ros.estimation.least_squares import LeastSquares
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges
from mac_ros.graph.spanning import component_labels
from mac_ros.spectral.threads import one_blas_thread

_TOLERANCE = 1e-7  # relative decrease of the cost at which a solve has converged
_FIRST_DAMPING = 1e-10  # a sparse graph bends easily: damping would hold it back
_LAST_DAMPING = 1e12  # GTSAM's own limit would give up on stiff factors
_TRIAL_STEPS = 5  # that a further start gets to beat the best so far; each costs a factorisation
_STRAINED = 0.2  # weight below which the kernel is more against a closure than for it
_REWEIGHTINGS = 6  # of a guess; each takes two linear solves, and mutes false closures further
_VOTE = 1e-4  # weight of a closure that may place a piece of odometry, but must not bend it
_LEAST_WEIGHT = 1e-8  # so that a piece which only muted closures hold is still placed


@dataclass(frozen=True)
class SolvedGraph:
    trajectory: Trajectory
    cost: float  # half the sum of squared errors in standard deviations, after the kernel
    converged: bool
    seconds: float
    certified: bool | None = None  # None unless certificate.certify was asked
    certified_objective: float | None = None  # the proven optimum of SE-Sync's isotropic model


class Minimum(NamedTuple):
    poses: FloatArray
    cost: float
    converged: bool
    afresh: bool  # it was found from a chordal guess


@one_blas_thread()
def solve(
    edges: Edges, settings: BackendSettings | None = None, start: Trajectory | None = None
) -> SolvedGraph:
    """The best poses for these edges, with each component's first pose at the origin.

    With a `start`, which has all their poses, it is the minimum that a descent from there finds.
    """
    started = time.perf_counter()
    problem = LeastSquares.of(edges)
    if not len(edges):
        return SolvedGraph(Trajectory(problem.keys, np.zeros((0, 7))), 0.0, True, 0.0)
    solver = Solver(problem, edges["closure"], settings or BackendSettings())
    if start is None:
        minimum = solver.minimum([], edges["closure"])
    else:
        minimum = solver.descend(problem.group.from_rows(start.at(problem.keys)))
    trajectory = Trajectory(problem.keys, problem.group.to_rows(minimum.poses))
    return SolvedGraph(trajectory, minimum.cost, minimum.converged, time.perf_counter() - started)


def cost_of(edges: Edges, trajectory: Trajectory, settings: BackendSettings) -> float:
    """As a SolvedGraph gives it, for a trajectory that has all the poses of these edges."""
    problem = LeastSquares.of(edges)
    chi2 = problem.chi2(problem.group.from_rows(trajectory.at(problem.keys)))
    return settings.robust_kernel.cost(chi2, edges["closure"])


class Solver:
    """The factors that are `robust` carry the kernel."""

    def __init__(
        self,
        problem: LeastSquares,
        robust: BoolArray,
        settings: BackendSettings,
        enough: float = _TOLERANCE,
    ) -> None:
        """An undamped step that gains less than the share `enough` of the cost is the last."""
        self._problem = problem
        self._robust = robust
        self._enough = enough
        self._kernel = settings.robust_kernel
        self._iterations = settings.max_iterations

    def minimum(self, starts: Sequence[FloatArray], new: BoolArray, check: bool = False) -> Minimum:
        """From the starts, and from chordal guesses if these leave a `new` closure muted.

        Such a closure may be false, or true after more drift than the odometry admits. With
        `check`, the starts are in doubt themselves, so further guesses are tried.
        """
        problem = self._problem
        if not len(problem.factors.i):  # odometry alone
            return Minimum(problem.gauge.anchored(problem.group, starts[0]), 0.0, True, False)
        best = None
        for start in starts:
            if best is None or self._cost(start) < best.cost:
                best = self.descend(start, best)
        best = best or self.descend(self._robust_guess(), afresh=True)
        weights = self._weights(best.poses)
        if weights[new].min(initial=1) < _STRAINED or not best.converged:
            best = self.descend(
                chordal_guess(problem, np.where(new, 1, weights)), best, afresh=True
            )
            if starts and check and self._weights(best.poses)[new].min(initial=1) < _STRAINED:
                best = self.descend(self._robust_guess(), best, afresh=True)
        elif check:
            # Closures that are muted may be the very ones that would unwind a loop.
            muted = weights.min() < _STRAINED
            guess = self._robust_guess() if muted else chordal_guess(problem, weights)
            if winds_otherwise(problem, best.poses, guess):
                best = self.descend(guess, best, afresh=True)
        return best

    def descend(
        self, start: FloatArray, best: Minimum | None = None, afresh: bool = False
    ) -> Minimum:
        """A step a call, since GTSAM holds Python's lock while it works.

        Returns `best` instead if a few steps do not get below its cost.
        """
        group, gauge, factors = self._problem.group, self._problem.gauge, self._problem.factors
        start = aligned(group, gauge.anchored(group, start), gauge.labels, factors)
        i, j, i_T_j, root = factors.aimed(group, start[factors.j])[:4]
        poses = np.concatenate([start, group.identity[None]])  # the earth is the last
        i = np.where(i < 0, len(start), i)
        nodes = np.unique([i, j])  # a lone node would crash METIS
        held = np.intersect1d([*gauge.held, len(start)], nodes)
        between = gtsam_objects.between_factors(i, j, i_T_j, root, self._robust, self._kernel)
        priors = gtsam_objects.held_still(held, poses[held])
        upright = gauge.anchors[gauge.level & ~gauge.located]
        if len(upright):
            precisions = gauge.damping(group, start)[upright]
            priors += gtsam_objects.held_still(upright, poses[upright], precisions)
        converged = False
        try:
            optimizer = gtsam.LevenbergMarquardtOptimizer(
                gtsam_objects.factor_graph(between + priors),
                gtsam_objects.to_values(nodes, poses[nodes]),
                _parameters(),
            )
            after = optimizer.error()
            for step in range(self._iterations):
                optimizer.iterate()
                before, after = after, optimizer.error()
                enough = self._enough if optimizer.lambda_() <= _FIRST_DAMPING else _TOLERANCE
                converged = before - after <= enough * before + 1e-12
                if converged:
                    break
                if best and step >= _TRIAL_STEPS and after > best.cost:
                    return best
            poses[nodes] = gtsam_objects.from_values(optimizer.values(), group.planar)
        except RuntimeError as error:
            raise SolveError(f"GTSAM could not solve the graph: {error}") from error
        reached = Minimum(gauge.anchored(group, poses[:-1]), self._cost(poses), converged, afresh)
        return best if best and best.cost <= reached.cost else reached

    def _robust_guess(self) -> FloatArray:
        """A chordal guess that false closures do not bend: start from odometry, then reweight."""
        problem = self._problem
        if self._kernel.name == "none" or not self._robust.any():
            return chordal_guess(problem)
        odometry = LeastSquares(problem.group, problem.keys, problem.factors.take(~self._robust))
        weights = self._weights(chordal_guess(odometry))
        # Odometry says nothing about closures between its pieces: they vote, but bend none.
        i, j = problem.factors.i, problem.factors.j
        piece = component_labels(len(problem.keys), i[~self._robust], j[~self._robust])
        weights[piece[i] != piece[j]] = _VOTE
        for _ in range(_REWEIGHTINGS):
            guess = chordal_guess(problem, np.maximum(weights, _LEAST_WEIGHT))
            weights = self._weights(guess)
            if weights.min() > _STRAINED:
                return chordal_guess(problem, weights)
        return guess

    def _cost(self, poses: FloatArray) -> float:
        return self._kernel.cost(self._problem.chi2(poses), self._robust)

    def _weights(self, poses: FloatArray) -> FloatArray:
        return self._kernel.weights(self._problem.chi2(poses), self._robust)


def _parameters() -> gtsam.LevenbergMarquardtParams:
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setlambdaInitial(_FIRST_DAMPING)
    parameters.setlambdaUpperBound(_LAST_DAMPING)
    parameters.setOrderingType("METIS")
    parameters.setRelativeErrorTol(_TOLERANCE)
    return parameters
