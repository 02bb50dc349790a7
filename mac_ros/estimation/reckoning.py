"""Dead reckoning with running sums, from which any stretch of odometry follows in constant time.

With T the dead-reckoned poses and Σ the steps' covariances, S_k = Σ Ad(T_i) Σ_i Ad(T_i)ᵀ. The
stretch from a to b then measures T_a⁻¹ T_b, and its covariance is S_b − S_a, carried to the frame
that is wanted. S is kept in one part for each variance factor, so the sums hold whatever
those are. A further sum tells how the stretch moves with the bias.
"""

import copy

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.estimation.noise import NoiseModel, bias_features, heading_axes, turning
from mac_ros.geometry.groups import sandwich, transposed
from mac_ros.graph.factors import Factors
from mac_ros.graph.links import with_room
from mac_ros.graph.odometry import Odometry

AT_ONCE = 8192  # rows or factors, to bound the memory that work on all of them takes
_ROUNDING = 1e-14  # share of a sum that its difference from another cannot be trusted below


class Reckoning:
    """With `shape`, an estimate of every pose, its stretches measure what that estimate says."""

    def __init__(
        self, odometry: Odometry, noise: NoiseModel, shape: FloatArray | None = None
    ) -> None:
        self.odometry = odometry
        self._noise = noise
        self._shape = shape
        group = odometry.group
        self._upper = np.triu_indices(group.dof)  # only these entries of S are stored
        stored = len(self._upper[0])
        self._full = np.zeros((group.dof, group.dof), np.intp)  # where each entry is
        self._full[self._upper] = self._full.T[self._upper] = np.arange(stored)
        self._length = 0  # rows that are summed up
        self._pose = np.zeros((0, *group.identity.shape))  # T
        self._spread = np.zeros((0, 3, stored))  # S: of translation, rotation, and turns
        self._drift = np.zeros((0, group.dof, 2))

    @property
    def noise(self) -> NoiseModel:
        self._noise = self._noise.covering(self.odometry)
        return self._noise

    def under(self, noise: NoiseModel) -> "Reckoning":
        """The sums are shared, unless the steps differ by more than their variance factors."""
        noise, old = noise.covering(self.odometry), self.noise
        same_bias = np.array_equal(noise.bias[noise.by_track], old.bias[old.by_track])
        if not same_bias or noise.follows_floor != old.follows_floor:
            return Reckoning(self.odometry, noise)
        self._extend()
        other = copy.copy(self)
        other._noise = noise
        return other

    def frozen(self) -> "Reckoning":
        """A copy to read on any thread, while the odometry goes on changing."""
        other = self.under(self.noise)
        other.odometry = self.odometry.frozen()
        return other

    def poses(self, rows: IndexArray) -> FloatArray:
        """Each from the start of its segment."""
        self._extend()
        return self._pose[rows]

    def between(self, a: IndexArray, b: IndexArray) -> tuple[FloatArray, FloatArray]:
        """The motions between rows of one segment, and their covariances in frame a.

        Backwards, the covariance is negative.
        """
        group = self.odometry.group
        a_T_start = group.inverse(self.poses(a))
        spread = np.einsum("nk,nke->ne", self._variances(b), self._spread[b] - self._spread[a])
        return a_T_start @ self._pose[b], group.carry(a_T_start, spread[:, self._full])

    def drift(self, a: IndexArray, b: IndexArray, frame: IndexArray) -> FloatArray:
        """(n, dof, 2): how far a unit of each bias moves the stretches' ends, in a row's frame."""
        group = self.odometry.group
        return group.adjoint(group.inverse(self.poses(frame))) @ (self._drift[b] - self._drift[a])

    def chains(
        self, a: IndexArray, b: IndexArray, slack: FloatArray | float = 0.0
    ) -> tuple[Factors, FloatArray]:
        """Stretches as factors, each with the further covariance `slack`.

        Also gives, (n, 3, dof, dof), each variance factor's share of the whitened covariance.
        """
        group = self.odometry.group
        b_T_start = group.inverse(self.poses(b))
        spread = (self._spread[b] - self._spread[a])[:, :, self._full]
        rounding = _ROUNDING * self._spread[b][:, :, self._full.diagonal()]
        np.einsum("nkii->nki", spread)[:] += rounding
        spread *= self._variances(b)[:, :, None, None]
        parts = sandwich(group.adjoint(b_T_start)[:, None], spread)
        root = np.linalg.inv(np.linalg.cholesky(parts.sum(axis=1) + slack))
        a_T_b = group.inverse(b_T_start @ self._pose[a])
        return Factors.relative(a, b, a_T_b, root), sandwich(root[:, None], parts)

    def _variances(self, rows: IndexArray) -> FloatArray:
        noise = self.noise
        return noise.variances[noise.of_rows(self.odometry, rows)]

    def _extend(self) -> None:
        odometry = self.odometry
        first = self._length
        if first == odometry.length:
            return
        self._pose = with_room(self._pose, odometry.length)
        self._spread = with_room(self._spread, odometry.length)
        self._drift = with_room(self._drift, odometry.length)
        self._pose[first : odometry.length] = odometry.group.identity
        for run in odometry.runs_from(first):
            start = odometry.previous[run[0]]
            for offset in range(0, len(run), AT_ONCE):
                self._sum_up(run[offset : offset + AT_ONCE], start)
        self._length = odometry.length

    def _sum_up(self, rows: IndexArray, start: int) -> None:
        odometry, group = self.odometry, self.odometry.group
        before = odometry.previous[rows[0]]
        if self._shape is None:
            pose = group.accumulated(self._pose[before], self.noise.steps(odometry, rows).i_T_j)
        else:
            pose = group.normalised(group.inverse(self._shape[[start]]) @ self._shape[rows])
        carry = group.adjoint(pose)
        sigmas = carry @ np.linalg.inv(self.noise.roots(odometry, rows))
        shifts, turns = sigmas[:, :, : group.space], sigmas[:, :, group.space :]
        row, column = self._upper
        of_rotation = (turns @ transposed(turns))[:, row, column]
        steps = odometry.step[rows]
        spread = np.empty((len(rows), *self._spread.shape[1:]))
        spread[:, 0] = (shifts @ transposed(shifts))[:, row, column]
        spread[:, 2] = of_rotation * turning(steps)[:, None]
        spread[:, 1] = of_rotation - spread[:, 2]
        drift = carry @ heading_axes(group, steps)[..., None] * bias_features(group, steps)[:, None]
        # Summing on from the last row gives the same digits however the rows were batched.
        spread[0] += self._spread[before]
        drift[0] += self._drift[before]
        self._pose[rows] = pose
        self._spread[rows] = spread.cumsum(axis=0)
        self._drift[rows] = drift.cumsum(axis=0)
