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
_BLOCK = 256  # motions; doubling takes eight passes over so many, and smaller blocks more calls
_SMALL_ANGLE = 1e-5  # radians; below it, a coefficient of Exp is its limit to ten digits
_NEARLY_REVERSED = 3.0  # radians; the sine of a larger turn is too small to show its axis
_GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).transpose(0, 2, 1).reshape(3, 9)


class Group(ABC):
    space: int  # axes of translation
    axes: IndexArray  # which of x, y, z, roll, pitch, yaw a tangent vector holds

    def __init__(self) -> None:
        self.dof = len(self.axes)
        self.planar = self.space == 2
        self.identity = np.eye(self.space + 1)

    def inverse(self, a_T_b: FloatArray) -> FloatArray:
        n = self.space
        b_R_a = transposed(a_T_b[:, :n, :n])
        b_T_a = a_T_b.copy()
        b_T_a[:, :n, :n] = b_R_a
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
        cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
        result = motions.copy()
        result[:, :, 0] = cos * motions[:, :, 0] + sin * motions[:, :, 1]
        result[:, :, 1] = cos * motions[:, :, 1] - sin * motions[:, :, 0]
        return result

    def normalised(self, matrices: FloatArray) -> FloatArray:
        """With the rounding error of many products taken out of the rotations (a Newton step)."""
        rotation = matrices[:, :-1, :-1]
        result = matrices.copy()
        result[:, :-1, :-1] = 1.5 * rotation - rotation @ (transposed(rotation) @ rotation) / 2
        return result

    def accumulated(self, start: FloatArray, motions: FloatArray) -> FloatArray:
        """Dead reckoning: the pose after each of these motions, by doubling within blocks."""
        result = motions.copy()
        for first in range(0, len(result), _BLOCK):
            block = result[first : first + _BLOCK]
            block[0] = start @ block[0]
            reach = 1
            while reach < len(block):
                block[reach:] = block[:-reach] @ block[reach:]
                reach *= 2
            start = block[-1]
        return result

    def angle(self, tangent: FloatArray) -> FloatArray:
        turn = tangent[:, self.space :]
        return np.sqrt(np.einsum("ni,ni->n", turn, turn))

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
    """A heading and a position are complex numbers here."""

    space, axes = 2, PLANE

    def from_rows(self, rows: FloatArray) -> FloatArray:
        half_turn = rows[:, 6] + 1j * rows[:, 5]
        return self.matrices(half_turn**2, rows[:, 0] + 1j * rows[:, 1])

    def to_rows(self, matrices: FloatArray) -> FloatArray:
        yaw = np.arctan2(matrices[:, 1, 0], matrices[:, 0, 0])
        return poses.from_planar(np.column_stack([matrices[:, :2, 2], yaw]))

    def adjoint(self, a_T_b: FloatArray) -> FloatArray:
        result = a_T_b.copy()
        result[:, 0, 2] = a_T_b[:, 1, 2]
        result[:, 1, 2] = -a_T_b[:, 0, 2]
        return result

    def exp(self, tangent: FloatArray) -> FloatArray:
        """An arc's chord points along half of its turn, and is shorter by the sinc of that."""
        half = tangent[:, 2] / 2
        half_turn = np.exp(1j * half)
        chord = (tangent[:, 0] + 1j * tangent[:, 1]) * half_turn * _over(half_turn.imag, half)
        return self.matrices(half_turn * half_turn, chord)

    def log(self, matrices: FloatArray) -> FloatArray:
        x, y = matrices[:, 0, 2], matrices[:, 1, 2]
        angle = np.arctan2(matrices[:, 1, 0], matrices[:, 0, 0])
        half = angle / 2
        scale = _over(half, np.tan(half))
        tangent = np.empty((len(matrices), 3))
        tangent[:, 0] = scale * x + half * y
        tangent[:, 1] = scale * y - half * x
        tangent[:, 2] = angle
        return tangent

    @staticmethod
    def matrices(heading: np.ndarray, position: np.ndarray) -> FloatArray:
        heading = heading / np.abs(heading)
        result = np.zeros((len(position), 3, 3))
        result[:, 0, 0] = result[:, 1, 1] = heading.real
        result[:, 1, 0], result[:, 0, 1] = heading.imag, -heading.imag
        result[:, 0, 2], result[:, 1, 2] = position.real, position.imag
        result[:, 2, 2] = 1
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
        rotation = a_T_b[:, :3, :3]
        result = np.zeros((len(a_T_b), 6, 6))
        result[:, :3, :3] = result[:, 3:, 3:] = rotation
        result[:, :3, 3:] = _hat(a_T_b[:, :3, 3]) @ rotation
        return result

    def exp(self, tangent: FloatArray) -> FloatArray:
        """Rodrigues' formula. The translation is swept along by the left Jacobian of SO(3)."""
        angle = np.maximum(self.angle(tangent), _SMALL_ANGLE)[:, None, None]
        sinc = np.sin(angle) / angle
        cosc = 2 * (np.sin(angle / 2) / angle) ** 2  # (1 − cos θ) / θ², without cancellation
        cross = _hat(tangent[:, 3:])
        square = cross @ cross
        rotation = np.eye(3) + sinc * cross + cosc * square
        swept = np.eye(3) + cosc * cross + (1 - sinc) / angle**2 * square
        return self.matrices(rotation, apply(swept, tangent[:, :3]))

    def log(self, matrices: FloatArray) -> FloatArray:
        """The skew part of a rotation is its axis times the sine of its angle."""
        rotation = matrices[:, :3, :3]
        turn = (rotation - transposed(rotation))[:, (2, 0, 1), (1, 2, 0)] / 2
        sine = np.maximum(np.linalg.norm(turn, axis=1), poses.NO_ANGLE)
        cosine = (np.einsum("nii->n", rotation) - 1) / 2
        angle = np.arctan2(sine, cosine)
        turn *= (angle / sine)[:, None]
        reversal = angle > _NEARLY_REVERSED
        if reversal.any():
            turn[reversal] = Rotation.from_matrix(rotation[reversal]).as_rotvec()
        cross = _hat(turn)
        half = np.maximum(angle / 2, _SMALL_ANGLE)[:, None, None]
        unswept = np.eye(3) - cross / 2 + (1 - half / np.tan(half)) / (4 * half**2) * cross @ cross
        return np.hstack([apply(unswept, matrices[:, :3, 3]), turn])

    @staticmethod
    def matrices(rotation: FloatArray, position: FloatArray) -> FloatArray:
        result = np.zeros((len(position), 4, 4))
        result[:, :3, :3] = rotation
        result[:, :3, 3] = position
        result[:, 3, 3] = 1
        return result


SE2, SE3 = _Planar(), _Spatial()


def levelling(up: FloatArray) -> FloatArray:
    """The (n, 3, 3) least rotations that turn these vectors onto the z axis."""
    x, y, z = up.T
    turn, angle, bearing = np.zeros((len(up), 6)), np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    turn[:, 3], turn[:, 4] = angle * np.sin(bearing), -angle * np.cos(bearing)
    return SE3.exp(turn)[:, :3, :3]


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


def _hat(vectors: FloatArray) -> FloatArray:
    """The matrices of v × ·."""
    return (vectors @ _GENERATORS).reshape(-1, 3, 3)
