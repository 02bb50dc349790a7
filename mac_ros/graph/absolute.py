"""Absolute measurements, such as GPS fixes: rows of the edge table that start at the earth.

Their `source` is EARTH, their `target` is the pose measured, and they count as closures. A whole
pose is like any other edge. A position has a `weight` of 0 and no rotational information. Its
`pose` holds the position, then the antenna's offset in the body's frame, then 0. Its information
is in the earth's axes, and is zero for a height that was not measured. A tilt says which way
gravity points, and nothing of where the pose is. Its `pose` is the body's attitude without a
heading, and the last entry of its information, the only one, is its precision.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.errors import InputError
from mac_ros.geometry import poses
from mac_ros.graph.checks import FARTHEST
from mac_ros.graph.covariances import LEAST_VARIANCE, NoiseSettings, is_positive_definite
from mac_ros.graph.edges import EDGE, Edges, fingerprint, make_edges
from mac_ros.graph.keys import EARTH, as_key, format_key
from mac_ros.graph.one_factor import edge_from_caller

KNOWN_HEADING = 0.2  # radians of standard deviation, within which fixes have shown a heading
FIXED_VARIANCE = 1e-10  # m² and rad²: far below any sensor's, and yet a solve bears it


class Kind(IntEnum):
    RELATIVE = 0
    POSITION = 1
    POSE = 2
    FIXED = 3  # a whole pose that is no measurement, so no kernel weakens it
    TILT = 4


# By kind: whether it puts its component on the earth, and whether the outlier test judges it.
LOCATES = np.isin(list(Kind), [Kind.POSITION, Kind.POSE, Kind.FIXED])
TESTED = np.isin(list(Kind), [Kind.RELATIVE, Kind.POSITION, Kind.POSE])


def kinds_of(edges: Edges) -> IndexArray:
    kinds, absolute = np.zeros(len(edges), np.int8), is_absolute(edges)
    if absolute.any():
        kinds[absolute] = int(Kind.POSE)
        kinds[absolute & (edges["information"][:, 5, 5] > 0.99 / FIXED_VARIANCE)] = int(Kind.FIXED)
        kinds[is_tilt(edges)] = int(Kind.TILT)
        kinds[is_position(edges)] = int(Kind.POSITION)
    return kinds


def is_absolute(edges: Edges) -> BoolArray:
    return edges["source"] == np.uint64(EARTH)


def is_position(edges: Edges) -> BoolArray:
    return is_absolute(edges) & (edges["weight"] == 0)


def is_tilt(edges: Edges) -> BoolArray:
    return is_absolute(edges) & (edges["weight"] > 0) & (edges["information"][:, 0, 0] == 0)


def locates(edges: Edges) -> BoolArray:
    return LOCATES[kinds_of(edges)]


def position_edge(
    key: int | str,
    position: ArrayLike,
    covariance: ArrayLike,
    antenna: ArrayLike = (0.0, 0.0, 0.0),
    stamp: int = 0,
) -> Edges:
    """From two or three coordinates and their covariance, or an InputError."""
    target = as_key(key)
    name = f"position of {format_key(target)}"
    try:
        point = np.array(position, float)
        matrix = np.array(covariance, float)
        offset = np.array(antenna, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: its numbers cannot be read: {error}") from error
    if point.shape not in ((2,), (3,)) or offset.shape not in ((2,), (3,)):
        raise InputError(f"{name}: a position and an antenna's offset are 2 or 3 numbers")
    if matrix.size not in (len(point) ** 2, 9):
        size = len(point)
        raise InputError(f"{name}: its covariance must be {size} × {size}, not {matrix.shape}")
    matrix = matrix.reshape(round(matrix.size**0.5), -1)[: len(point), : len(point)]
    if not (np.abs([*point, *offset]) <= FARTHEST).all():
        raise InputError(f"{name}: it holds NaN, infinity or a value above {FARTHEST:g}")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name}: its covariance holds NaN or infinity")
    if np.abs(matrix - matrix.T).max() > 1e-3 * np.abs(matrix).max():
        raise InputError(f"{name}: its covariance is not symmetric")
    if not is_positive_definite(matrix[None])[0]:
        raise InputError(f"{name}: its covariance is not positive definite")
    edge, size = np.zeros(1, EDGE), len(point)
    edge["source"], edge["target"], edge["closure"], edge["stamp"] = EARTH, target, True, stamp
    edge["pose"][0, :size], edge["pose"][0, 3 : 3 + len(offset)] = point, offset
    information = np.linalg.inv(matrix + LEAST_VARIANCE * np.eye(size))
    edge["information"][0, :size, :size] = (information + information.T) / 2
    edge["id"] = fingerprint(edge)
    return edge


def pose_edge(
    key: int | str, pose: ArrayLike, covariance: ArrayLike | None, noise: NoiseSettings
) -> Edges:
    """From earth_T_body and its covariance in the body's frame, or an InputError."""
    return edge_from_caller(EARTH, key, pose, covariance, True, noise)


def fixed_edge(key: int | str, pose: ArrayLike, noise: NoiseSettings) -> Edges:
    return pose_edge(key, pose, FIXED_VARIANCE * np.eye(6), noise)


def gravity_edge(key: int | str, gravity: ArrayLike, sigma: float) -> Edges:
    """From a vector that points down in the body's frame, or an InputError."""
    target = as_key(key)
    name = f"gravity at {format_key(target)}"
    try:
        down, variance = np.array(gravity, float), np.array(sigma, float) ** 2
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: its numbers cannot be read: {error}") from error
    if target == EARTH:
        raise InputError(f"{name}: its key is the earth's")
    if down.shape != (3,):
        raise InputError(f"{name}: it is a vector of 3 numbers, not {down.shape}")
    if not ((np.abs(down) <= FARTHEST).all() and np.abs(down).max() > 1 / FARTHEST):
        raise InputError(f"{name}: it is zero, or holds NaN or a value above {FARTHEST:g}")
    if variance.shape or not 0 < float(sigma) <= FARTHEST:
        raise InputError(f"{name}: its sigma must be one positive number, not {sigma!r}")
    return tilt_edges([target], -down[None], variance[None])


def tilt_edges(
    keys: ArrayLike, up: FloatArray, variances: FloatArray, stamps: ArrayLike = 0
) -> Edges:
    """From sound columns. `up` is in each body's frame, and has any length."""
    x, y, z = up.T
    roll, pitch = np.arctan2(y, z), np.arctan2(-x, np.hypot(y, z))
    about_x = poses.quaternion_of(np.outer(roll, [1, 0, 0]))
    about_y = poses.quaternion_of(np.outer(pitch, [0, 1, 0]))
    attitude = np.hstack([np.zeros_like(up), poses.quaternion_product(about_y, about_x)])
    information = np.zeros((len(up), 6, 6))
    information[:, 5, 5] = 1 / np.maximum(variances, LEAST_VARIANCE)
    return make_edges(EARTH, keys, attitude, information, True, stamps)
