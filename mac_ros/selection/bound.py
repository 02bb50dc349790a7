"""Upper bounds on λ₂ that hold whatever the eigensolver's accuracy."""

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.selection.problem import Problem
from mac_ros.spectral.eigen import Modes, fiedler
from mac_ros.spectral.laplacian import Laplacian

BOUND_TOLERANCE = 1e-5  # residual of an eigenvector that serves a bound, which holds at any
# Any mixture of modes gives a bound. These sharpen the given one not at all, somewhat and wholly.
_SHARPENINGS = (1, 2.5, 1000)


def dual_bound(problem: Problem, energy: float, gradient: FloatArray, budget: float) -> float:
    """No selection within the budget gives a higher λ₂.

    For unit vectors v ⊥ 1 and shares p that sum to 1, λ₂ ≤ Σ p vᵀ L v, which is the `energy`
    of the fixed edges plus each chosen candidate's, its entry in `gradient`.
    """
    return float(energy + problem.offers.most(gradient, budget))


def modal_bound(problem: Problem, budget: float, modes: Modes, sharpness: float) -> float:
    """The best dual bound from three mixtures of the modes, the last of them the lowest alone."""
    shares = np.array([modes.shares(factor * sharpness) for factor in _SHARPENINGS])
    energies = problem.fixed.energy(modes.vectors, shares).sum(axis=1)
    gradients = problem.candidates.energy(modes.vectors, shares)
    return min(dual_bound(problem, e, g, budget) for e, g in zip(energies, gradients, strict=True))


def full_lambda2(
    problem: Problem,
    guess: FloatArray | None,
    rng: np.random.Generator,
    analysed: Laplacian | None = None,
) -> float:
    """λ₂ with every candidate in, as a Rayleigh quotient and so never too low."""
    weights = problem.weights(problem.candidates.weight)
    whole = (analysed or problem.laplacian()).factor(weights)
    return fiedler(whole, guess, rng, BOUND_TOLERANCE)[0]
