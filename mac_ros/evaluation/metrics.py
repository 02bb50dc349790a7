"""Trajectory errors, defined as in evo: ATE after rigid alignment, RPE from pose to pose."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from mac_ros.arrays import FloatArray
from mac_ros.errors import InputError
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.keys import track_of


@dataclass(frozen=True)
class Errors:
    ate_rmse: float  # metres
    ate_mean: float  # metres; the paper's measure
    rpe_rmse: float | None  # degrees; None if the reference has positions alone
    rpe_mean: float | None  # degrees


def trajectory_errors(estimate: Trajectory, reference: Trajectory) -> Errors:
    """Compare the poses that both have. RPE does not step from one robot or session to the next."""
    keys = _common_keys(estimate, reference)
    ours, theirs = aligned(estimate, reference).at(keys), reference.at(keys)
    distance = np.linalg.norm(ours[:, :3] - theirs[:, :3], axis=1)
    if np.isnan(theirs[:, 3:]).any():
        return Errors(*_rmse_and_mean(distance), None, None)
    slip = poses.between(poses.between(theirs[:-1], theirs[1:]), poses.between(ours[:-1], ours[1:]))
    angle = np.degrees(np.linalg.norm(poses.rotation_vector(slip[:, 3:]), axis=1))
    angle = angle[track_of(keys[:-1]) == track_of(keys[1:])]
    return Errors(*_rmse_and_mean(distance), *_rmse_and_mean(angle))


def aligned(estimate: Trajectory, reference: Trajectory) -> Trajectory:
    """The estimate, moved rigidly to lie nearest the reference (Umeyama 1991, without scale)."""
    keys = _common_keys(estimate, reference)
    ours, theirs = estimate.at(keys)[:, :3], reference.at(keys)[:, :3]
    u, _, vt = np.linalg.svd((theirs - theirs.mean(axis=0)).T @ (ours - ours.mean(axis=0)))
    u[:, 2] *= np.linalg.det(u @ vt)  # a rotation, never a mirror
    shift = theirs.mean(axis=0) - u @ vt @ ours.mean(axis=0)
    motion = np.concatenate([shift, Rotation.from_matrix(u @ vt).as_quat()])
    return Trajectory(estimate.keys, poses.compose(motion, estimate.poses))


def _common_keys(estimate: Trajectory, reference: Trajectory) -> np.ndarray:
    keys = np.intersect1d(estimate.keys, reference.keys)
    if len(keys) < 2:
        raise InputError(
            f"the trajectories share {len(keys)} poses, and comparing them takes two: "
            "check that their keys or time stamps match"
        )
    return keys


def _rmse_and_mean(errors: FloatArray) -> tuple[float, float]:
    if not len(errors):
        return 0.0, 0.0
    return float(np.sqrt(np.mean(errors**2))), float(np.mean(errors))
