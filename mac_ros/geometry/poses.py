"""Rigid motions in bulk. A pose is a row (x, y, z, qx, qy, qz, qw); leading axes broadcast.

Tangent vectors and 6 × 6 matrices are in ROS order: translation first, then rotation.

This is the form in which poses are stored and sent, and groups.py has the one that solvers use.
Keep the arithmetic here to the last bit: an edge's id is a hash of numbers that come from it, and
a variance that means "not measured" magnifies their rounding. That rules out SciPy's Rotation,
which would also refuse the NaN rows that stand for unknown poses.
"""

from dataclasses import dataclass

import numpy as np

from mac_ros.arrays import FloatArray, KeyArray

IDENTITY = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0])
NO_ANGLE = 1e-150  # a floor that spares a case for 0 / 0; its square is still a float


@dataclass(frozen=True)
class Trajectory:
    """world_T_body for each key: `keys` (n,) ascending, `poses` (n, 7)."""

    keys: KeyArray
    poses: FloatArray

    def at(self, keys: KeyArray) -> FloatArray:
        """The poses of keys that are all in the trajectory."""
        return self.poses[np.searchsorted(self.keys, keys)]

    def matrices(self) -> FloatArray:
        """The poses as (n, 4, 4)."""
        return to_matrices(self.poses)


def quaternion_product(a: FloatArray, b: FloatArray) -> FloatArray:
    ax, ay, az, aw = _columns(a)
    bx, by, bz, bw = _columns(b)
    return np.stack(
        [
            aw * bx + ax * bw + ay * bz - az * by,
            aw * by + ay * bw + az * bx - ax * bz,
            aw * bz + az * bw + ax * by - ay * bx,
            aw * bw - ax * bx - ay * by - az * bz,
        ],
        axis=-1,
    )


def conjugate(quaternion: FloatArray) -> FloatArray:
    return quaternion * np.array([-1.0, -1.0, -1.0, 1.0])


def rotate(quaternion: FloatArray, vector: FloatArray) -> FloatArray:
    """v + w t + u × t, where t = 2 u × v and u is the quaternion's vector part."""
    x, y, z, w = _columns(quaternion)
    a, b, c = _columns(vector)
    p, q, r = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
    return np.stack(
        [a + w * p + y * r - z * q, b + w * q + z * p - x * r, c + w * r + x * q - y * p], axis=-1
    )


def rotation_vector(quaternion: FloatArray) -> FloatArray:
    """Axis times angle, with the angle in [0, π]."""
    axis, w = quaternion[..., :3], quaternion[..., 3]
    sine = np.maximum(np.sqrt(np.einsum("...i,...i", axis, axis)), NO_ANGLE)
    return axis * np.copysign(2 * np.arctan2(sine, np.abs(w)) / sine, w)[..., None]


def quaternion_of(vector: FloatArray) -> FloatArray:
    """The inverse of rotation_vector."""
    angle = np.maximum(np.sqrt(np.einsum("...i,...i", vector, vector)), NO_ANGLE)[..., None]
    return np.concatenate([vector * (np.sin(angle / 2) / angle), np.cos(angle / 2)], axis=-1)


def rotation_matrix(quaternion: FloatArray) -> FloatArray:
    """(..., 4) to (..., 3, 3)."""
    return np.swapaxes(rotate(quaternion[..., None, :], np.eye(3)), -1, -2)


def up_in(world_T_body: FloatArray) -> FloatArray:
    """The world's z axis in the body's frame."""
    return rotate(conjugate(world_T_body[..., 3:]), np.array([0.0, 0.0, 1.0]))


def compose(a_T_b: FloatArray, b_T_c: FloatArray) -> FloatArray:
    translation = a_T_b[..., :3] + rotate(a_T_b[..., 3:], b_T_c[..., :3])
    return np.concatenate([translation, quaternion_product(a_T_b[..., 3:], b_T_c[..., 3:])], -1)


def inverse(a_T_b: FloatArray) -> FloatArray:
    rotation = conjugate(a_T_b[..., 3:])
    return np.concatenate([-rotate(rotation, a_T_b[..., :3]), rotation], axis=-1)


def between(world_T_a: FloatArray, world_T_b: FloatArray) -> FloatArray:
    return compose(inverse(world_T_a), world_T_b)


def part_of(a_T_b: FloatArray, share: FloatArray | float) -> FloatArray:
    """The pose that lies this share of the way from a to b. An array of shares is (..., 1)."""
    turn = quaternion_of(share * rotation_vector(a_T_b[..., 3:]))
    return np.concatenate([share * a_T_b[..., :3], turn], axis=-1)


def blended(world_T_a: FloatArray, world_T_b: FloatArray, share: FloatArray) -> FloatArray:
    """On the straight line from a to b, turning at a steady rate."""
    return compose(world_T_a, part_of(between(world_T_a, world_T_b), share))


def adjoint(a_T_b: FloatArray) -> FloatArray:
    """The (..., 6, 6) matrix that carries a small motion from frame b to frame a."""
    rotation = rotation_matrix(a_T_b[..., 3:])
    result = np.zeros((*a_T_b.shape[:-1], 6, 6))
    result[..., :3, :3] = result[..., 3:, 3:] = rotation
    result[..., :3, 3:] = np.cross(a_T_b[..., :3, None], rotation, axis=-2)
    return result


def to_matrices(poses: FloatArray) -> FloatArray:
    """(..., 7) to homogeneous (..., 4, 4)."""
    matrices = np.zeros((*poses.shape[:-1], 4, 4))
    matrices[..., :3, :3] = rotation_matrix(poses[..., 3:])
    matrices[..., :3, 3] = poses[..., :3]
    matrices[..., 3, 3] = 1
    return matrices


def from_planar(planar: FloatArray) -> FloatArray:
    """(..., 3) rows of (x, y, yaw) to poses."""
    poses = np.zeros((*planar.shape[:-1], 7))
    poses[..., :2] = planar[..., :2]
    poses[..., 5] = np.sin(planar[..., 2] / 2)
    poses[..., 6] = np.cos(planar[..., 2] / 2)
    return poses


def to_planar(poses: FloatArray) -> FloatArray:
    """Poses to (..., 3) rows of (x, y, yaw), dropping height, roll and pitch."""
    x, y, z, w = _columns(poses[..., 3:])
    yaw = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
    return np.stack([poses[..., 0], poses[..., 1], yaw], axis=-1)


def _columns(rows: FloatArray) -> list[FloatArray]:
    return [rows[..., k] for k in range(rows.shape[-1])]
