"""Initial guesses that need no earlier estimate."""

import numpy as np
from scipy.sparse import csc_matrix
from scipy.spatial.transform import Rotation

from mac_ros.arrays import FloatArray
from mac_ros.backend.kernel import STRAINED
from mac_ros.backend.least_squares import LeastSquares, normal_solver
from mac_ros.backend.settings import BackendSettings
from mac_ros.graph import poses
from mac_ros.graph.spanning import chain_poses, component_labels

_REWEIGHTINGS = 6
_LEAST_TRUST = 1e-8  # keeps a piece that hangs on doubted closures attached
_WIDEST_SPAN = 1e13  # of the weights; a weaker edge would be rounded away, and its piece with it


def dead_reckoning(problem: LeastSquares) -> FloatArray:
    """Poses chained along odometry alone; each unbroken piece starts at the origin."""
    count, odometry = len(problem.keys), ~problem.edges["closure"]
    return chain_poses(
        np.tile(poses.IDENTITY, (count, 1)),
        np.zeros(count, bool),
        problem.i[odometry],
        problem.j[odometry],
        problem.edges["pose"][odometry],
    )


def chordal_guess(problem: LeastSquares, trust: FloatArray | float = 1.0) -> FloatArray:
    """Rotations, then positions, each by linear least squares (Martinec and Pajdla 2007).

    Relaxing R_j = R_i R_ij to all matrices leaves no local minimum, however large the drift.
    """
    rows, d = rotation_rows(problem, trust), 2 if problem.planar else 3
    relaxed = np.zeros((len(problem.keys), d, d))
    relaxed[problem.anchors] = np.eye(d)
    flat, free = relaxed.reshape(-1, d), problem.free_columns(d)
    flat[free] = -normal_solver(rows[:, free])(rows[:, free].T @ (rows @ flat))
    return with_best_positions(problem, trust, nearest_quaternions(relaxed.transpose(0, 2, 1)))


def rotation_rows(problem: LeastSquares, trust: FloatArray | float) -> csc_matrix:
    """The matrix A with ‖A X‖² = Σ trust κ ‖R_j − R_i R_ij‖², where X stacks all Rᵀ."""
    edges, d = problem.edges, 2 if problem.planar else 3
    root = _roots(edges["weight"], trust)
    j_R_i = poses.rotation_matrix(poses.conjugate(edges["pose"][:, 3:]))[:, :d, :d]
    return problem.block_rows(-root * j_R_i, root * np.eye(d))


def with_best_positions(
    problem: LeastSquares, trust: FloatArray | float, rotations: FloatArray
) -> FloatArray:
    """Poses with these rotations, (n, 4), and the positions that fit the edges best."""
    precision = np.einsum("nii->n", problem.edges["information"][:, :3, :3])
    root = _roots(precision, trust)
    free = problem.free_columns(1)
    rows = problem.block_rows(-root, root)[:, free]
    step = poses.rotate(rotations[problem.i], problem.edges["pose"][:, :3])
    positions = np.zeros((len(problem.keys), 3))
    positions[free] = normal_solver(rows)(rows.T @ (root[:, 0] * step))
    return np.hstack([positions, rotations])


def sceptical_guess(problem: LeastSquares, settings: BackendSettings) -> FloatArray:
    """A chordal guess that false closures do not bend: start from odometry, then reweight."""
    odometry = ~problem.edges["closure"]
    piece = component_labels(len(problem.keys), problem.i[odometry], problem.j[odometry])
    trust = problem.trust(dead_reckoning(problem), settings)
    # Odometry says nothing about closures between its pieces: they vote, too weakly to bend any.
    trust[piece[problem.i] != piece[problem.j]] = 1e-4
    for _ in range(_REWEIGHTINGS):
        guess = chordal_guess(problem, trust)
        trust = problem.trust(guess, settings)
        if trust.min() > STRAINED:
            return chordal_guess(problem, trust)
    return guess


def _roots(weight: FloatArray, trust: FloatArray | float) -> FloatArray:
    weight = weight * np.maximum(trust, _LEAST_TRUST)
    return np.sqrt(np.maximum(weight, weight.max() / _WIDEST_SPAN))[:, None, None]


def nearest_quaternions(matrices: FloatArray) -> FloatArray:
    """The rotations nearest to (n, 2, 2) or (n, 3, 3) matrices, as (n, 4)."""
    if matrices.shape[1] == 2:
        yaw = np.arctan2(matrices[:, 1, 0] - matrices[:, 0, 1], np.einsum("nii->n", matrices))
        return poses.quaternion_of(yaw[:, None] * np.array([0.0, 0.0, 1.0]))
    u, _, vt = np.linalg.svd(matrices)
    u[:, :, 2] *= np.linalg.det(u @ vt)[:, None]
    return Rotation.from_matrix(u @ vt).as_quat()
