"""The least-squares solution under one hypothesis, with all that tests and comparisons need.

With whitened Jacobian J, the residuals of a fit are M r, where M = I − J (JᵀJ)⁻¹ Jᵀ. Freeing some
edges lowers χ² by gᵀ C⁻¹ g, with g the force that they bear and C its covariance (Baarda 1968).
Noise sent through the same factorisation estimates every such C at once.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.guess import aligned
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.least_squares import LeastSquares, linearised, squared
from mac_ros.estimation.noise import ABSOLUTE, FIRST_ROBOT
from mac_ros.estimation.normal_equations import sums
from mac_ros.geometry.groups import apply, solve, transposed
from mac_ros.graph.skeleton import Skeleton
from mac_ros.outliers.posterior import Posterior
from mac_ros.outliers.sample import Sample

# A bias of 1 a radian would explain every turn away, and with it all the noise of turning.
LARGEST_BIAS = 0.3  # radians a metre, or a radian
_MESH = 48  # nodes spread along the odometry
_LINEAR = 0.03  # radians of turn, up to which first order serves
_OVERHEAD = 3000  # of a step, in the units of `work`
_DRAWS = 32  # beyond the degrees of freedom; a variance from so many is good to a quarter


class Slip(NamedTuple):
    """Consecutive poses, between two of which the odometry is wrong."""

    rows: IndexArray
    variances: tuple[float, float]  # of the error, in m² and rad², shared out over the steps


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
        odometry, self._reckoning = start.reckoning.odometry, start.reckoning
        self.group, self.inliers, self._bias_sigmas = odometry.group, inliers, bias_sigmas
        skeleton = Skeleton(odometry, *inliers.stated[:2], *(slip.rows for slip in slips))
        skeleton = skeleton.meshed(_MESH) if meshed else skeleton
        self.skeleton, self.nodes = skeleton, start.at(skeleton.rows)
        self.chains = np.flatnonzero(skeleton.chained)
        self._ends = skeleton.chain_ends()
        self._robots = self._reckoning.noise.of_rows(odometry, self._ends[1])  # of the chains
        self._slack = np.zeros((len(self.chains), self.group.dof, self.group.dof))
        for slip in slips:
            each = np.repeat(slip.variances, 3)[self.group.axes] / (len(slip.rows) - 1)
            self._slack[np.isin(self._ends[1], slip.rows[1:])] += np.diag(each)
        self.bias = self._reckoning.noise.bias.copy()
        self.work = 0  # about a microsecond for each
        self._pose_problem()

    def descend(self, steps: int, kernel: Kernel | None = None) -> "Solution":
        """Gauss-Newton, until a step turns no node further than first order bears."""
        group, sigmas = self.group, self._bias_sigmas[FIRST_ROBOT:].ravel()
        self.converged = False
        for _ in range(steps):
            self.work += len(self.problem.factors.i) * group.dof**2 + _OVERHEAD
            unapplied = (self.bias - self._reckoning.noise.bias)[FIRST_ROBOT:].ravel()
            if self._bends(unapplied):
                self._reckoning = self._reckoning.under(
                    self._reckoning.noise._replace(bias=self.bias)
                )
                self._pose_problem()
                unapplied *= 0
            linear = linearised(group, self.problem.factors, self.nodes)
            by_bias = np.zeros((*linear.residual.shape, len(sigmas)))
            by_bias[: len(self.chains)] = linear.at_j[: len(self.chains)] @ self._drift
            linear.residual[:] += by_bias @ unapplied
            if kernel:
                robust = np.arange(len(by_bias)) >= len(self.chains)
                weights = kernel.weights(squared(linear.residual), robust)
                linear, by_bias = linear.weighted(weights), by_bias * weights[:, None, None] ** 0.5
            equations = self.problem.factored(linear)
            # The bias is eliminated by a Schur complement, so the matrix stays a graph's.
            values = np.concatenate([by_bias, linear.residual[..., None]], axis=2)
            solved = equations.solve(equations.pulled(values))
            left = values - equations.moved(solved)
            self._moves = solved[..., :-1].reshape(-1, len(sigmas))
            self._unexplained = left[..., :-1].reshape(-1, len(sigmas))
            self._bias_information = self._unexplained.T @ self._unexplained + np.diag(sigmas**-2)
            offset = (self.bias[FIRST_ROBOT:].ravel() / sigmas)[:, None]
            step, left = solved[..., -1:], left[..., -1:]
            residual = self._with_bias(step, left, offset)[2]
            offset += self._shrinking(residual[..., 0]) * sigmas[:, None]
            step, bias_step, residual = self._with_bias(step, left, offset)
            self.nodes, self.residual = self.nodes @ group.exp(-step[..., 0]), residual[..., 0]
            self.bias = self.bias - self._by_sensor(bias_step)[..., 0]
            if np.abs(self.bias).max() > LARGEST_BIAS:
                self.bias = self.bias.clip(-LARGEST_BIAS, LARGEST_BIAS)
                break
            if group.angle(step[..., 0]).max() < _LINEAR and not self._bends(bias_step[:, 0]):
                self.converged = True
                break
        self.nodes = group.normalised(self.nodes)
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
        draws, bias_draws, _ = self._draws
        return Posterior(
            self.estimate, draws, self._by_sensor(bias_draws), self.problem.gauge.frames()
        )

    def bias_information(self) -> Iterator[tuple[FloatArray, FloatArray]]:
        """For each robot, without its prior: the information Λ about its bias, and Λ times that."""
        covariance = np.linalg.inv(self._bias_information)
        for robot, sigmas in enumerate(self._bias_sigmas[FIRST_ROBOT:]):
            own = slice(2 * robot, 2 * robot + 2)
            information = np.linalg.inv(covariance[own, own])
            yield information - np.diag(sigmas**-2), information @ self.bias[FIRST_ROBOT + robot]

    def log_likelihood(self) -> float:
        """Of the odometry and the inliers, with poses and bias integrated out (Laplace)."""
        factors, sigmas = self.problem.factors, self._bias_sigmas[FIRST_ROBOT:]
        residual = self.residual
        if not self.converged:
            residual = linearised(self.group, factors, self.nodes).residual
        chi2 = (residual**2).sum() + ((self.bias[FIRST_ROBOT:] / sigmas) ** 2).sum()
        redundancy = len(factors.i) - len(self.nodes) + len(self.problem.gauge.held)
        chi2 += 2 * self._shrinking(residual)[:, 0] @ self.bias[FIRST_ROBOT:].ravel()
        volume = self.problem.equations.log_determinant() + 2 * np.log(sigmas).sum()
        volume += np.linalg.slogdet(self._bias_information)[1]
        volume += self.group.dof * redundancy * np.log(2 * np.pi)
        return float(np.linalg.slogdet(factors.root)[1].sum() - (chi2 + volume) / 2)

    def run_chi2(self, members: IndexArray, runs: IndexArray, tolerance: FloatArray) -> FloatArray:
        """By how much χ² would fall if each run of factors could shift as one body.

        `runs` numbers the run of each of the `members`, from 0. A factor alone is a run too.
        """
        group, factors = self.group, self.problem.factors.take(members)
        leader = factors.j[np.unique(runs, return_index=True)[1]][runs]
        carry = group.adjoint(group.inverse(self.nodes[factors.j]) @ self.nodes[leader])
        root = factors.aimed(group, self.nodes[factors.j]).root
        both = np.concatenate([self.residual[members, :, None], self._draws[2][members]], axis=2)
        total = sums(runs, transposed(root @ carry) @ both, int(runs.max()) + 1)
        force, drawn = total[..., 0], total[..., 1:]
        spread = drawn @ transposed(drawn) / (_DRAWS - 1)  # whose inverse is then unbiased
        slack = spread * tolerance
        spread += slack @ transposed(slack)
        own = sums(runs, ((root @ carry) ** 2).sum(axis=1)[..., None], len(total))[..., 0]
        np.einsum("nii->ni", spread)[:] += 1e-9 * own  # where nothing else holds its poses
        return np.einsum("ni,ni->n", force, np.linalg.solve(spread, force[..., None])[..., 0])

    @cached_property
    def leave_one_out(self) -> FloatArray:
        """Each inlier's χ² against all the others."""
        if not len(members := np.arange(len(self.chains), len(self.residual))):
            return np.zeros(0)
        return self.run_chi2(members, members - members[0], np.zeros(self.group.dof))

    def misclosures(self, members: IndexArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Exactly, for a few factors: each one's error by all others, its covariance and χ²."""
        dof, count = self.group.dof, len(members)
        units = np.zeros((len(self.residual), dof, count, dof))
        units[members, :, np.arange(count)] = np.eye(dof)
        left = self._fit(units.reshape(-1, dof, count * dof))[2].reshape(units.shape)
        spread = np.linalg.inv(left[members, :, np.arange(count)] + 1e-12 * np.eye(dof))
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
        parts = np.array([np.diag(~rotation), np.diag(rotation), np.diag(rotation & False)], float)
        shares = np.concatenate(
            [self._shares, np.tile(parts, (len(self.inliers.sensors), 1, 1, 1))]
        )
        shares[sensors == ABSOLUTE, 1] = 0  # a position has no rotation to learn from
        drawn, count = self._draws[2], len(self.bias)
        redundancy = np.einsum("nkij,nij->nk", shares, drawn @ transposed(drawn)) / drawn.shape[2]
        columns: FloatArray = np.zeros((len(sensors), group.dof, count, 3))
        columns[np.arange(len(sensors)), :, sensors] = transposed(
            apply(shares, self.residual[:, None])
        )
        columns = columns.reshape(len(sensors), group.dof, 3 * count)
        flat, left = columns.reshape(-1, 3 * count), self._fit(columns)[2].reshape(-1, 3 * count)
        redundancy = sums(sensors, redundancy[..., None], count).ravel()
        return self.residual.ravel() @ flat, redundancy, flat.T @ left

    def _bends(self, bias: FloatArray) -> bool:
        """Whether so much bias turns a chain beyond first order, and beyond its own noise."""
        turn = np.abs(self._drift[:, -1] @ bias)
        if turn.max(initial=0) < _LINEAR:
            return False
        sigma = np.linalg.norm(np.linalg.inv(self.problem.factors.root[: len(turn)])[:, -1], axis=1)
        return bool((turn > np.maximum(_LINEAR, sigma / 2)).any())

    def _shrinking(self, residual: FloatArray) -> FloatArray:
        """For each bias, the gain in log likelihood that comes merely from its shrinking the noise.

        Scaling the measured turns scales their noise too, which least squares would reward.
        """
        group, chains = self.group, residual[: len(self.chains)]
        turning = np.einsum("ni,nkij,nj->n", chains, self._shares[:, 1:], chains)
        robots = self._robots - FIRST_ROBOT
        gain = np.zeros_like(self.bias[FIRST_ROBOT:])
        gain[:, 1] = np.bincount(robots, turning, len(gain))
        if not group.planar:  # only the share that is in the heading
            root = self.problem.factors.root[: len(chains)]
            work = np.abs(solve(root, chains) * apply(transposed(root), chains)).sum(axis=0)
            gain *= work[-1] / (work[group.space :].sum() + 1e-300)
        return gain.reshape(-1, 1)

    def _pose_problem(self) -> None:
        reckoning, skeleton = self._reckoning, self.skeleton
        chains, self._shares = reckoning.chains(*self._ends, self._slack)
        self.problem = LeastSquares.on(
            skeleton, chains.joined(self.inliers.factors(reckoning.noise))
        )
        units = self._by_sensor(np.eye(self.bias[FIRST_ROBOT:].size))
        self._drift = reckoning.drift(*self._ends, self._ends[1]) @ units[self._robots]

    def _fit(
        self, values: FloatArray, offset: FloatArray | float = 0.0, pull: FloatArray | float = 0.0
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The motions and biases that fit (factors, dof, k) values best, and what they leave."""
        equations = self.problem.equations
        x = equations.solve(equations.pulled(values) + pull)
        return self._with_bias(x, values - equations.moved(x), offset)

    def _with_bias(
        self, x: FloatArray, left: FloatArray, offset: FloatArray | float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """From a fit of the motions alone. `offset` is the residual of the bias's prior."""
        force = self._unexplained.T @ left.reshape(-1, left.shape[2])
        force += offset / self._bias_sigmas[FIRST_ROBOT:].reshape(-1, 1)
        bias = np.linalg.solve(self._bias_information, force)
        moved, explained = self._moves @ bias, self._unexplained @ bias
        return x - moved.reshape(x.shape), bias, left - explained.reshape(left.shape)

    @cached_property
    def _draws(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Of the nodes' errors, the biases' errors and the residuals."""
        dof, gauge = self.group.dof, self.problem.gauge
        sizes = np.cumsum([self.bias[FIRST_ROBOT:].size, self.residual.size, len(self.nodes) * dof])
        noise = _noise(1 << int(sizes[-1]).bit_length(), _DRAWS + dof)
        offset, values, hold, _ = np.split(noise, sizes)
        shape = -1, dof, noise.shape[1]
        pull: FloatArray | float = 0.0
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
