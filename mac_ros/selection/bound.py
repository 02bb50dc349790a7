"""Upper bounds on λ₂ that hold whatever the eigensolver's accuracy."""

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.selection.problem import Problem
from mac_ros.spectral.eigen import Modes, fiedler
from mac_ros.spectral.laplacian import ROUGH, Laplacian, differences

BOUND_TOLERANCE = 1e-5  # residual of an eigenvector that serves a bound, which holds at any
# Any mixture of modes gives a bound. These sharpen the given one not at all, somewhat and wholly.
_SHARPENINGS = (1, 2.5, 1000)
_ROUGHLY = 0.05  # residual of an eigenvector that is only a start
_DAVIDSON_STEPS = 12  # each costs a solve, and more of them tighten the bound


def dual_bound(problem: Problem, energy: float, gradient: FloatArray, budget: float) -> float:
    """No selection within the budget gives a higher λ₂.

    For unit vectors v ⊥ 1 and shares p that sum to 1, λ₂ ≤ Σ p vᵀ L v, which is the `energy`
    of the fixed edges plus each chosen candidate's, its entry in `gradient`.
    """
    return float(energy + problem.items.most(gradient, budget))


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


def quick_bound(problem: Problem, chosen: IndexArray, rng: np.random.Generator) -> float:
    """A bound for as many as are `chosen`, that never factors the graph of all candidates.

    The chosen graph's Fiedler vector is improved for the full graph by Davidson's method, with
    the chosen graph as preconditioner. Any vector gives a bound, so it need not converge.
    """
    laplacian, (i, j, weight) = problem.factored(chosen), problem.fixed.joined(problem.candidates)
    value, vector = fiedler(laplacian, None, rng, _ROUGHLY)
    own = modal_bound(problem, len(chosen), Modes(np.array([value]), vector[None]), 1.0)
    parts, basis = problem.components, vector[None]
    for _ in range(min(_DAVIDSON_STEPS, problem.nodes - 1)):
        across = differences(basis, i, j)
        values, mixing = np.linalg.eigh(across * weight @ across.T)
        value, flow = float(values[0]), mixing[:, 0] @ across * weight
        pull = np.bincount(i, flow, problem.nodes) - np.bincount(j, flow, problem.nodes)
        residual = pull - value * parts.weigh(mixing[:, 0] @ basis)
        step = parts.centre(laplacian.potentials(residual[None], ROUGH)[0].copy())
        for _ in range(2):  # twice is enough against rounding
            step -= basis @ parts.weigh(step) @ basis
        if parts.norm(step) < BOUND_TOLERANCE:
            break
        basis = np.vstack([basis, parts.centre(step / parts.norm(step))])
    return min(own, value)
