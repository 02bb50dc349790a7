"""SE(2) and SE(3) as stacks of homogeneous matrices, behind one interface.

Composition is `@`. Tangent vectors have translation first.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.spatial.transform import Rotation

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.geometry import poses

PLANE = np.array([0, 1, 5])  # x, y, yaw
OFF_PLANE = np.array([2, 3, 4])  # z, roll, pitch
_BLOCK = 256  # motions; doubling takes eight passes over so many


class Group(ABC):
    space: int  # axes of translation
    axes: IndexArray  # which of x, y, z, roll, pitch, yaw a tangent vector holds

    def __init__(self) -> None:
        self.dof, self.planar = len(self.axes), self.space == 2
        self.identity = np.eye(self.space + 1)

    def inverse(self, a_T_b: FloatArray) -> FloatArray:
        n, b_T_a = self.space, a_T_b.copy()
        b_T_a[:, :n, :n] = b_R_a = transposed(a_T_b[:, :n, :n])
        b_T_a[:, :n, n:] = -(b_R_a @ a_T_b[:, :n, n:])
        return b_T_a

    def carry(self, a_T_b: FloatArray, covariance: FloatArray) -> FloatArray:
        """A covariance in frame b, expressed in frame a."""
        return sandwich(self.adjoint(a_T_b), covariance)

    def translation(self, vectors: FloatArray) -> FloatArray:
        """The motions that shift by these vectors and do not turn."""
        result = np.tile(self.identity, (len(vectors), 1, 1))
        result[:, :-1, -1] = vectors
        return result

    def yawed(self, motions: FloatArray, angles: FloatArray) -> FloatArray:
        """Each motion, followed by a turn about its own z axis."""
        result, cos, sin = motions.copy(), np.cos(angles)[:, None], np.sin(angles)[:, None]
        result[:, :, 0] = cos * motions[:, :, 0] + sin * motions[:, :, 1]
        result[:, :, 1] = cos * motions[:, :, 1] - sin * motions[:, :, 0]
        return result

    def normalised(self, matrices: FloatArray) -> FloatArray:
        """With the rounding error of many products taken out of the rotations (a Newton step)."""
        result, rotation = matrices.copy(), matrices[:, :-1, :-1]
        result[:, :-1, :-1] = 1.5 * rotation - rotation @ (transposed(rotation) @ rotation) / 2
        return result

    def accumulated(self, start: FloatArray, motions: FloatArray) -> FloatArray:
        """The pose after each of these motions in turn, by doubling within blocks."""
        result = motions.copy()
        for first in range(0, len(result), _BLOCK):
            block, reach = result[first : first + _BLOCK], 1
            block[0] = (result[first - 1] if first else start) @ block[0]
            while reach < len(block):
                block[reach:] = block[:-reach] @ block[reach:]
                reach *= 2
        return result

    def angle(self, tangent: FloatArray) -> FloatArray:
        return np.linalg.norm(tangent[:, self.space :], axis=1)

    @abstractmethod
    def from_rows(self, rows: FloatArray) -> FloatArray:
        """From (n, 7) rows of x y z qx qy qz qw."""

    @abstractmethod
    def to_rows(self, matrices: FloatArray) -> FloatArray: ...

    @abstractmethod
    def adjoint(self, a_T_b: FloatArray) -> FloatArray:
        """The (n, dof, dof) matrices that carry a small motion from frame b to frame a."""

    @abstractmethod
    def exp(self, tangent: FloatArray) -> FloatArray: ...

    @abstractmethod
    def log(self, matrices: FloatArray) -> FloatArray: ...


class _Planar(Group):
    space, axes = 2, PLANE

    def from_rows(self, rows: FloatArray) -> FloatArray:
        return self.matrices((rows[:, 6] + 1j * rows[:, 5]) ** 2, rows[:, 0] + 1j * rows[:, 1])

    def to_rows(self, matrices: FloatArray) -> FloatArray:
        rows, half = np.zeros((len(matrices), 7)), np.arctan2(*matrices[:, 1::-1, 0].T) / 2
        rows[:, :2], rows[:, 5], rows[:, 6] = matrices[:, :2, 2], np.sin(half), np.cos(half)
        return rows

    def adjoint(self, a_T_b: FloatArray) -> FloatArray:
        result = a_T_b.copy()
        result[:, 0, 2], result[:, 1, 2] = a_T_b[:, 1, 2], -a_T_b[:, 0, 2]
        return result

    def exp(self, tangent: FloatArray) -> FloatArray:
        half = tangent[:, 2] / 2
        turn = np.exp(1j * half)
        chord = (tangent[:, 0] + 1j * tangent[:, 1]) * turn * _over(turn.imag, half)
        return self.matrices(turn * turn, chord)

    def log(self, matrices: FloatArray) -> FloatArray:
        tangent, x, y = np.empty((len(matrices), 3)), matrices[:, 0, 2], matrices[:, 1, 2]
        tangent[:, 2] = angle = np.arctan2(matrices[:, 1, 0], matrices[:, 0, 0])
        half = angle / 2
        scale = _over(half, np.tan(half))
        tangent[:, 0], tangent[:, 1] = scale * x + half * y, scale * y - half * x
        return tangent

    @staticmethod
    def matrices(heading: np.ndarray, position: np.ndarray) -> FloatArray:
        """From complex numbers."""
        result, heading = np.zeros((len(position), 3, 3)), heading / np.abs(heading)
        result[:, 0, 0] = result[:, 1, 1] = heading.real
        result[:, 1, 0], result[:, 0, 1] = heading.imag, -heading.imag
        result[:, 0, 2], result[:, 1, 2], result[:, 2, 2] = position.real, position.imag, 1
        return result


class _Spatial(Group):
    space, axes = 3, np.arange(6)

    def from_rows(self, rows: FloatArray) -> FloatArray:
        quaternion = rows[:, 3:] / np.linalg.norm(rows[:, 3:], axis=1, keepdims=True)
        cross = _hat(quaternion[:, :3])
        rotation = np.eye(3) + 2 * (quaternion[:, 3, None, None] * cross + cross @ cross)
        return self.matrices(rotation, rows[:, :3])

    def to_rows(self, matrices: FloatArray) -> FloatArray:
        if not len(matrices):
            return np.zeros((0, 7))
        return np.hstack([matrices[:, :3, 3], Rotation.from_matrix(matrices[:, :3, :3]).as_quat()])

    def adjoint(self, a_T_b: FloatArray) -> FloatArray:
        result, rotation = np.zeros((len(a_T_b), 6, 6)), a_T_b[:, :3, :3]
        result[:, :3, :3] = result[:, 3:, 3:] = rotation
        result[:, :3, 3:] = _hat(a_T_b[:, :3, 3]) @ rotation
        return result

    def exp(self, tangent: FloatArray) -> FloatArray:
        cross, angle = _hat(tangent[:, 3:]), np.maximum(self.angle(tangent), 1e-5)[:, None, None]
        square, sinc = cross @ cross, np.sin(angle) / angle
        cosc = 2 * (np.sin(angle / 2) / angle) ** 2
        swept = np.eye(3) + cosc * cross + (1 - sinc) / angle**2 * square
        rotation = np.eye(3) + sinc * cross + cosc * square
        return self.matrices(rotation, apply(swept, tangent[:, :3]))

    def log(self, matrices: FloatArray) -> FloatArray:
        rotation = matrices[:, :3, :3]
        turn = (rotation - transposed(rotation))[:, (2, 0, 1), (1, 2, 0)] / 2
        sine = np.maximum(np.linalg.norm(turn, axis=1), 1e-150)
        angle = np.arctan2(sine, (np.einsum("nii->n", rotation) - 1) / 2)
        turn *= (angle / sine)[:, None]
        if (reversal := angle > 3).any():  # the skew part vanishes at half a turn
            turn[reversal] = poses.rotation_vector(self.to_rows(matrices[reversal])[:, 3:])
        cross, half = _hat(turn), np.maximum(angle / 2, 1e-4)[:, None, None]
        unswept = np.eye(3) - cross / 2 + (1 - half / np.tan(half)) / (4 * half**2) * cross @ cross
        return np.hstack([apply(unswept, matrices[:, :3, 3]), turn])

    @staticmethod
    def matrices(rotation: FloatArray, position: FloatArray) -> FloatArray:
        result = np.zeros((len(position), 4, 4))
        result[:, :3, :3], result[:, :3, 3], result[:, 3, 3] = rotation, position, 1
        return result


SE2, SE3 = _Planar(), _Spatial()


def transposed(matrices: FloatArray) -> FloatArray:
    return matrices.swapaxes(-1, -2)


def sandwich(outer: FloatArray, inner: FloatArray) -> FloatArray:
    """A B Aᵀ."""
    return outer @ inner @ transposed(outer).copy()  # quicker than a strided product


def apply(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return (matrices @ vectors[..., None])[..., 0]


def solve(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def squared_sigmas(error: FloatArray, covariance: FloatArray) -> FloatArray:
    """eᵀ Σ⁻¹ e for each row."""
    return np.einsum("ni,ni->n", error, solve(covariance, error))


def diagonals(matrices: FloatArray) -> FloatArray:
    return matrices.diagonal(axis1=-2, axis2=-1)


def _over(small: FloatArray, equal_at_zero: FloatArray) -> FloatArray:
    return np.divide(small, equal_at_zero, out=np.ones(len(small)), where=equal_at_zero != 0)


_GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).transpose(0, 2, 1).reshape(3, 9)


def _hat(vectors: FloatArray) -> FloatArray:
    """The matrices of v × ·."""
    return (vectors @ _GENERATORS).reshape(-1, 3, 3)
