"""Fractional selections: solve the convex relaxation, then harden it to zeros and ones.

Both take multiplicative steps, x ← min(1, c · x · slope^η) with momentum, where c keeps Σx.
"""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.selection.bound import full_lambda2, modal_bound
from mac_ros.selection.merit import Probe, settled_probe
from mac_ros.selection.problem import Problem
from mac_ros.selection.rounding import madow_round
from mac_ros.selection.search import Search
from mac_ros.spectral.laplacian import Laplacian

_GAP = 0.008  # the relaxation is solved once its bound is this near
_LEAST = 1e-9  # no candidate vanishes, so the graph stays connected
_LONGEST_STEP = 3.0  # in log x


class Relaxation(NamedTuple):
    inclusion: FloatArray
    bound: float
    vectors: FloatArray
    laplacian: Laplacian


def relax(problem: Problem, budget: int, search: Search) -> Relaxation:
    """Climb from the uniform selection, sharpening the soft minimum towards λ₂ itself."""
    links, laplacian = problem.candidates, problem.laplacian()
    inclusion = np.full(problem.size, budget / problem.size)
    probe = settled_probe(laplacian.factor(problem.weights(links.weight * inclusion)), None, search)
    bound, rate, step = np.inf, 0.5, np.zeros(problem.size)
    for count in range(search.effort.relax_steps):
        sharpness = min(4 * 1.2**count, 30)
        if count:
            bound = min(bound, modal_bound(problem, budget, probe.modes, sharpness))
        if bound <= (1 + _GAP) * probe.modes.values[0] or search.expired:
            break
        step = rate * _log_relative(probe.slope(links, sharpness), inclusion) + 0.4 * step
        inclusion = _scaled_to(budget, inclusion * np.exp(step))
        before = probe.modes.soft_minimum(sharpness)
        laplacian.factor(problem.weights(links.weight * inclusion))
        probe = Probe(laplacian, probe.vectors, search)
        if count > 1 and probe.modes.soft_minimum(sharpness) < 0.99 * before:  # overshot
            rate, step = rate / 2, 0 * step
    bound = min(
        bound,
        modal_bound(problem, budget, probe.modes, sharpness),
        full_lambda2(problem, laplacian, probe.vectors[0], search.rng),
    )
    return Relaxation(inclusion, bound, probe.vectors, laplacian)


def harden(
    problem: Problem, budget: int, relaxation: Relaxation, search: Search
) -> tuple[IndexArray, FloatArray]:
    """Round by letting the strong grow stronger; return the choice and its low modes.

    The slope is multiplied by x^a, with a rising step by step. Neighbouring candidates then
    compete for the same current, and the survivors line up into paths, which independent
    rounding cannot do. The graph is refactored at every step, so no part is left to starve.
    """
    inclusion, _, vectors, laplacian = relaxation
    alive, links, step = np.arange(problem.size), problem.candidates, np.zeros(problem.size)
    jitter = np.exp(0.25 * search.rng.standard_normal(problem.size))  # breaks symmetries
    inclusion = _scaled_to(budget, inclusion * jitter)
    for progress in np.linspace(0, 1, search.effort.harden_steps):
        if search.expired:
            break
        keep = inclusion > 0.01 * budget / problem.size
        if keep.mean() < 0.6:  # a smaller graph now repays a new analysis
            keep |= problem.mask(problem.joins(alive[np.argsort(-inclusion)]))[alive]
            alive, inclusion, step = alive[keep], _scaled_to(budget, inclusion[keep]), step[keep]
            links, laplacian = problem.candidates.take(alive), problem.laplacian(alive)
        probe = Probe(laplacian.factor(problem.weights(links.weight * inclusion)), vectors, search)
        vectors = probe.vectors
        pull = probe.slope(links, 6.0) * inclusion ** (0.25 + 0.8 * progress)
        pull *= np.exp(0.4 * inclusion)
        step = (_log_relative(pull, inclusion) + 0.6 * step).clip(-_LONGEST_STEP, _LONGEST_STEP)
        moved = _scaled_to(budget, inclusion * np.exp(step))
        inclusion, step = moved, np.log(moved / inclusion)
    chosen = madow_round(inclusion, search.rng)
    return problem.connected(alive[chosen[np.argsort(-inclusion[chosen])]]), vectors


def _log_relative(slope: FloatArray, inclusion: FloatArray) -> FloatArray:
    """log of the slope over its mean among the undecided candidates."""
    undecided = inclusion * (1 - inclusion) + 1e-12
    return np.log(slope / (slope @ undecided / undecided.sum() + 1e-300) + 1e-9)


def _scaled_to(total: int, values: FloatArray) -> FloatArray:
    """min(1, c · values), with c such that the sum is `total`."""
    values = np.maximum(values, _LEAST)
    factor, free = total / values.sum(), values
    while len(below := free[free * factor < 1]) not in (0, len(free)):
        free, factor = below, (total - len(values) + len(below)) / below.sum()
    return np.clip(values * factor, _LEAST * _LEAST, 1.0)
