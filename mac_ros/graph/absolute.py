"""Absolute measurements, such as GPS fixes: rows of the edge table that start at the earth.

Their `source` is EARTH, their `target` is the pose measured, and they count as closures. A whole
pose is like any other edge. A position has a `weight` of 0 and no rotational information. Its
`pose` holds the position, then the antenna's offset in the body's frame, then 0. Its information
is in the earth's axes, and is zero for a height that was not measured.
"""

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.arrays import BoolArray
from mac_ros.errors import InputError
from mac_ros.graph.checks import FARTHEST
from mac_ros.graph.covariances import LEAST_VARIANCE, NoiseSettings, is_positive_definite
from mac_ros.graph.edges import EDGE, Edges, fingerprint
from mac_ros.graph.keys import EARTH, as_key, format_key
from mac_ros.graph.one_factor import edge_from_caller


def is_absolute(edges: Edges) -> BoolArray:
    return edges["source"] == np.uint64(EARTH)


def is_position(edges: Edges) -> BoolArray:
    return is_absolute(edges) & (edges["weight"] == 0)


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
        point, matrix, offset = (np.array(each, float) for each in (position, covariance, antenna))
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
