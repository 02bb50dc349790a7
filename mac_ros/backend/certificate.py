"""A certificate of global optimality by Shonan averaging (Dellaert, Rosen et al. 2020).

Poses have local minima because rotations do. The rotation problem, min Σ κ ‖R_j − R_i R_ij‖², has
a convex relaxation whose dual can prove a solution globally optimal. A pose solve is certified if
such a proof exists, and a descent from the proven rotations finds no better poses.
"""

from dataclasses import replace

import gtsam
import numpy as np
from scipy.sparse import bsr_matrix, identity

from mac_ros.arrays import FloatArray
from mac_ros.backend import batch, gtsam_objects
from mac_ros.backend.batch import Solution
from mac_ros.backend.guess import (
    chordal_guess,
    nearest_quaternions,
    rotation_rows,
    with_best_positions,
)
from mac_ros.backend.least_squares import LeastSquares, columns_of, factor_in_order
from mac_ros.backend.settings import BackendSettings
from mac_ros.errors import InputError, SolveError
from mac_ros.graph import poses
from mac_ros.graph.edges import Edges

_GAP = 1e-3  # share of their cost by which certified rotations may miss the optimum


def certify(edges: Edges, solution: Solution, settings: BackendSettings) -> Solution:
    """The solution with `certified` set, or a better one if the proven rotations lead to it.

    With a kernel, the rotation problem weighs each closure as the kernel does at the solution.
    """
    problem, estimate = LeastSquares(edges), solution.trajectory.poses
    trust = problem.trust(estimate, settings)
    for start in (estimate, chordal_guess(problem, trust)):
        rotations = _average_rotations(problem, trust, start[:, 3:])
        if is_global_optimum(problem, trust, rotations):
            guess = with_best_positions(problem, trust, rotations)
            between = gtsam_objects.edge_factors(edges, problem.planar, settings)
            best = batch.refine(problem, between, guess, settings)
            best = best if best.cost < (1 - _GAP) * solution.cost else solution
            return replace(best, certified=best.converged, seconds=solution.seconds)
    return replace(solution, certified=False)


def is_global_optimum(problem: LeastSquares, trust: FloatArray, rotations: FloatArray) -> bool:
    """Whether no rotations, (n, 4), cost 0.1% less than these.

    With cost tr(Xᵀ L X) and Λ = sym blockdiag(L X Xᵀ), L − Λ + η I ≻ 0 bounds the gap by η n d.
    The signs of the pivots decide that. GTSAM's own test is a Lanczos estimate against a fixed
    tolerance, which on long trajectories is larger than the eigenvalues in question.
    """
    rows, n = rotation_rows(problem, trust), len(problem.keys)
    d = rows.shape[1] // n
    laplacian = rows.T @ rows
    x = poses.rotation_matrix(poses.conjugate(rotations))[:, :d, :d]
    cost = np.sum((rows @ x.reshape(-1, d)) ** 2)
    blocks = (laplacian @ x.reshape(-1, d)).reshape(n, d, d) @ x.transpose(0, 2, 1)
    dual = bsr_matrix(((blocks + blocks.transpose(0, 2, 1)) / 2, np.arange(n), np.arange(n + 1)))
    eta = max(_GAP * cost / (n * d), 1e-14 * laplacian.diagonal().max())  # above round-off
    shifted = (laplacian - dual + eta * identity(n * d)).tocsc()
    order = columns_of(problem.order, d)
    try:
        factor = factor_in_order(shifted[order][:, order])
    except SolveError:  # a zero pivot
        return False
    return bool(np.array_equal(factor.perm_r, factor.perm_c) and (factor.U.diagonal() > 0).all())


def _average_rotations(problem: LeastSquares, trust: FloatArray, start: FloatArray) -> FloatArray:
    """Shonan averaging's local optimum nearest to `start`, (n, 4)."""
    d = 2 if problem.planar else 3
    if not hasattr(gtsam, f"ShonanAveraging{d}"):
        raise InputError("this GTSAM has no Shonan averaging: install gtsam 4.2 or later")
    descent = gtsam.LevenbergMarquardtParams()
    descent.setRelativeErrorTol(1e-9)
    descent.setOrderingType("METIS")
    descent.setAbsoluteErrorTol(0)
    parameters = getattr(gtsam, f"ShonanAveragingParameters{d}")(descent, "CHOLESKY")
    parameters.setKarcherWeight(0)  # that prior joins all poses in one dense factor
    precisions = (trust * problem.edges["weight"]).tolist()
    measurements = map(
        getattr(gtsam, f"BetweenFactorPose{d}"),
        problem.i.tolist(),
        problem.j.tolist(),
        gtsam_objects.to_gtsam(problem.group.from_rows(problem.edges["pose"])),
        [gtsam.noiseModel.Isotropic.Precision(problem.group.dof, kappa) for kappa in precisions],
    )
    vector = getattr(gtsam, f"BetweenFactorPose{d}s", list)  # GTSAM 4.2 takes no plain list
    shonan = getattr(gtsam, f"ShonanAveraging{d}")(vector(list(measurements)), parameters)
    values = gtsam.Values()
    for k, matrix in enumerate(poses.rotation_matrix(start)[:, :d, :d]):
        values.insert(k, gtsam.SOn.FromMatrix(matrix))
    values = shonan.tryOptimizingAt(d, values)
    return nearest_quaternions(np.array([values.atSOn(k).matrix() for k in range(len(start))]))
