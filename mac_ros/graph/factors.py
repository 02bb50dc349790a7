"""Measurements in the form that least squares takes them."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.geometry.groups import OFF_PLANE, Group, apply, levelling, transposed
from mac_ros.graph.absolute import is_tilt
from mac_ros.graph.covariances import NoiseSettings, planar_information
from mac_ros.graph.edges import Edges, is_planar
from mac_ros.graph.keys import EARTH

# Precisions for what an absolute measurement leaves unsaid: as good as none, yet invertible.
_UNMEASURED = np.repeat([1e-6, 1e-4], 3)
# The same for a tilt, as a share of its root. Far less, since every pose may have one.
_BESIDE_TILT = 1e-11
_HEIGHT_SIGMAS = 3.0  # the most that a height's error counts for, which leaves a fix in the gate


class Factors(NamedTuple):
    """Each has the whitened residual root · Log(i_T_j⁻¹ X_i⁻¹ X_j). An `i` of −1 is the earth.

    The first rows of `root` whiten the translation given the rotation, and the last rows the
    rotation. So the two kinds of noise can be scaled apart.
    """

    i: IndexArray
    j: IndexArray
    i_T_j: FloatArray
    root: FloatArray
    antenna: FloatArray  # for a position, the point of the body that it measures; otherwise NaN
    tilt: BoolArray  # it measures which way is up, and nothing else

    @classmethod
    def of(
        cls, group: Group, noise: NoiseSettings, edges: Edges, i: IndexArray, j: IndexArray
    ) -> "Factors":
        absolute = i < 0
        if not absolute.any():
            return cls.relative(i, j, *measured(group, noise, edges))
        edges = edges.copy()
        position = absolute & (edges["weight"] == 0)
        edges["source"][absolute] = EARTH  # a packed edge has no keys
        tilt = is_tilt(edges)
        precision = np.einsum("nii->ni", edges["information"])  # a view
        np.copyto(precision, _UNMEASURED, where=(precision == 0) & absolute[:, None])
        antenna = np.where(position[:, None], edges["pose"][:, 3 : 3 + group.space], np.nan)
        edges["pose"][position, 3:] = 0, 0, 0, 1
        motion, root = measured(group, noise, edges)
        antenna_T_body = group.translation(-antenna[position])
        motion[position] = motion[position] @ antenna_T_body
        root[position] = root[position] @ group.adjoint(antenna_T_body)
        if tilt.any():
            root[tilt] = _tilt_roots(group, motion[tilt], edges["weight"][tilt])
        return cls(i, j, motion, root, antenna, tilt)

    @classmethod
    def relative(
        cls, i: IndexArray, j: IndexArray, i_T_j: FloatArray, root: FloatArray
    ) -> "Factors":
        no_antenna = np.full((len(i), i_T_j.shape[1] - 1), np.nan)
        return cls(i, j, i_T_j, root, no_antenna, np.zeros(len(i), bool))

    @property
    def locates(self) -> BoolArray:
        return (self.i < 0) & ~self.tilt

    @property
    def positional(self) -> BoolArray:
        return ~np.isnan(self.antenna[:, 0])

    @property
    def points(self) -> FloatArray:
        """The homogeneous point of the body that each absolute measurement locates."""
        return np.column_stack([np.nan_to_num(self.antenna), np.ones(len(self.j))])

    @property
    def positions(self) -> FloatArray:
        """Where on the earth each absolute measurement puts that point."""
        return apply(self.i_T_j, self.points)[:, :-1]

    @property
    def horizontal_variances(self) -> FloatArray:
        """Of that position, for each of two axes."""
        return 2 / (self.root[:, :2, :2] ** 2).sum(axis=(1, 2))

    def take(self, which: IndexArray | BoolArray | slice) -> "Factors":
        return Factors._make(column[which] for column in self)

    def joined(self, *others: "Factors") -> "Factors":
        return Factors._make(np.concatenate(parts) for parts in zip(self, *others, strict=True))

    def scaled(self, variances: FloatArray) -> "Factors":
        """With the variances of translation and rotation multiplied by the first two columns."""
        space = self.antenna.shape[1]
        column = np.where(np.arange(self.root.shape[1]) < space, 0, 1)  # for each axis
        return self._replace(root=self.root * variances[:, column, None] ** -0.5)

    def turned(self, group: Group, which: BoolArray) -> "Factors":
        """With some of them restated from j to i."""
        if not which.any():
            return self
        motion, root = self.i_T_j.copy(), self.root.copy()
        motion[which], root[which] = turned_round(group, motion[which], root[which])
        i, j = np.where(which, self.j, self.i), np.where(which, self.i, self.j)
        return self._replace(i=i, j=j, i_T_j=motion, root=root)

    def aimed(self, group: Group, world_T_j: FloatArray) -> "Factors":
        """With each position and tilt as a whole pose, which this estimate completes."""
        return self._aimed_positions(group, world_T_j)._aimed_tilts(group, world_T_j)

    def _aimed_tilts(self, group: Group, world_T_j: FloatArray) -> "Factors":
        if not self.tilt.any():
            return self
        completed, motion = world_T_j[self.tilt], self.i_T_j.copy()
        if not group.planar:
            rotation = completed[:, :3, :3]
            rotation[:] = levelling(apply(rotation, motion[self.tilt, 2, :3])) @ rotation
        motion[self.tilt] = group.normalised(completed)
        return self._replace(i_T_j=motion)

    def _aimed_positions(self, group: Group, world_T_j: FloatArray) -> "Factors":
        """Each is turned as the estimate is.

        A receiver's altitude jumps while east and north stay good, so a height has a kernel of its
        own: its standard deviation grows with its error.
        """
        at = self.positional
        if not at.any():
            return self
        antenna = self.antenna[at]
        turn = group.translation(antenna)
        turn[:, :-1, :-1] = transposed(self.i_T_j[at, :-1, :-1]) @ world_T_j[at, :-1, :-1]
        turn[:, :-1, -1] -= apply(turn[:, :-1, :-1], antenna)
        motion, root = self.i_T_j.copy(), self.root.copy()
        motion[at] = group.normalised(motion[at] @ turn)
        root[at] = root[at] @ group.adjoint(turn)
        if not group.planar:
            error = motion[at, 2, 3] - world_T_j[at, 2, 3]
            root[at, :, :3] = _doubting_heights(root[at, :, :3], motion[at, 2, :3], error)
        return self._replace(i_T_j=motion, root=root)


def _tilt_roots(group: Group, attitudes: FloatArray, precisions: FloatArray) -> FloatArray:
    """They see every turn but that about the body's up. In the plane that leaves nothing."""
    roots = np.tile(_BESIDE_TILT * np.eye(group.dof), (len(attitudes), 1, 1))
    if not group.planar:
        up = attitudes[:, 2, :3]
        roots[:, 3:, 3:] += np.eye(3) - up[:, :, None] * up[:, None]
    return roots * np.sqrt(precisions)[:, None, None]


def _doubting_heights(roots: FloatArray, up: FloatArray, errors: FloatArray) -> FloatArray:
    """The roots' columns for translation, weakened along `up` where that error is large."""
    vertical = apply(roots, up)
    sigmas = np.abs(errors) * np.linalg.norm(vertical, axis=1)
    weakening = 1 - _HEIGHT_SIGMAS / np.maximum(sigmas, _HEIGHT_SIGMAS)
    return roots - weakening[:, None, None] * vertical[:, :, None] * up[:, None]


def measured(group: Group, noise: NoiseSettings, edges: Edges) -> tuple[FloatArray, FloatArray]:
    """Each edge's motion, and the upper triangular root of its information."""
    if group.planar:
        information = planar_information(edges)
    else:
        information = edges["information"].copy()
        rows = np.flatnonzero(is_planar(edges))[:, None]
        information[rows, OFF_PLANE, OFF_PLANE] = 1 / noise.default_variances[OFF_PLANE]
    return group.from_rows(edges["pose"]), transposed(np.linalg.cholesky(information))


def turned_round(
    group: Group, i_T_j: FloatArray, root: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The same measurements from j to i. An adjoint is block triangular, so the rows stay apart."""
    j_T_i = group.inverse(i_T_j)
    return j_T_i, triangular(root @ group.adjoint(j_T_i))


def triangular(roots: FloatArray) -> FloatArray:
    """Upper triangular roots of the same information, by modified Gram-Schmidt.

    NumPy's QR takes a stack of matrices only from release 1.22 on.
    """
    columns = transposed(roots).copy()
    upper = np.zeros_like(roots)
    for k in range(roots.shape[1]):
        unit = columns[:, k] / np.linalg.norm(columns[:, k], axis=1, keepdims=True)
        upper[:, k, k:] = apply(columns[:, k:], unit)
        columns[:, k:] -= upper[:, k, k:, None] * unit[:, None]
    return upper
