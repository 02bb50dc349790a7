"""Check factors from outside and turn the sound ones into edges."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.geometry import poses
from mac_ros.geometry.groups import OFF_PLANE, PLANE
from mac_ros.graph.covariances import (
    HUGE_VARIANCE,
    NoiseSettings,
    bounded,
    invert_noise,
    is_positive_definite,
)
from mac_ros.graph.edges import Edges, make_edges
from mac_ros.graph.keys import EARTH, format_key

ROUGH_FLOOR = 0.1  # radians of tilt, and metres of height a metre, that bumps and noise explain
FLAT = 1e-6  # height or tilt that is rounding error
FARTHEST = 1e9  # metres
_WIDEST_RATIO = 1e12  # of one factor's variances, so that a solve keeps four of its sixteen digits


@dataclass(frozen=True)
class Refusal:
    """A factor that was not taken. `cause` is one of few texts, so that a log can group by it."""

    factor: str
    cause: str

    def __str__(self) -> str:
        return f"{self.factor}: {self.cause}"


def name_factor(source: int, target: int) -> str:
    if int(source) == EARTH:
        return f"absolute measurement of {format_key(target)}"
    return f"factor {format_key(source)} -> {format_key(target)}"


def check_factors(
    source: ArrayLike,
    target: ArrayLike,
    pose: ArrayLike,
    covariance: ArrayLike,
    closure: ArrayLike,
    stamp: ArrayLike,
    noise: NoiseSettings,
) -> tuple[Edges, list[Refusal]]:
    """The edges of the sound factors, in order, and a refusal for each of the others.

    `pose` is (n, 7); `covariance` is (n, 6, 6) or (n, 36), in ROS order and the target's frame.
    """
    sources, targets = np.asarray(source, np.uint64), np.asarray(target, np.uint64)
    motion = np.array(pose, float).reshape(-1, 7)
    matrix = np.array(covariance, float).reshape(-1, 6, 6)
    sound = np.ones(len(motion), bool)
    refusals: list[Refusal] = []

    def refuse(bad: BoolArray, cause: str) -> None:
        for k in np.flatnonzero(bad & sound):
            refusals.append(Refusal(name_factor(sources[k], targets[k]), cause))
        sound[bad] = False
        motion[bad], matrix[bad] = poses.IDENTITY, np.eye(6)  # keeps later checks finite

    refuse(sources == targets, "it joins a pose to itself")
    refuse(~np.isfinite(motion).all(axis=1), "its pose holds NaN or infinity")
    refuse((np.abs(motion) > FARTHEST).any(axis=1), f"its pose holds a value above {FARTHEST:g}")
    refuse(np.linalg.norm(motion[:, 3:], axis=1) < 1e-6, "its quaternion is zero")
    motion[:, 3:] /= np.linalg.norm(motion[:, 3:], axis=1, keepdims=True)

    planar = _read_as_planar(motion, matrix, noise.dimension)
    grounded = _on_a_floor(motion) & ~np.asarray(closure, bool) & (noise.dimension == "auto")
    stated = matrix
    matrix = _filled(stated, planar, grounded, noise.default_variances)
    kept, ids = _ids_as_stated(sources, targets, motion, (stated, matrix), closure, planar, noise)
    motion[planar] = poses.from_planar(poses.to_planar(motion[planar]))
    refuse(~(np.abs(matrix).max(axis=(1, 2)) < 1e100), "its covariance holds NaN or infinity")
    sigma = np.sqrt(np.abs(np.einsum("nii->ni", matrix)))
    skew = np.abs(matrix - matrix.transpose(0, 2, 1)) > 1e-3 * sigma[:, :, None] * sigma[:, None]
    refuse(skew.any(axis=(1, 2)), "its covariance is not symmetric")
    refuse(~is_positive_definite(matrix), "its covariance is not positive definite")

    edges = make_edges(sources, targets, motion, invert_noise(matrix, planar), closure, stamp)
    edges["id"][kept] = ids
    return edges[sound], refusals


def _read_as_planar(motion: FloatArray, covariance: FloatArray, dimension: str) -> BoolArray:
    """Zeros say nothing, so they need exactly flat motion. A huge variance says "ignore this"."""
    if dimension != "auto":
        return np.full(len(motion), dimension == "2d")
    variance = covariance[:, OFF_PLANE, OFF_PLANE]
    huge = variance >= HUGE_VARIANCE
    rough = huge.any(axis=1) & _on_a_floor(motion)
    return (huge | (variance == 0)).all(axis=1) & (rough | _is_flat(motion))


def _on_a_floor(motion: FloatArray) -> BoolArray:
    length = np.maximum(np.hypot(motion[:, 0], motion[:, 1]), 1)
    tilt = 2 * np.hypot(motion[:, 3], motion[:, 4])
    return np.maximum(abs(motion[:, 2]) / length, tilt) <= ROUGH_FLOOR


def _is_flat(motion: FloatArray) -> BoolArray:
    return np.abs(motion[:, 2:5]).max(axis=1) < FLAT


def _ids_as_stated(
    source: KeyArray,
    target: KeyArray,
    motion: FloatArray,
    covariances: tuple[FloatArray, FloatArray],  # as stated, and as taken
    closure: ArrayLike,
    planar: BoolArray,
    noise: NoiseSettings,
) -> tuple[IndexArray, KeyArray]:
    """The rows that we flatten or bound although they are sound as stated, and their ids as stated.

    Stores of format 1 hold them so, and must know them when they come again.
    """
    flat = planar & (_is_flat(motion) | (noise.dimension == "2d"))
    variance, taken = (np.einsum("nii->ni", covariance) for covariance in covariances)
    altered = np.where(variance == 0, noise.default_variances, variance) != taken
    altered[np.ix_(planar, OFF_PLANE)] = False
    rows = np.flatnonzero(altered.any(axis=1) | (planar & ~flat))
    if not len(rows):
        return rows, source[rows]
    flat, motion = flat[rows], motion[rows]
    stated = _masked(covariances[0][rows], flat)
    motion[flat] = poses.from_planar(poses.to_planar(motion[flat]))
    unstated = np.flatnonzero(~stated[:, OFF_PLANE, OFF_PLANE].any(axis=1))
    stated[unstated[:, None], OFF_PLANE, OFF_PLANE] = noise.default_variances[OFF_PLANE]
    sound = is_positive_definite(stated)
    rows = rows[sound]
    information = invert_noise(stated[sound], flat[sound])
    kinds = np.broadcast_to(closure, len(source))[rows]
    return rows, make_edges(source[rows], target[rows], motion[sound], information, kinds)["id"]


def _masked(covariance: FloatArray, planar: BoolArray) -> FloatArray:
    in_plane = np.zeros((6, 6), bool)
    in_plane[np.ix_(PLANE, PLANE)] = True
    return np.where(in_plane | ~planar[:, None, None], covariance, 0.0)


def _filled(
    covariance: FloatArray, planar: BoolArray, grounded: BoolArray, defaults: FloatArray
) -> FloatArray:
    """With default variances for what a factor leaves unsaid or its dimension ignores.

    `grounded` odometry that measures only some of z, roll and pitch gets them for the others too,
    or nothing would hold the robot on its floor.
    """
    covariance = _masked(covariance, planar)
    free = np.einsum("nii->ni", covariance) >= HUGE_VARIANCE
    free[:, PLANE] = free[~grounded] = False
    covariance = bounded(covariance, defaults)
    covariance[free[:, :, None] | free[:, None, :]] = 0
    variance = np.einsum("nii->ni", covariance)  # a view
    variance[:] = np.where(variance == 0, defaults, variance)
    least = variance.max(axis=1, keepdims=True) / _WIDEST_RATIO
    variance[:] = np.where((variance > 0) & (variance < least), least, variance)
    return covariance
