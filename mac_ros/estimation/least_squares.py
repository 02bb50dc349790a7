"""A pose graph as a least-squares problem: residuals, Jacobians, and what fixes its frame."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.estimation.normal_equations import NormalEquations
from mac_ros.geometry.groups import SE2, SE3, Group, apply
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.edges import Edges, is_planar
from mac_ros.graph.factors import Factors
from mac_ros.graph.skeleton import Skeleton
from mac_ros.spectral.components import Components

# Positions may leave a component's heading or height open. These precisions hold it meanwhile.
_WEAK_HOLD = np.repeat([1e-4, 0.1], 3)
_FIRM_HOLD = 1e8  # for what no measurement pulls at, so it changes only the covariance


class Linearised(NamedTuple):
    """Poses move by X Exp(δ), and the whitened residuals by at_i δ_i + at_j δ_j."""

    residual: FloatArray
    at_i: FloatArray
    at_j: FloatArray

    def weighted(self, weights: FloatArray) -> "Linearised":
        root = np.sqrt(weights)[:, None]
        residual, at_i, at_j = self
        return Linearised(residual * root, at_i * root[..., None], at_j * root[..., None])


def linearised(group: Group, factors: Factors, poses: FloatArray) -> Linearised:
    """Residuals that count are far below a radian, so Log's own Jacobian is left out."""
    world_T_i, world_T_j = poses[factors.i], poses[factors.j]
    earth = factors.i < 0
    if earth.any():
        world_T_i[earth] = group.identity
        factors = factors.aimed(group, world_T_j)
    j_T_i = group.inverse(world_T_j) @ world_T_i
    residual = -apply(factors.root, group.log(j_T_i @ factors.i_T_j))
    return Linearised(residual, -factors.root @ group.adjoint(j_T_i), factors.root)


def squared(residuals: FloatArray) -> FloatArray:
    """Each factor's χ²."""
    return np.einsum("ni,ni->n", residuals, residuals)


class Gauge:
    """What fixes each component's frame: its absolute measurements, or else its first pose.

    With tilts alone, they say which way is up, and the first pose gives the origin and the heading.
    """

    def __init__(self, keys: np.ndarray, i: IndexArray, j: IndexArray, tilt: BoolArray) -> None:
        count = len(keys)
        relative = i >= 0
        components = Components(count, i[relative], j[relative])
        self.labels = components.labels
        order = keys.argsort() if components.count > 1 else keys.argsort()[:1]
        self.anchors = order[np.unique(self.labels[order], return_index=True)[1]]  # by label
        self.located: BoolArray = np.zeros(len(self.anchors), bool)  # on the earth
        self.located[self.labels[j[~relative & ~tilt]]] = True
        self.level: BoolArray = np.zeros(len(self.anchors), bool)  # it has a tilt
        self.level[self.labels[j[tilt]]] = True
        self.held = self.anchors[~(self.located | self.level)]
        self.damped = self.anchors[self.located | self.level]
        self.count = int(np.count_nonzero(~self.located)) + bool(self.located.any())  # of frames
        self._number = np.append(np.arange(count), -1)
        self._number[self.held] = -1

    def free(self, nodes: IndexArray) -> IndexArray:
        """With −1 for those that are held."""
        return self._number[nodes]

    def damping(self, group: Group, poses: FloatArray | None = None) -> FloatArray:
        """Where there are tilts it needs the poses: the axis that is nearest to up is held."""
        damping = np.zeros((len(self.labels), group.dof))
        damping[self.anchors[self.located]] = _WEAK_HOLD[group.axes]
        for anchor in self.anchors[self.level & ~self.located]:
            assert poses is not None
            heading = -1 if group.planar else 3 + np.abs(poses[anchor, 2, :3]).argmax()
            damping[anchor, : group.space] = damping[anchor, heading] = _FIRM_HOLD
        return damping

    def frames(self) -> IndexArray:
        """For each node and then the earth, a label that those with a known relative pose share."""
        return np.append(np.where(self.located[self.labels], -1, self.labels), -1)

    def anchored(self, group: Group, poses: FloatArray) -> FloatArray:
        """With each component that is not on the earth moved so that it starts at the origin."""
        firsts = group.normalised(poses[self.anchors])
        if self.level.any():
            level = firsts[self.level]
            heading = np.arctan2(level[:, 1, 0], level[:, 0, 0])
            firsts[self.level] = group.yawed(group.translation(level[:, :-1, -1]), heading)
        origins = group.inverse(firsts)
        origins[self.located] = group.identity
        if np.abs(origins - group.identity).max(initial=0) == 0:
            return poses
        return origins[self.labels] @ poses


class LeastSquares:
    """Factors between nodes that are numbered from 0, and have these `keys`."""

    def __init__(self, group: Group, keys: np.ndarray, factors: Factors) -> None:
        self.group = group
        self.keys = keys
        self.factors = factors
        self.gauge = Gauge(keys, factors.i, factors.j, factors.tilt)

    @classmethod
    def of(cls, edges: Edges) -> "LeastSquares":
        """Over every pose, in the order of the keys."""
        absolute = is_absolute(edges)
        keys = np.unique(np.concatenate([edges["source"][~absolute], edges["target"]]))
        i = np.where(absolute, -1, keys.searchsorted(edges["source"]))
        j = keys.searchsorted(edges["target"])
        group = SE2 if (is_planar(edges) | absolute).all() else SE3
        return cls(group, keys, Factors.of(group, NoiseSettings(), edges, i, j))

    @classmethod
    def on(cls, skeleton: Skeleton, factors: Factors) -> "LeastSquares":
        """From factors between rows that are all nodes of this skeleton."""
        odometry = skeleton.odometry
        i, j = skeleton.nodes_of(factors.i), skeleton.nodes_of(factors.j)
        return cls(odometry.group, odometry.keys[skeleton.rows], factors._replace(i=i, j=j))

    @cached_property
    def equations(self) -> NormalEquations:
        free = self.gauge.free
        return NormalEquations(len(self.keys), free(self.factors.i), free(self.factors.j))

    def chi2(self, poses: FloatArray) -> FloatArray:
        return squared(linearised(self.group, self.factors, poses).residual)

    def factored(self, linear: Linearised, poses: FloatArray | None = None) -> NormalEquations:
        self.equations.factor(linear.at_i, linear.at_j, self.gauge.damping(self.group, poses))
        return self.equations
