"""The paper's relaxation (Doherty et al., arXiv 2403.19879): Frank-Wolfe on λ₂."""

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.selection.bound import BOUND_TOLERANCE, dual_bound
from mac_ros.selection.problem import Problem
from mac_ros.selection.search import Search
from mac_ros.spectral.eigen import fiedler

ITERATIONS = 20  # as in the paper
GAP = 1e-8  # relative, so that the scale of the weights does not matter
_TETHER = 1e-6  # share of a join that stays in, so that L(x) never falls apart


def frank_wolfe(problem: Problem, budget: float, search: Search) -> tuple[FloatArray, float]:
    """Inclusion probabilities whose expected cost is the budget, and the dual bound."""
    weight, whole = problem.candidates.weight, np.ones(1)
    items, heaviest = problem.items, problem.heaviest()
    inclusion = problem.mask(problem.connected(items.within(heaviest, budget), budget)) * 1.0
    tether = _TETHER * problem.mask(problem.joins(heaviest))
    laplacian, vector, bound = problem.laplacian(), None, np.inf
    for step in range(ITERATIONS):
        laplacian.factor(problem.weights(weight * items.cover(np.maximum(inclusion, tether))))
        value, vector = fiedler(laplacian, vector, search.rng, BOUND_TOLERANCE)
        gradient = problem.candidates.energy(vector[None], whole)
        energy = problem.fixed.energy(vector[None], whole).sum()
        bound = min(bound, dual_bound(problem, energy, gradient, budget))
        if abs(bound - value) <= GAP * value or search.expired:
            break
        corner = items.knapsack(items.per_cost(gradient, inclusion), budget)
        inclusion += 2 / (2 + step) * (corner - inclusion)
    return inclusion, bound
