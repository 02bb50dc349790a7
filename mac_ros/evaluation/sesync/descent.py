"""A local minimum at one rank, by Riemannian trust regions (Absil, Baker and Gallivan 2007)."""

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.evaluation.sesync.objective_matrix import ObjectiveMatrix, Operator

_MOST_STEPS, _MOST_PRODUCTS = 200, 500  # the second for each step
_FORCING = 1e-2  # share of the gradient, in the preconditioner's norm, that a step may leave
_POOR, _GOOD = 0.25, 0.75  # of the gain that the model promised


def multipliers(problem: ObjectiveMatrix, point: FloatArray) -> FloatArray:
    """The blocks of Λ = sym blockdiag(Q Y Yᵀ), (n, d, d). At a critical point Q Y = Λ Y."""
    return _symmetric_product(problem.times(point), point)


def orthonormal(blocks: FloatArray) -> FloatArray:
    """The nearest point on the manifold."""
    u, _, vt = np.linalg.svd(blocks, full_matrices=False)
    return u @ vt


def descend(
    problem: ObjectiveMatrix, point: FloatArray, inverse: Operator, enough: float
) -> FloatArray:
    """Until a step promises less than `enough`. `inverse` is roughly Q⁻¹."""
    cost = problem.cost(point)
    radius = np.sqrt(cost)  # in the norm of Q, so a longer step could not gain
    for _ in range(_MOST_STEPS):
        step, promised, length = _truncated_newton(problem, point, inverse, radius)
        moved = orthonormal(point + step)
        gain = cost - problem.cost(moved)
        if gain > 0:
            point, cost = moved, cost - gain
        if promised <= enough:
            break
        if gain < _POOR * promised:
            radius = length / 4
        elif gain > _GOOD * promised:
            radius = max(radius, 2 * length)
    return point


def _truncated_newton(
    problem: ObjectiveMatrix, point: FloatArray, inverse: Operator, radius: float
) -> tuple[FloatArray, float, float]:
    """Steihaug's conjugate gradients on 2 ⟨g, s⟩ + ⟨s, H s⟩: a step, its gain and its length."""

    def tangent(vector: FloatArray) -> FloatArray:
        return vector - _symmetric_product(vector, point) @ point

    dual, residual = multipliers(problem, point), tangent(problem.times(point))
    step, direction = np.zeros_like(point), -tangent(inverse(residual))
    first = size = -float(np.vdot(residual, direction))
    promised, step_step, step_direction, direction_direction = 0.0, 0.0, 0.0, size
    for _ in range(_MOST_PRODUCTS):
        if size <= max(_FORCING**2 * first, 0):
            break
        curved = tangent(problem.times(direction) - dual @ direction)
        curvature = float(np.vdot(direction, curved))
        room = step_direction**2 + direction_direction * max(radius**2 - step_step, 0)
        to_edge = (np.sqrt(room) - step_direction) / direction_direction
        at_edge = curvature * to_edge <= size
        stride = to_edge if at_edge else size / curvature
        step += stride * direction
        promised += stride * (2 * size - stride * curvature)
        step_step += stride * (2 * step_direction + stride * direction_direction)
        if at_edge:
            break
        residual += stride * curved
        smoothed = tangent(inverse(residual))
        before, size = size, float(np.vdot(residual, smoothed))
        memory = size / before
        direction = memory * direction - smoothed
        step_direction = memory * (step_direction + stride * direction_direction)
        direction_direction = size + memory**2 * direction_direction
    return step, promised, float(np.sqrt(step_step))


def _symmetric_product(a: FloatArray, b: FloatArray) -> FloatArray:
    product = a @ b.transpose(0, 2, 1)
    return (product + product.transpose(0, 2, 1)) / 2
