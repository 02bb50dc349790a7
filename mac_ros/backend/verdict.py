"""Which closures does the rest of the graph contradict?

A residual does not tell: a sparse graph bends to fit a false closure, and a true one after long
drift starts far off. What tells is the rise in χ² that a closure forces on the whole graph, which
weighs its error against all the drift that the other edges allow. The verdict is final, so every
doubt goes in the closure's favour.
"""

from typing import NamedTuple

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


class _Limits(NamedTuple):
    suspect: float  # χ² beyond which a closure is set aside for a closer look
    guilty: float


def false_closures(problem: Problem, estimate: FloatArray) -> KeyArray:
    """Ids of the false closures, given the robust optimum `estimate`.

    Sets suspects aside and takes cleared ones back until nothing changes. Each closure that is
    still aside is then judged against a fit that holds none of them.
    """
    closure = problem.edges["closure"]
    if closure.sum() <= _FEWEST_WITNESSES:
        return np.zeros(0, np.uint64)
    trusted = _holding_together(problem, ~closure | (problem.chi2(estimate) < _DOUBTED))
    tried: set[bytes] = set()
    unbent = None
    while True:
        tried.add(trusted.tobytes())
        if not trusted.all():
            estimate = _refit(problem, trusted, estimate)
        fit = Snooper(problem, estimate, trusted)
        aside = np.flatnonzero(~trusted)
        rise = np.array([fit.rise(edge) for edge in aside.tolist()])
        suspects, limits = _suspects(fit, rise)
        trusted = trusted & ~suspects
        if not suspects.any():  # only a fit that is not bent can clear a closure
            unbent = fit, estimate, aside[rise > limits.guilty], limits
            trusted[aside[rise <= limits.suspect]] = True
        trusted = _holding_together(problem, trusted)
        if trusted.tobytes() in tried or len(tried) == _ROUNDS:
            break
    fit, estimate, guilty, limits = unbent or (
        fit,
        estimate,
        aside[rise > 4 * limits.guilty],
        limits,
    )
    if len(fit.singles) < _FEWEST_WITNESSES:
        return np.zeros(0, np.uint64)
    guilty = guilty[_is_gross(problem, estimate)[guilty]]
    return problem.edges["id"][
        [edge for edge in guilty if not _has_rival(fit, edge, limits.guilty)]
    ]


def _suspects(fit: Snooper, rise: FloatArray) -> tuple[BoolArray, _Limits]:
    """The trusted edges to set aside, worst first, and the limits that the others support."""
    pull, compliance = fit.pull, np.linalg.inv(fit.stiffness)
    suspects = np.zeros(fit.members.shape[1], bool)
    scores = relief(pull, compliance)
    # Where one closure explains nearly as much as a run does, suspect the one.
    parsimony = np.where(np.diff(fit.members.indptr) == 1, 1.0, 0.6)
    while scores.max(initial=0) > _PLAUSIBLE[pull.shape[1]]:
        worst = int((scores * parsimony).argmax())
        eased = fit.release(worst, pull)
        remaining = relief(eased, compliance)
        members = fit.members[worst].indices
        if scores[worst] <= _limits(fit, remaining, rise).suspect or suspects[members].all():
            break
        suspects[members] = True
        pull, scores = eased, remaining
    return suspects, _limits(fit, scores, rise)


def _limits(fit: Snooper, scores: FloatArray, rise: FloatArray) -> _Limits:
    """Limits from the noise that the graph really shows, since stated noise is often far off.

    Single closures show the noise over short cycles and whole runs that over long ones; the
    larger counts. So does the `rise` of the closures set aside: if most closures disagree with
    the odometry, it is the odometry that is overconfident.
    """
    typical = 0.0
    if len(fit.singles) >= _FEWEST_WITNESSES:
        samples = np.concatenate([scores[fit.singles], rise]), scores[fit.encounters]
        typical = max(float(np.median(sample)) for sample in samples if len(sample))
    if typical < 1e-4:  # few closures, or exact ones: only the stated noise is left to go by
        return _Limits(_DOUBTED, _DOUBTED)
    # Real noise has long tails: where it is overstated, allow 50 times the median.
    least = max(_PLAUSIBLE[fit.pull.shape[1]], min(50 * typical, _DOUBTED))
    return _Limits(max(0.7 * least, 4 * typical), max(least, 10 * typical))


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
