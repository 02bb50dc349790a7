"""Edges and poses to GTSAM's objects, and back."""

from collections.abc import Iterable
from typing import Any

import gtsam
import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.backend import check_gtsam
from mac_ros.estimation.kernel import Kernel
from mac_ros.geometry.groups import SE2, SE3
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.edges import Edges
from mac_ros.graph.factors import measured, triangular

check_gtsam()  # every solve imports this module

_ROTATION_FIRST = np.array([3, 4, 5, 0, 1, 2])  # GTSAM's order for Pose3
_ANCHOR_SIGMA = 1e-4  # only fixes the gauge, so its value does not change the optimum


def edge_factors(edges: Edges, planar: bool, kernel: Kernel) -> list[Any]:
    """One factor an edge, with the kernel on closures."""
    motions, roots = measured(SE2 if planar else SE3, NoiseSettings(), edges)
    return between_factors(
        edges["source"], edges["target"], motions, roots, edges["closure"], kernel
    )


def between_factors(
    a: KeyArray | IndexArray,
    b: KeyArray | IndexArray,
    a_T_b: FloatArray,
    roots: FloatArray,
    robust: BoolArray,
    kernel: Kernel,
) -> list[Any]:
    """From homogeneous matrices, and roots of the information with translation first in frame b."""
    factor = gtsam.BetweenFactorPose2
    if a_T_b.shape[1] == 4:
        factor, roots = gtsam.BetweenFactorPose3, roots[:, :, _ROTATION_FIRST]
    if np.tril(roots, -1).any():
        roots = triangular(roots)
    # Not `smart`: that drops off-diagonal terms below an absolute threshold.
    models = [gtsam.noiseModel.Gaussian.SqrtInformation(root, False) for root in roots]
    if kernel.name != "none":
        loss = getattr(gtsam.noiseModel.mEstimator, kernel.name.title()).Create(kernel.scale)
        for k in np.flatnonzero(robust):
            models[k] = gtsam.noiseModel.Robust.Create(loss, models[k])
    return list(map(factor, a.tolist(), b.tolist(), to_gtsam(a_T_b), models))


def anchor_factors(keys: list[int], planar: bool) -> list[Any]:
    """Priors that hold these poses at the origin."""
    origins = np.tile((SE2 if planar else SE3).identity, (len(keys), 1, 1))
    return held_still(np.array(keys, np.uint64), origins)


def held_still(
    keys: KeyArray | IndexArray, matrices: FloatArray, precisions: FloatArray | None = None
) -> list[Any]:
    """Factors that keep these poses where they are, on the axes that have `precisions`, or all."""
    prior, dof = (
        (gtsam.PriorFactorPose3, 6) if matrices.shape[1] == 4 else (gtsam.PriorFactorPose2, 3)
    )
    models = [gtsam.noiseModel.Isotropic.Sigma(dof, _ANCHOR_SIGMA)] * len(keys)
    if precisions is not None:
        roots = np.sqrt(precisions[:, _ROTATION_FIRST] if dof == 6 else precisions)
        models = [gtsam.noiseModel.Gaussian.SqrtInformation(np.diag(row), False) for row in roots]
    return list(map(prior, keys.tolist(), to_gtsam(matrices), models))


def factor_graph(factors: Iterable[Any]) -> Any:
    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        graph.add(factor)
    return graph


def to_gtsam(matrices: FloatArray) -> list[Any]:
    if matrices.shape[1] == 4:
        return [gtsam.Pose3(matrix) for matrix in matrices]
    yaw = np.arctan2(matrices[:, 1, 0], matrices[:, 0, 0])
    return list(map(gtsam.Pose2, *matrices[:, :2, 2].T.tolist(), yaw.tolist()))


def to_values(keys: KeyArray | IndexArray, matrices: FloatArray) -> Any:
    values = gtsam.Values()
    for key, pose in zip(keys.tolist(), to_gtsam(matrices), strict=True):
        values.insert(key, pose)
    return values


def from_values(values: Any, planar: bool) -> FloatArray:
    """Matrices in key order. Raises RuntimeError, as GTSAM does, if the solver left NaN."""
    rows = (gtsam.utilities.extractPose2 if planar else gtsam.utilities.extractPose3)(values)
    if not np.isfinite(rows).all():
        raise RuntimeError("the estimate is not finite")
    if planar:
        return SE2.matrices(np.exp(1j * rows[:, 2]), rows[:, 0] + 1j * rows[:, 1])
    return SE3.matrices(rows[:, :9].reshape(-1, 3, 3), rows[:, 9:])
