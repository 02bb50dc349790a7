"""Edges and poses to GTSAM's objects, and back."""

from collections.abc import Iterable
from typing import Any

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from mac_ros.arrays import FloatArray, KeyArray
from mac_ros.backend import check_gtsam
from mac_ros.backend.settings import BackendSettings
from mac_ros.graph import poses
from mac_ros.graph.edges import Edges
from mac_ros.graph.noise import planar_information

check_gtsam()  # every solve imports this module

_ROTATION_FIRST = np.array([3, 4, 5, 0, 1, 2])  # GTSAM's order for Pose3
_ANCHOR_SIGMA = 1e-4  # only fixes the gauge, so its value does not change the optimum


def between_factors(edges: Edges, planar: bool, settings: BackendSettings) -> list[Any]:
    """One factor an edge, with the kernel on closures."""
    if planar:
        factor, information = gtsam.BetweenFactorPose2, planar_information(edges)
    else:
        factor = gtsam.BetweenFactorPose3
        information = edges["information"][:, _ROTATION_FIRST[:, None], _ROTATION_FIRST]
    # Not `smart`: that drops off-diagonal terms below an absolute threshold.
    roots = np.linalg.cholesky(information).transpose(0, 2, 1)
    models = [gtsam.noiseModel.Gaussian.SqrtInformation(root, False) for root in roots]
    if settings.kernel != "none":
        kernel = getattr(gtsam.noiseModel.mEstimator, settings.kernel.title())
        kernel = kernel.Create(settings.kernel_scale)
        for k in np.flatnonzero(edges["closure"]):
            models[k] = gtsam.noiseModel.Robust.Create(kernel, models[k])
    ends = edges["source"].tolist(), edges["target"].tolist()
    return list(map(factor, *ends, to_gtsam(edges["pose"], planar), models))


def anchor_factors(keys: KeyArray, planar: bool) -> list[Any]:
    """Priors that hold these poses at the origin."""
    prior = gtsam.PriorFactorPose2 if planar else gtsam.PriorFactorPose3
    origin = gtsam.Pose2() if planar else gtsam.Pose3()
    model = gtsam.noiseModel.Isotropic.Sigma(3 if planar else 6, _ANCHOR_SIGMA)
    return [prior(key, origin, model) for key in keys.tolist()]


def factor_graph(factors: Iterable[Any]) -> Any:
    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        graph.add(factor)
    return graph


def to_gtsam(motions: FloatArray, planar: bool) -> list[Any]:
    if planar:
        return [gtsam.Pose2(*row) for row in poses.to_planar(motions).tolist()]
    matrices = np.tile(np.eye(4), (len(motions), 1, 1))
    matrices[:, :3, :3], matrices[:, :3, 3] = poses.rotation_matrix(motions[:, 3:]), motions[:, :3]
    return [gtsam.Pose3(matrix) for matrix in matrices]


def to_values(keys: KeyArray, estimate: FloatArray, planar: bool) -> Any:
    values = gtsam.Values()
    for key, pose in zip(keys.tolist(), to_gtsam(estimate, planar), strict=True):
        values.insert(key, pose)
    return values


def from_values(values: Any, planar: bool) -> FloatArray:
    """(n, 7) in key order. Raises RuntimeError, as GTSAM does, if the solver left NaN."""
    rows = (gtsam.utilities.extractPose2 if planar else gtsam.utilities.extractPose3)(values)
    if not np.isfinite(rows).all():
        raise RuntimeError("the estimate is not finite")
    if planar:
        return poses.from_planar(rows)
    return np.hstack([rows[:, 9:], Rotation.from_matrix(rows[:, :9].reshape(-1, 3, 3)).as_quat()])
