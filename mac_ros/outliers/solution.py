"""The least-squares solution under one hypothesis, with all that tests and comparisons need.

With whitened Jacobian J, the residuals of a fit are M r, where M = I − J (JᵀJ)⁻¹ Jᵀ. Freeing some
edges lowers χ² by gᵀ C⁻¹ g, with g the force that they bear and C its covariance (Baarda 1968).
Noise sent through the same factorisation estimates every such C at once.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.gauss_newton import LINEAR, Ending, Move, descend
from mac_ros.estimation.guess import aligned
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.least_squares import LeastSquares, Linearised, linearised, squared
from mac_ros.estimation.noise import ABSOLUTE, FIRST_ROBOT, SUMMARY
from mac_ros.estimation.normal_equations import sums
from mac_ros.geometry.groups import apply, solve, squared_sigmas, transposed
from mac_ros.graph.skeleton import Skeleton
from mac_ros.outliers.posterior import Posterior
from mac_ros.outliers.sample import Sample

# A bias of 1 a radian would explain every turn away, and with it all the noise of turning.
LARGEST_BIAS = 0.3  # radians a metre, or a radian
_MESH = 48  # nodes spread along the odometry; more keep each chain's bend smaller, and cost time
_OVERHEAD = 3000  # of a step, in the units of `work`: what its calls of NumPy take at any size
_DRAWS = 32  # beyond the degrees of freedom; a variance from so many is good to a quarter


class Slip(NamedTuple):
    """Consecutive poses, between two of which the odometry is wrong."""

    rows: IndexArray
    variances: tuple[float, float]  # of the error, in m² and rad², shared out over the steps


class _Fitted(NamedTuple):
    """The fit of k columns of values at once."""

    motions: FloatArray  # (nodes, dof, k)
    bias: FloatArray  # (2 × robots, k)
    left: FloatArray  # (factors, dof, k): what these leave of the values


class Solution:
    """Its factors are the chains, then the inliers. Poses and bias are the unknowns."""

    def __init__(
        self,
        start: Estimate,
        inliers: Sample,
        slips: tuple[Slip, ...],
        bias_sigmas: FloatArray,
        meshed: bool = True,
    ) -> None:
        """Call `descend` next. `bias_sigmas`, (sensors, 2), is the prior of the bias."""
        odometry = start.reckoning.odometry
        self.group = odometry.group
        self.inliers = inliers
        self._reckoning = start.reckoning
        self._bias_sigmas = bias_sigmas[FIRST_ROBOT:]
        self.bias = self._reckoning.noise.bias.copy()
        self.converged = False
        self.work = 0  # about a microsecond for each

        slip_rows = [slip.rows for slip in slips]
        skeleton = Skeleton(odometry, inliers.stated.i, inliers.stated.j, *slip_rows)
        self.skeleton = skeleton.meshed(_MESH) if meshed else skeleton
        self.nodes = start.at(self.skeleton.rows)
        self.chains = np.flatnonzero(self.skeleton.chained)
        self._ends = self.skeleton.chain_ends()
        self._robots = self._reckoning.noise.of_rows(odometry, self._ends[1])  # of the chains
        self._slack = np.zeros((len(self.chains), self.group.dof, self.group.dof))
        for slip in slips:
            per_step = np.repeat(slip.variances, 3)[self.group.axes] / (len(slip.rows) - 1)
            self._slack[np.isin(self._ends[1], slip.rows[1:])] += np.diag(per_step)
        self._pose_problem()

    def descend(self, steps: int, kernel: Kernel | None = None) -> "Solution":
        """It has not `converged` if the steps run out, or the bias runs into its limit."""
        nodes = self.nodes.copy()  # an earlier estimate may have them
        ending = descend(self.group, nodes, partial(self._step_from, kernel=kernel), steps)
        self.converged = ending is Ending.FINISHED and not self._bias_clipped
        self.nodes = self.group.normalised(nodes)
        return self

    def align(self) -> "Solution":
        """Start with each component turned onto its absolute measurements."""
        problem = self.problem
        self.nodes = aligned(self.group, self.nodes, problem.gauge.labels, problem.factors)
        return self

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.skeleton, self._reckoning, self.nodes)

    @property
    def posterior(self) -> Posterior:
        bias_draws = self._by_sensor(self._draws.bias)
        frames = self.problem.gauge.frames()
        return Posterior(self.estimate, self._draws.motions, bias_draws, frames)

    def bias_information(self) -> Iterator[tuple[FloatArray, FloatArray]]:
        """For each robot, without its prior: the information Λ about its bias, and Λ times that."""
        covariance = np.linalg.inv(self._bias_information)
        for robot, sigmas in enumerate(self._bias_sigmas):
            own = slice(2 * robot, 2 * robot + 2)
            information = np.linalg.inv(covariance[own, own])
            yield information - np.diag(sigmas**-2), information @ self.bias[FIRST_ROBOT + robot]

    def log_likelihood(self) -> float:
        """Of the odometry and the inliers, with poses and bias integrated out (Laplace)."""
        factors = self.problem.factors
        bias, sigmas = self.bias[FIRST_ROBOT:], self._bias_sigmas
        residual = self.residual
        if not self.converged:
            residual = linearised(self.group, factors, self.nodes).residual
        chi2 = (residual**2).sum() + ((bias / sigmas) ** 2).sum()
        chi2 += 2 * self._shrinking(residual)[:, 0] @ bias.ravel()
        redundancy = len(factors.i) - len(self.nodes) + len(self.problem.gauge.held)
        volume = self.problem.equations.log_determinant() + 2 * np.log(sigmas).sum()
        volume += np.linalg.slogdet(self._bias_information)[1]
        volume += self.group.dof * redundancy * np.log(2 * np.pi)
        return float(np.linalg.slogdet(factors.root)[1].sum() - (chi2 + volume) / 2)

    def run_chi2(self, members: IndexArray, runs: IndexArray, tolerance: FloatArray) -> FloatArray:
        """By how much χ² would fall if each run of factors could shift as one body.

        `runs` numbers the run of each of the `members`, from 0. A factor alone is a run too.
        """
        group = self.group
        factors = self.problem.factors.take(members)
        world_T_j = self.nodes[factors.j]
        _, leaders = np.unique(runs, return_index=True)
        carry = group.adjoint(group.inverse(world_T_j) @ world_T_j[leaders[runs]])
        by_shift = factors.aimed(group, world_T_j).root @ carry

        # The force that each run bears, and beside it the draws of that force.
        residuals = self.residual[members, :, None], self._draws.left[members]
        forces = sums(runs, transposed(by_shift) @ np.concatenate(residuals, axis=2), len(leaders))
        force, drawn = forces[..., 0], forces[..., 1:]
        spread = drawn @ transposed(drawn) / (_DRAWS - 1)  # whose inverse is then unbiased
        slack = spread * tolerance
        spread += slack @ transposed(slack)
        stiffness = sums(runs, (by_shift**2).sum(axis=1)[..., None], len(leaders))[..., 0]
        np.einsum("nii->ni", spread)[:] += 1e-9 * stiffness  # where nothing else holds its poses
        return squared_sigmas(force, spread)

    @cached_property
    def leave_one_out(self) -> FloatArray:
        """Each inlier's χ² against all the others."""
        members = np.arange(len(self.chains), len(self.residual))
        if not len(members):
            return np.zeros(0)
        return self.run_chi2(members, np.arange(len(members)), np.zeros(self.group.dof))

    def misclosures(self, members: IndexArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Exactly, for a few factors: each one's error by all others, its covariance and χ²."""
        dof, count = self.group.dof, len(members)
        units = np.zeros((len(self.residual), dof, count, dof))
        units[members, :, np.arange(count)] = np.eye(dof)
        left = self._fit(units.reshape(-1, dof, count * dof)).left.reshape(units.shape)
        redundancy = left[members, :, np.arange(count)]  # their diagonal blocks of M
        spread = np.linalg.inv(redundancy + 1e-12 * np.eye(dof))  # it is zero for a bridge
        error = apply(spread, self.residual[members])
        sigma = np.linalg.inv(self.problem.factors.root[members])
        chi2 = np.einsum("ni,ni->n", error, self.residual[members])
        return apply(sigma, error), sigma @ spread @ transposed(sigma), chi2

    def variance_components(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For each variance factor of each sensor: its χ², and its redundancy (REML).

        Also gives twice the average information about the logarithms of all these variances.
        """
        group = self.group
        sensors = np.concatenate([self._robots, self.inliers.sensors])
        rotation = np.arange(group.dof) >= group.space
        in_turns = np.zeros((group.dof, group.dof))  # only odometry has that factor
        parts = np.array([np.diag(~rotation), np.diag(rotation), in_turns])
        shares = np.concatenate(
            [self._shares, np.tile(parts, (len(self.inliers.sensors), 1, 1, 1))]
        )
        shares[sensors == ABSOLUTE, 1] = 0  # a position has no rotation to learn from
        shares[sensors == SUMMARY] = 0
        sensors = sensors.clip(0)  # without a share, it does not matter whose they are
        drawn, count = self._draws.left, len(self.bias)
        redundancy = np.einsum("nkij,nij->nk", shares, drawn @ transposed(drawn)) / drawn.shape[2]
        redundancy = sums(sensors, redundancy[..., None], count).ravel()

        # A column for each variance factor, with the part of the residuals that is due to it.
        due = transposed(apply(shares, self.residual[:, None]))
        by_sensor = np.zeros((len(sensors), group.dof, count, 3))
        by_sensor[np.arange(len(sensors)), :, sensors] = due
        columns = by_sensor.reshape(-1, 3 * count)
        left = self._fit(by_sensor.reshape(len(sensors), group.dof, 3 * count)).left
        return self.residual.ravel() @ columns, redundancy, columns.T @ left.reshape(columns.shape)

    def _step_from(self, nodes: FloatArray, kernel: Kernel | None) -> Move:
        """It moves the bias itself. A Schur complement eliminates that from the graph's matrix."""
        self.work += len(self.problem.factors.i) * self.group.dof**2 + _OVERHEAD
        sigmas = self._bias_sigmas.reshape(-1, 1)
        linear, by_bias = self._linearised(nodes, kernel)
        values = np.concatenate([by_bias, linear.residual[..., None]], axis=2)
        motions, left = self.problem.factored(linear).fit(values)
        self._moves = motions[..., :-1].reshape(-1, len(sigmas))  # of the nodes, for a unit of bias
        self._unexplained = left[..., :-1].reshape(-1, len(sigmas))  # and what those leave of it
        prior = np.diag(sigmas[:, 0] ** -2)
        self._bias_information = self._unexplained.T @ self._unexplained + prior

        motions, left = motions[..., -1:], left[..., -1:]
        offset = self.bias[FIRST_ROBOT:].reshape(-1, 1) / sigmas
        offset += self._shrinking(self._with_bias(motions, left, offset).left[..., 0]) * sigmas
        excess = self._with_bias(motions, left, offset)
        self.residual = excess.left[..., 0]
        bias = self.bias - self._by_sensor(excess.bias)[..., 0]
        self._bias_clipped = bool(np.abs(bias).max() > LARGEST_BIAS)
        self.bias = bias.clip(-LARGEST_BIAS, LARGEST_BIAS)
        settled = not self._bends(excess.bias[:, 0])
        return Move(-excess.motions[..., 0], settled, last=self._bias_clipped)

    def _linearised(
        self, nodes: FloatArray, kernel: Kernel | None
    ) -> tuple[Linearised, FloatArray]:
        """Also gives the Jacobian of the residuals by the bias.

        The odometry is reckoned again only once the bias has moved beyond first order.
        """
        noise = self._reckoning.noise
        unapplied = (self.bias - noise.bias)[FIRST_ROBOT:].ravel()
        if self._bends(unapplied):
            self._reckoning = self._reckoning.under(noise._replace(bias=self.bias))
            self._pose_problem()
            unapplied[:] = 0
        linear = linearised(self.group, self.problem.factors, nodes)
        by_bias = np.zeros((*linear.residual.shape, len(unapplied)))
        by_bias[: len(self.chains)] = linear.at_j[: len(self.chains)] @ self._drift
        linear.residual[:] += by_bias @ unapplied
        if not kernel:
            return linear, by_bias
        robust = np.arange(len(by_bias)) >= len(self.chains)  # so no bias is ever weighted
        return linear.weighted(kernel.weights(squared(linear.residual), robust)), by_bias

    def _bends(self, bias: FloatArray) -> bool:
        """Whether so much bias turns a chain beyond first order, and beyond its own noise."""
        turn = np.abs(self._drift[:, -1] @ bias)
        if turn.max(initial=0) < LINEAR:
            return False
        sigma = np.linalg.norm(np.linalg.inv(self.problem.factors.root[: len(turn)])[:, -1], axis=1)
        return bool((turn > np.maximum(LINEAR, sigma / 2)).any())

    def _shrinking(self, residual: FloatArray) -> FloatArray:
        """For each bias, the gain in log likelihood that comes merely from its shrinking the noise.

        Scaling the measured turns scales their noise too, which least squares would reward.
        """
        group = self.group
        chains = residual[: len(self.chains)]
        turning = np.einsum("ni,nkij,nj->n", chains, self._shares[:, 1:], chains)
        robots = self._robots - FIRST_ROBOT
        gain = np.zeros_like(self.bias[FIRST_ROBOT:])
        gain[:, 1] = np.bincount(robots, turning, len(gain))
        if not group.planar:  # only the share that is in the heading
            root = self.problem.factors.root[: len(chains)]
            by_axis = np.abs(solve(root, chains) * apply(transposed(root), chains)).sum(axis=0)
            gain *= by_axis[-1] / (by_axis[group.space :].sum() + 1e-300)
        return gain.reshape(-1, 1)

    def _pose_problem(self) -> None:
        reckoning = self._reckoning
        starts, ends = self._ends
        chains, self._shares = reckoning.chains(starts, ends, self._slack)
        factors = chains.joined(self.inliers.factors(reckoning.noise))
        self.problem = LeastSquares.on(self.skeleton, factors)
        units = self._by_sensor(np.eye(self._bias_sigmas.size))
        self._drift = reckoning.drift(starts, ends, frame=ends) @ units[self._robots]

    def _fit(
        self, values: FloatArray, offset: FloatArray | float = 0.0, pull: FloatArray | None = None
    ) -> _Fitted:
        """Of (factors, dof, k) values, as the latest step has linearised the problem."""
        motions, left = self.problem.equations.fit(values, pull)
        return self._with_bias(motions, left, offset)

    def _with_bias(
        self, motions: FloatArray, left: FloatArray, offset: FloatArray | float
    ) -> _Fitted:
        """From a fit of the motions alone. `offset` is the residual of the bias's prior."""
        force = self._unexplained.T @ left.reshape(-1, left.shape[2])
        force += offset / self._bias_sigmas.reshape(-1, 1)
        bias = np.linalg.solve(self._bias_information, force)
        moved = (self._moves @ bias).reshape(motions.shape)
        explained = (self._unexplained @ bias).reshape(left.shape)
        return _Fitted(motions - moved, bias, left - explained)

    @cached_property
    def _draws(self) -> _Fitted:
        """From noise on the bias's prior, on every factor, and on the gauge's weak hold."""
        dof, gauge = self.group.dof, self.problem.gauge
        ends = np.cumsum([self._bias_sigmas.size, self.residual.size, len(self.nodes) * dof])
        noise = _noise(1 << int(ends[-1]).bit_length(), _DRAWS + dof)  # few sizes, for the cache
        offset, values, hold, _ = np.split(noise, ends)
        shape = -1, dof, noise.shape[1]
        pull = None
        if gauge.located.any():
            pull = np.sqrt(gauge.damping(self.group))[..., None] * hold.reshape(shape)
        return self._fit(values.reshape(shape), offset, pull)

    def _by_sensor(self, columns: FloatArray) -> FloatArray:
        """From a row for each bias of each robot to (sensors, 2, k)."""
        none = np.zeros((2 * FIRST_ROBOT, columns.shape[1]))
        return np.vstack([none, columns]).reshape(-1, 2, columns.shape[1])


@lru_cache(maxsize=2)
def _noise(rows: int, columns: int) -> FloatArray:
    """Random signs. They are always the same, so a verdict depends on the input alone."""
    return np.where(np.random.default_rng(0).random((rows, columns)) < 0.5, -1.0, 1.0)
