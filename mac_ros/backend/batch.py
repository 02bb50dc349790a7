"""Solve a whole pose graph with GTSAM's Levenberg-Marquardt."""

import time
from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.backend import gtsam_objects
from mac_ros.backend.guess import chordal_guess, sceptical_guess
from mac_ros.backend.kernel import STRAINED
from mac_ros.backend.least_squares import LeastSquares
from mac_ros.backend.settings import BackendSettings
from mac_ros.errors import SolveError
from mac_ros.graph.edges import Edges
from mac_ros.graph.noise import NoiseSettings, in_one_dimension
from mac_ros.graph.poses import Trajectory
from mac_ros.spectral.threads import one_blas_thread

_TOLERANCE = 1e-7  # relative decrease of the cost at which a solve has converged
_FIRST_DAMPING = 1e-10  # a sparse graph bends easily: damping would hold it back
_ZERO_COST = 1e-12
_TRIAL_STEPS = 5


@dataclass(frozen=True)
class Solution:
    trajectory: Trajectory
    cost: float  # half the sum of squared errors in standard deviations, after the kernel
    converged: bool
    seconds: float
    certified: bool | None = None  # None unless certificate.certify was asked
    certified_objective: float | None = None  # the proven optimum of SE-Sync's isotropic model


@one_blas_thread()
def solve(
    edges: Edges, settings: BackendSettings | None = None, start: Trajectory | None = None
) -> Solution:
    """The best poses for these edges, with each component's first pose at the origin.

    With a `start`, which has all their poses, it is the minimum that a descent from there finds.
    """
    started = time.perf_counter()
    settings = settings or BackendSettings()
    problem = LeastSquares(in_one_dimension(edges, NoiseSettings()))
    if not len(edges):
        return Solution(Trajectory(problem.keys, np.zeros((0, 7))), 0.0, True, 0.0)
    between = gtsam_objects.edge_factors(problem.edges, problem.planar, settings)
    if start is None:
        solution = solve_afresh(problem, between, settings)
    else:
        solution = refine(problem, between, start.at(problem.keys), settings)
    return replace(solution, seconds=time.perf_counter() - started)


def solve_afresh(
    problem: LeastSquares,
    between: list[Any],
    settings: BackendSettings,
    rival: Solution | None = None,
) -> Solution:
    """Solve from no earlier estimate. `between` holds the factors of the problem's edges."""
    if settings.kernel == "none":
        return refine(problem, between, chordal_guess(problem), settings, rival)
    solution = refine(problem, between, sceptical_guess(problem, settings), settings, rival)
    if problem.trust(solution.trajectory.poses, settings).min() > STRAINED:
        return solution
    # Closures left out may be false, or true after more drift than odometry admits.
    return refine(problem, between, chordal_guess(problem), settings, solution)


def refine(
    problem: LeastSquares,
    between: list[Any],
    guess: FloatArray,
    settings: BackendSettings,
    rival: Solution | None = None,
    enough: float | None = None,
) -> Solution:
    """Descend from `guess`, a step a call, since GTSAM holds Python's lock while it works.

    Returns `rival` instead if a few steps do not get below its cost. An undamped step that gains
    less than the share `enough` of the cost is the last.
    """
    started = time.perf_counter()
    anchors = gtsam_objects.anchor_factors(problem.keys[problem.anchors].tolist(), problem.planar)
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setlambdaInitial(_FIRST_DAMPING)
    parameters.setOrderingType("METIS")
    parameters.setlambdaUpperBound(1e12)
    parameters.setRelativeErrorTol(_TOLERANCE)
    converged = False
    try:
        optimizer = gtsam.LevenbergMarquardtOptimizer(
            gtsam_objects.factor_graph(between + anchors),
            gtsam_objects.to_values(problem.keys, problem.group.from_rows(problem.anchored(guess))),
            parameters,
        )
        for step in range(settings.max_iterations):
            before = optimizer.error()
            optimizer.iterate()
            tolerance = enough if enough and optimizer.lambda_() <= _FIRST_DAMPING else _TOLERANCE
            if before - optimizer.error() <= tolerance * before + _ZERO_COST:
                converged = True
                break
            if rival and step >= _TRIAL_STEPS and optimizer.error() > rival.cost:
                return rival
        solved = gtsam_objects.from_values(optimizer.values(), problem.planar)
    except RuntimeError as error:
        raise SolveError(f"GTSAM could not solve the graph: {error}") from error
    estimate = problem.anchored(problem.group.to_rows(solved))
    cost = problem.cost(estimate, settings)
    if rival and rival.cost <= cost:
        return rival
    seconds = time.perf_counter() - started
    return Solution(Trajectory(problem.keys, estimate), cost, converged, seconds)
