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

_CLOSED_GAP = 0.008  # between the relaxation and its bound
_CLOSABLE_GAP = 0.065  # worth up to three times the usual steps
_LEAST = 1e-7  # no candidate vanishes, so the graph stays connected
_LONGEST_STEP = 2.7  # in log x


class Relaxation(NamedTuple):
    inclusion: FloatArray
    bound: float
    vectors: FloatArray
    laplacian: Laplacian


def relax(problem: Problem, budget: int, search: Search) -> Relaxation:
    """Climb from the uniform selection, sharpening the soft minimum towards λ₂ itself."""
    links, laplacian, steps = problem.candidates, problem.laplacian(), search.effort.relax_steps
    inclusion = np.full(problem.size, budget / problem.size)
    probe = settled_probe(laplacian.factor(problem.weights(links.weight * inclusion)), None, search)
    full = full_lambda2(problem, probe.vectors[0], search.rng, laplacian)
    duals, rate, step = [np.inf], 0.55, np.zeros(problem.size)
    for count in range(3 * steps + 1):
        sharpness = min(4 * 1.25**count, 30)
        if count:
            before = probe.modes.soft_minimum(sharpness)
            laplacian.factor(problem.weights(links.weight * inclusion))
            probe = Probe(laplacian, probe.vectors, search, noise=probe.noise[:0])
            if count > 1 and probe.modes.soft_minimum(sharpness) < 0.99 * before:  # overshot
                rate, step = rate / 2, 0 * step
            duals.append(min(duals[-1], modal_bound(problem, budget, probe.modes, sharpness)))
        step = rate * _log_relative(probe.slope(links, sharpness), inclusion) + 0.25 * step
        inclusion = _scaled_to(budget, inclusion * np.exp(step))
        bound = min(full, duals[-1])
        gap = bound / probe.modes.values[0] - 1
        closing = gap < _CLOSABLE_GAP and duals[-1] < (1 - _CLOSED_GAP / 4) * duals[-3:][0]
        if gap <= _CLOSED_GAP or (count >= steps and not closing) or search.expired:
            break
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
    uniform, steps = budget / problem.size, search.effort.harden_steps
    jitter = np.exp(0.3 * search.rng.standard_normal(problem.size))  # breaks symmetries
    inclusion = _scaled_to(budget, (inclusion + 0.1 * uniform) * jitter)
    for count, progress in enumerate(np.linspace(0, 1, steps)):
        if search.expired:
            break
        keep = inclusion > 0.06 * uniform
        if budget < keep.sum() < 0.6 * len(keep) and steps - count > 2:  # repays a new analysis
            keep |= problem.mask(problem.joins(alive[np.argsort(-inclusion)]))[alive]
            alive, inclusion, step = alive[keep], _scaled_to(budget, inclusion[keep]), step[keep]
            links, laplacian = problem.candidates.take(alive), problem.laplacian(alive)
        probe = Probe(laplacian.factor(problem.weights(links.weight * inclusion)), vectors, search)
        vectors = probe.vectors
        pull = probe.slope(links, 7 - 3 * progress) * inclusion ** (0.1 + 0.95 * progress**1.7)
        pull *= np.exp(0.45 * inclusion)  # helps the last stretch up to 1
        step = 1.1 * _log_relative(pull, inclusion) + 0.85 * step
        moved = _scaled_to(budget, inclusion * np.exp(step.clip(-_LONGEST_STEP, _LONGEST_STEP)))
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
    return np.clip(values * factor, _LEAST / 100, 1.0)
