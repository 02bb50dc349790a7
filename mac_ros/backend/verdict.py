"""Which closures does the rest of the graph contradict?

A residual does not tell: a sparse graph bends to fit a false closure, and a true one after long
drift starts far off. What tells is the rise in χ² that a closure forces on the whole graph, which
weighs its error against all the drift that the other edges allow. The verdict is final, so every
doubt goes in the closure's favour.
"""

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, KeyArray
from mac_ros.backend import batch, factors
from mac_ros.backend.guess import chordal_guess
from mac_ros.backend.problem import Problem
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.snooping import Snooper, relief
from mac_ros.graph.spanning import component_labels

_ROUNDS = 12
_DOUBTED = 50.0  # χ² that calibrated noise does not reach
_PLAUSIBLE = {3: 16.3, 6: 22.5}  # by degrees of freedom, the χ² passed once in a thousand
_FEWEST_WITNESSES = 3  # closures that agree with the graph; fewer cannot vouch for the odometry
_GROSS_METRES, _GROSS_RADIANS, _GROSS_SIGMAS = 1.0, 0.1, 100.0
_PLAIN = BackendSettings(kernel="none", max_iterations=20)


def false_closures(problem: Problem, estimate: FloatArray) -> KeyArray:
    """Ids of the false closures, given the robust optimum `estimate`.

    Sets suspects aside and takes cleared ones back until nothing changes. Each closure that is
    still aside is then judged against a fit that holds none of them.
    """
    closure = problem.edges["closure"]
    if closure.sum() <= _FEWEST_WITNESSES:
        return np.zeros(0, np.uint64)
    trusted = _holding_together(problem, ~closure | (problem.chi2(estimate) < _DOUBTED))
    tried = set()
    while True:
        if not trusted.all():
            estimate = _refit(problem, trusted, estimate)
        fit = Snooper(problem, estimate, trusted)
        suspects, limit = _suspects(fit)
        aside = np.flatnonzero(~trusted)
        guilty = aside[np.array([fit.rise(edge) > limit for edge in aside], bool)]
        tried.add(trusted.tobytes())
        trusted = ~suspects
        trusted[guilty] = False
        trusted = _holding_together(problem, trusted)
        if trusted.tobytes() in tried or len(tried) == _ROUNDS:
            break
    if len(fit.singles) < max(_FEWEST_WITNESSES, len(guilty) / 2):
        return np.zeros(0, np.uint64)
    guilty = guilty[_is_gross(problem, estimate)[guilty]]
    return problem.edges["id"][[edge for edge in guilty if not _has_rival(fit, edge, limit)]]


def _suspects(fit: Snooper) -> tuple[BoolArray, float]:
    """The trusted edges to set aside, worst first, and the χ² limit that the others support."""
    pull, compliance = fit.pull, np.linalg.inv(fit.stiffness)
    suspects = np.zeros(fit.members.shape[1], bool)
    scores = relief(pull, compliance)
    plausible = _PLAUSIBLE[pull.shape[1]]
    while scores.max(initial=0) > plausible:
        worst = int(scores.argmax())
        eased = fit.release(worst, pull)
        remaining = relief(eased, compliance)
        if scores[worst] <= _limit(fit, remaining) or suspects[fit.members[worst].indices].all():
            break
        suspects[fit.members[worst].indices] = True
        pull, scores = eased, remaining
    return suspects, _limit(fit, scores)


def _limit(fit: Snooper, scores: FloatArray) -> float:
    """The χ² beyond which a closure is false, from the noise that the graph really shows.

    Stated noise is often off by a large factor. Single closures show the noise over short
    cycles and whole runs that over long ones; the larger counts.
    """
    if len(fit.singles) < _FEWEST_WITNESSES:
        return _DOUBTED
    typical = max(np.median(scores[k]) for k in (fit.singles, fit.encounters) if len(k))
    if typical < 1e-4:  # made-up, exact data: nothing to learn from
        return _DOUBTED
    return max(_PLAUSIBLE[fit.pull.shape[1]], min(100 * typical, _DOUBTED), 20 * typical)


def _is_gross(problem: Problem, estimate: FloatArray) -> BoolArray:
    """A closure that misses by little is a poor match of the right place: the kernel's job."""
    metres, radians = np.linalg.norm(problem.errors(estimate).reshape(-1, 2, 3), axis=2).T
    sigmas = np.sqrt(problem.chi2(estimate))
    return (metres > _GROSS_METRES) | (radians > _GROSS_RADIANS) | (sigmas > _GROSS_SIGMAS)


def _has_rival(fit: Snooper, edge: int, limit: float) -> bool:
    """Whether this edge would fit about as well if some trusted suspect were the false one."""
    return fit.rise(edge) - fit.relief_with(edge).max(initial=0) < limit / 4


def _holding_together(problem: Problem, trusted: BoolArray) -> BoolArray:
    """Also trust the edges without which a component would fall apart."""
    piece = component_labels(len(problem.keys), problem.i[trusted], problem.j[trusted])
    return trusted | (piece[problem.i] != piece[problem.j])


def _refit(problem: Problem, trusted: BoolArray, estimate: FloatArray) -> FloatArray:
    """The least-squares poses of the trusted edges; afresh if false ones twisted `estimate`."""
    part = Problem(problem.edges[trusted])
    guess = min(estimate, chordal_guess(part), key=lambda guess: part.cost(guess, _PLAIN))
    between = factors.between_factors(part.edges, part.planar, _PLAIN)
    return batch.refine(part, between, guess, _PLAIN).trajectory.poses
