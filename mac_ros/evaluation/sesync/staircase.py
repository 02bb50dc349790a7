"""The Riemannian staircase: descend, test the dual certificate, and go up a rank if it fails.

For any block-diagonal Λ with Q − Λ + η I ≻ 0, no poses cost less than tr Λ − η n d. That holds
however well the descent has converged.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mac_ros.arrays import FloatArray
from mac_ros.errors import SolveError
from mac_ros.evaluation.sesync.descent import descend, multipliers, orthonormal
from mac_ros.evaluation.sesync.objective_matrix import ObjectiveMatrix, Operator
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges, index_poses, is_planar
from mac_ros.spectral.components import Components

_RELATIVE_GAP = 1e-4  # by which a proven objective may exceed the optimum
_ABSOLUTE_GAP = 1e-3  # the same for an objective near zero, in squared standard deviations
_PRECISION = 1e-5  # share of the gap that a descent may leave
_MOST_LIFTS = 4  # a relaxation that needs more ranks is hardly ever exact
_SHIFT_GROWTH = 8.0  # trades factorisations for inverse iterations
_INVERSE_ITERATIONS = 40


class Optimum(NamedTuple):
    trajectory: Trajectory
    objective: float  # SE-Sync's, at these poses: a sum of squares, not half of one
    proven: bool  # no poses have an objective that is lower by more than the gap


def synchronise(edges: Edges, start: Trajectory) -> Optimum:
    """The best poses under isotropic noise, for edges of one dimension, from any start."""
    keys, i, j = index_poses(edges)
    d, parts = 2 if is_planar(edges).all() else 3, Components(len(keys), i, j)
    result, objective, proven = np.zeros((len(keys), 7)), 0.0, True
    for part in range(parts.count):
        problem = ObjectiveMatrix(edges[parts.labels[i] == part], d)
        first = poses.rotation_matrix(poses.conjugate(start.at(problem.keys)[:, 3:]))[:, :d, :d]
        point, bound = _climb(problem, first)
        cost = problem.cost(point)
        objective, proven = objective + cost, proven and cost - bound <= _gap(cost)
        result[parts.labels == part] = _poses(problem, point)
    return Optimum(Trajectory(keys, result), objective, proven)


def _climb(problem: ObjectiveMatrix, start: FloatArray) -> tuple[FloatArray, float]:
    """The best rotations found, and a cost that none can beat."""
    size, cost = problem.n * problem.d, problem.cost(start)
    if cost <= _ABSOLUTE_GAP:
        return start, 0.0
    # Q is nearly singular along the solution itself, where its eigenvalue is about cost / size.
    inverse = _shifted_inverse(problem, np.zeros_like(start), cost / size)[0]

    def minimum(point: FloatArray) -> FloatArray:
        return descend(problem, point, inverse, _PRECISION * _gap(problem.cost(point)))

    best = point = minimum(start)
    for lifts in range(_MOST_LIFTS + 1):
        dual, least = multipliers(problem, point), _gap(problem.cost(point)) / 2 / size
        certificate, shift = _shifted_inverse(problem, -dual, least)
        bound = np.trace(dual, axis1=1, axis2=2).sum() - shift * size - problem.round_off(point)
        if shift == least or lifts == _MOST_LIFTS:
            break
        point = minimum(_lifted(problem, point, certificate))
    if lifts:
        best = min(best, minimum(_rounded(point)), key=problem.cost)
    return best, max(float(bound), 0.0)


def _gap(cost: float) -> float:
    return max(_RELATIVE_GAP * cost, _ABSOLUTE_GAP)


def _shifted_inverse(
    problem: ObjectiveMatrix, blocks: FloatArray, shift: float
) -> tuple[Operator, float]:
    """(Q + blockdiag(blocks) + η I)⁻¹ for the first η from `shift` up that makes it definite."""
    while not (inverse := problem.inverse(blocks + shift * np.eye(problem.d))):
        shift *= _SHIFT_GROWTH
        if not np.isfinite(shift):
            raise SolveError("the pose graph is numerically singular")
    return inverse, shift


def _lifted(problem: ObjectiveMatrix, point: FloatArray, certificate: Operator) -> FloatArray:
    """One rank up, and off the saddle along the lowest eigenvector of Q − Λ."""
    vector: FloatArray = np.random.default_rng(0).standard_normal((problem.n, problem.d, 1))
    for _ in range(_INVERSE_ITERATIONS):
        vector = certificate(vector)
        vector /= float(np.abs(vector).max())
    trials = (orthonormal(np.dstack([point, length * vector])) for length in 0.25 ** np.arange(8))
    return min(trials, key=problem.cost)


def _rounded(point: FloatArray) -> FloatArray:
    """The rotations nearest to the point's best approximation of rank d."""
    flat, d = point.reshape(-1, point.shape[2]), point.shape[1]
    blocks = point @ np.linalg.eigh(flat.T @ flat)[1][:, -d:]
    if np.median(np.linalg.det(blocks)) < 0:
        blocks[:, :, 0] *= -1
    u, _, vt = np.linalg.svd(blocks)
    u[:, :, -1] *= np.linalg.det(u @ vt)[:, None]
    return u @ vt


def _poses(problem: ObjectiveMatrix, point: FloatArray) -> FloatArray:
    d, rotations = problem.d, np.tile(np.eye(3), (problem.n, 1, 1))
    point = point @ point[0].T  # the first pose is the identity
    rotations[:, :d, :d] = point.transpose(0, 2, 1)
    positions = np.pad(problem.translations(point), ((0, 0), (0, 3 - d)))
    return np.hstack([positions, Rotation.from_matrix(rotations).as_quat()])
