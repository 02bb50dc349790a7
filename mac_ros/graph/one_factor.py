"""Turn the one factor of a call into an edge.

NumPy takes a millisecond to run check_factors on one row. An ordinary factor, which that would
neither refuse nor alter, gets the same edge here, bit for bit, mostly from Python's own floats.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from mac_ros.arrays import FloatArray
from mac_ros.errors import InputError
from mac_ros.graph.checks import FARTHEST, FLAT, check_factors, name_factor
from mac_ros.graph.covariances import HUGE_VARIANCE, NoiseSettings
from mac_ros.graph.edges import Edges, make_edge
from mac_ros.graph.keys import EARTH, as_key
from mac_ros.graph.rows import check_rows

_LEAST_VARIANCE = 1e-8  # from here to HUGE_VARIANCE, no floor, cap or ratio applies
_IN_PLANE = np.s_[[[0], [1], [5]], [0, 1, 5]]
_PLANE_MASK = np.zeros((6, 6))
_PLANE_MASK[_IN_PLANE] = 1
_OFF_PLANE_IDENTITY = np.diag([0.0, 0, 1, 1, 1, 0])


def edge_from_caller(
    from_key: int | str,
    to_key: int | str,
    pose: ArrayLike,
    covariance: ArrayLike | None,
    closure: bool,
    noise: NoiseSettings,
) -> Edges:
    """One factor in any of the shapes that Sparsifier.add_odometry names, or an InputError."""
    source, target = as_key(from_key), as_key(to_key)
    try:
        motion, matrix = _in_full(pose, covariance)
    except InputError as error:
        raise InputError(f"{name_factor(source, target)}: {error}") from error
    edges = ordinary_edge(source, target, motion, matrix, closure, noise)
    if edges is None:
        edges, refusals = check_factors([source], [target], motion, matrix, closure, 0, noise)
        refusals += check_rows(edges)[2]
        if refusals:
            raise InputError(str(refusals[0]))
    return edges


def ordinary_edge(
    source: int,
    target: int,
    motion: list[float],
    covariance: FloatArray,
    closure: bool,
    noise: NoiseSettings,
) -> Edges | None:
    """What check_factors makes of this factor, or None if it is not plainly ordinary."""
    if (
        EARTH in (source, target)
        or source == target
        or not all(abs(value) <= FARTHEST for value in motion)
    ):
        return None
    x, y, z, qx, qy, qz, qw = motion
    norm = math.sqrt(qx * qx + qy * qy + qz * qz + qw * qw)
    if norm < 1e-6:
        return None
    qx, qy, qz, qw = qx / norm, qy / norm, qz / norm, qw / norm
    planar = noise.dimension == "2d"
    if noise.dimension == "auto" and max(abs(z), abs(qx), abs(qy)) < FLAT:
        off_plane = covariance.diagonal().tolist()[2:5]
        planar = all(variance == 0 or variance >= HUGE_VARIANCE for variance in off_plane)
    sigmas = noise.default_sigma_translation, noise.default_sigma_rotation
    information = _ordinary_information(covariance.tobytes(), planar, *sigmas)
    if information is None:
        return None
    if planar:
        yaw = np.arctan2(2 * (qw * qz + qx * qy), qw * qw + qx * qx - qy * qy - qz * qz)
        return make_edge(source, target, _from_planar(x, y, yaw), *information, closure)
    return make_edge(source, target, [x, y, z, qx, qy, qz, qw], *information, closure)


@lru_cache(maxsize=16)  # many front ends give all their odometry one covariance
def _ordinary_information(
    covariance: bytes, planar: bool, sigma_translation: float, sigma_rotation: float
) -> tuple[FloatArray, float] | None:
    """The information and the weight, or None unless the covariance is plainly sound."""
    matrix = np.frombuffer(covariance).reshape(6, 6)
    if planar:
        matrix = np.where(_PLANE_MASK, matrix, 0.0)
    defaults = [sigma_translation * sigma_translation] * 3 + [sigma_rotation * sigma_rotation] * 3
    if not np.count_nonzero(matrix):
        matrix = matrix + np.diag(defaults)
    variances = matrix.diagonal().tolist()
    if planar:
        variances[2:5] = defaults[2:5]
    if not all(_LEAST_VARIANCE <= variance < HUGE_VARIANCE for variance in variances):
        return None
    if not (np.abs(matrix) < HUGE_VARIANCE).all():
        return None
    if (matrix - matrix.T).max() > 1e-4 * min(variances):
        return None
    if planar:
        matrix = matrix * _PLANE_MASK + _OFF_PLANE_IDENTITY
    # This bounds the least eigenvalue of the correlation matrix from below.
    if np.linalg.eigvalsh(matrix + matrix.T)[0] <= 1e-12 * max(1, *variances):
        return None
    inverse = np.linalg.inv(matrix) * _PLANE_MASK if planar else np.linalg.inv(matrix + 0.0)
    information = (inverse + inverse.T) / 2
    if planar:
        return information, information[5, 5]
    return information, 1.5 / np.linalg.inv(information[3:, 3:]).trace()


def _in_full(pose: ArrayLike, covariance: ArrayLike | None) -> tuple[list[float], FloatArray]:
    """Seven numbers and a 6 × 6 matrix."""
    try:
        motion = np.array(pose, float)
        matrix = np.zeros((6, 6)) if covariance is None else np.array(covariance, float)
        if motion.shape == (4, 4):
            motion = np.array([*motion[:3, 3].tolist(), *quaternion_from_matrix(motion[:3, :3])])
    except (TypeError, ValueError) as error:
        raise InputError(f"its pose or covariance cannot be read: {error}") from error
    if motion.shape not in ((3,), (7,)):
        raise InputError(f"a pose is 3 or 7 numbers or a 4 × 4 matrix, not {motion.shape}")
    if matrix.size == 9:
        planar = matrix.reshape(3, 3)
        matrix = np.zeros((6, 6))
        matrix[_IN_PLANE] = planar
    if matrix.size != 36:
        raise InputError(f"a covariance is 3 × 3 or 6 × 6, not {matrix.shape}")
    numbers = motion.tolist()
    return _from_planar(*numbers) if len(numbers) == 3 else numbers, matrix.reshape(6, 6)


def quaternion_from_matrix(rotation: FloatArray) -> list[float]:
    """As SciPy gives it (Markley 2008). A matrix that is no exact rotation is left to SciPy."""
    m = rotation.tolist()
    (a, b, c), (d, e, f), (g, h, i) = m
    defects = (
        *(a * a + b * b + c * c - 1, d * d + e * e + f * f - 1, a * d + b * e + c * f),
        *(b * f - c * e - g, c * d - a * f - h, a * e - b * d - i),  # row 3 is row 1 × row 2
    )
    if not all(abs(defect) < 1e-13 for defect in defects):
        return Rotation.from_matrix(rotation).as_quat().tolist()
    trace = a + e + i
    if trace > max(a, e, i):
        q = [h - f, c - g, d - b, 1 + trace]
    else:
        u = (a, e, i).index(max(a, e, i))
        v, w = (u + 1) % 3, (u + 2) % 3
        q = [0.0, 0.0, 0.0, m[w][v] - m[v][w]]
        q[u] = 1 - trace + 2 * m[u][u]
        q[v] = m[v][u] + m[u][v]
        q[w] = m[w][u] + m[u][w]
    norm = math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    return [value / norm for value in q]


def _from_planar(x: float, y: float, yaw: float) -> list[float]:
    """By NumPy's sine, as in poses.from_planar: Python's may differ in the last bit."""
    half = yaw / 2 if math.isfinite(yaw) else math.nan
    return [x, y, 0.0, 0.0, 0.0, float(np.sin(half)), float(np.cos(half))]
