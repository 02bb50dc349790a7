"""Fractional selections: solve the convex relaxation, then harden it to zeros and ones.

Both take multiplicative steps, x ← min(1, c · x · slope^η) with momentum, where c keeps the
cost. An x belongs to an item, and its slope is for a unit of cost.
The step sizes were fitted together, on four public graphs and four simulated worlds.
"""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.selection.bound import full_lambda2, modal_bound
from mac_ros.selection.objective import Probe, settled_probe
from mac_ros.selection.problem import Problem
from mac_ros.selection.search import Search
from mac_ros.spectral.laplacian import Laplacian

# Relaxing.
_RATE = 0.55  # η. A slope falls as 1/x² where its edge is a bottleneck, so ½ would be Newton's
_MOMENTUM = 0.25  # low, since the lowest modes change places from step to step
_OVERSHOT = 0.99  # a fall to this share is more than a probe's error, and halves the rate
# A soft minimum lifts all the low modes at once; only a sharp one makes the bound tight.
_FIRST_SHARPNESS, _SHARPENING, _LAST_SHARPNESS = 4, 1.25, 30
_CLOSED_GAP = 0.008  # between the relaxation and its bound: less than rounding will lose
_CLOSABLE_GAP, _OVERTIME = 0.065, 3  # a gap this small is worth so many times the usual steps…
_CLOSING = _CLOSED_GAP / 4  # …while the bound falls by this much in two of them

# Hardening. Inclusions are in units of the uniform one, and pairs go from first step to last.
_JITTER = 0.3  # in log x: enough to break symmetries, too little to undo the relaxation
_SECOND_CHANCE = 0.1  # for candidates that the relaxation did not need, but whole edges may
_HOPELESS = 0.06  # below the second chance: the candidate has lost again
_WORTH_PRUNING, _STEPS_TO_REPAY = 0.6, 2  # share of survivors, and steps left, for a new analysis
_SHARPNESS, _SOFTENING = 7, 3  # rounding disturbs more modes as it goes on
# The power of x passes 1, where the winner takes all. It rises late, to let paths form first.
_FIRST_POWER, _POWER_RISE, _LATENESS = 0.1, 0.95, 1.7
_LAST_STRETCH = 0.45  # extra pull near x = 1, where an edge's own slope has flattened
_HARD_RATE, _HARD_MOMENTUM = 1.1, 0.85  # bold, as x must cross decades in a few steps
_LONGEST_STEP = 2.7  # in log x, so that no region loses all its edges between two probes

_LEAST = 1e-7  # no candidate vanishes, so the graph stays connected
_LEAST_SCALED = _LEAST / 100  # the same after scaling down
_NO_SLOPE, _NO_DOUBT, _NO_MEAN = 1e-9, 1e-12, 1e-300  # keep a logarithm and two quotients finite


class Relaxation(NamedTuple):
    inclusion: FloatArray
    bound: float
    vectors: FloatArray
    laplacian: Laplacian


def relax(problem: Problem, budget: float, search: Search) -> Relaxation:
    """Climb from the uniform selection, sharpening the soft minimum towards λ₂ itself."""
    links, laplacian, steps = problem.candidates, problem.laplacian(), search.effort.relax_steps
    items = problem.items
    inclusion = np.full(problem.size, budget / items.costs.sum())
    laplacian.factor(problem.weights(links.weight * items.cover(inclusion)))
    probe = settled_probe(laplacian, None, search)
    full = full_lambda2(problem, probe.vectors[0], search.rng, laplacian)
    duals, rate, step = [np.inf], _RATE, np.zeros(problem.size)
    for count in range(_OVERTIME * steps + 1):
        sharpness = min(_FIRST_SHARPNESS * _SHARPENING**count, _LAST_SHARPNESS)
        if count:
            before = probe.modes.soft_minimum(sharpness)
            laplacian.factor(problem.weights(links.weight * items.cover(inclusion)))
            probe = Probe(laplacian, probe.vectors, search, noise=probe.noise[:0])
            if count > 1 and probe.modes.soft_minimum(sharpness) < _OVERSHOT * before:
                rate, step = rate / 2, 0 * step
            duals.append(min(duals[-1], modal_bound(problem, budget, probe.modes, sharpness)))
        slope = items.per_cost(probe.slope(links, sharpness), inclusion)
        step = rate * _log_relative(slope, inclusion) + _MOMENTUM * step
        inclusion = _scaled_to(budget, inclusion * np.exp(step), items.costs)
        bound = min(full, duals[-1])
        gap = bound / probe.modes.values[0] - 1
        closing = gap < _CLOSABLE_GAP and duals[-1] < (1 - _CLOSING) * duals[-3:][0]
        if gap <= _CLOSED_GAP or (count >= steps and not closing) or search.expired:
            break
    return Relaxation(inclusion, bound, probe.vectors, laplacian)


def harden(
    problem: Problem, budget: float, relaxation: Relaxation, search: Search
) -> tuple[IndexArray, FloatArray]:
    """Round by letting the strong grow stronger; return the choice and its low modes.

    The slope is multiplied by x^a, with a rising step by step. Neighbouring candidates then
    compete for the same current, and the survivors line up into paths, which independent
    rounding cannot do. The graph is refactored at every step, so no part is left to starve.
    """
    inclusion, _, vectors, laplacian = relaxation
    alive, links, step = np.arange(problem.size), problem.candidates, np.zeros(problem.size)
    items = problem.items
    uniform, steps = budget / items.costs.sum(), search.effort.harden_steps
    jitter = np.exp(_JITTER * search.rng.standard_normal(problem.size))
    inclusion = _scaled_to(budget, (inclusion + _SECOND_CHANCE * uniform) * jitter, items.costs)
    for count, progress in enumerate(np.linspace(0, 1, steps)):
        if search.expired:
            break
        keep = inclusion > _HOPELESS * uniform
        worth_it = keep.sum() < _WORTH_PRUNING * len(keep) and steps - count > _STEPS_TO_REPAY
        if worth_it and items.costs[keep].sum() > budget:
            keep |= problem.mask(problem.joins(alive[np.argsort(-inclusion)]))[alive]
            alive, step = alive[keep], step[keep]
            items, edges = problem.items.take(alive)
            inclusion = _scaled_to(budget, inclusion[keep], items.costs)
            links, laplacian = problem.candidates.take(edges), problem.laplacian(edges)
        laplacian.factor(problem.weights(links.weight * items.cover(inclusion)))
        probe = Probe(laplacian, vectors, search)
        vectors = probe.vectors
        power = _FIRST_POWER + _POWER_RISE * progress**_LATENESS
        slope = probe.slope(links, _SHARPNESS - _SOFTENING * progress)
        pull = items.per_cost(slope, inclusion) * inclusion**power
        pull *= np.exp(_LAST_STRETCH * inclusion)
        step = _HARD_RATE * _log_relative(pull, inclusion) + _HARD_MOMENTUM * step
        moved = inclusion * np.exp(step.clip(-_LONGEST_STEP, _LONGEST_STEP))
        moved = _scaled_to(budget, moved, items.costs)
        inclusion, step = moved, np.log(moved / inclusion)
    chosen = items.draw(inclusion, search.rng)
    return problem.connected(alive[chosen[np.argsort(-inclusion[chosen])]], budget), vectors


def _log_relative(slope: FloatArray, inclusion: FloatArray) -> FloatArray:
    """log of the slope over its mean among the undecided candidates."""
    undecided = inclusion * (1 - inclusion) + _NO_DOUBT
    return np.log(slope / (slope @ undecided / undecided.sum() + _NO_MEAN) + _NO_SLOPE)


def _scaled_to(total: float, values: FloatArray, costs: FloatArray) -> FloatArray:
    """min(1, c · values), with c such that they cost `total`."""
    values = np.maximum(values, _LEAST)
    free, spending, left = values, values * costs, total
    factor = left / spending.sum()
    while (full := free * factor >= 1).any() and not full.all():
        left, below = left - costs @ full, np.flatnonzero(~full)
        free, spending, costs = free[below], spending[below], costs[below]
        factor = left / spending.sum()
    return np.clip(values * factor, _LEAST_SCALED, 1.0)
