"""An estimate with its uncertainty, and the test of a constraint against it.

Uncertainty is carried as draws: simulated errors of all the nodes, each of which comes from one
draw of noise on every edge. Between nodes, odometry adds a Brownian bridge in closed form.
"""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.estimation.estimate import Bridges, Estimate
from mac_ros.geometry.groups import apply, diagonals, sandwich, squared_sigmas, transposed
from mac_ros.graph.factors import Factors
from mac_ros.graph.skeleton import Skeleton

_EARTH = -1  # as a row, as a node and as a frame
_UNPLACED = -2  # the frame of a segment that came after the solve


class Innovations(NamedTuple):
    """How far each constraint is from the estimate. Covariances are whitened by its own noise."""

    error: FloatArray  # Log(measured⁻¹ · estimated)
    chi2: FloatArray  # its squared Mahalanobis distance; 0 where nothing is predicted
    prediction: FloatArray  # the covariance of what the estimate predicts
    covariance: FloatArray  # and that of the error
    apart: BoolArray  # nothing relates its two poses yet, so nothing is predicted

    @property
    def leverage(self) -> FloatArray:
        """The variance of the prediction over the constraint's own."""
        return diagonals(self.prediction).mean(axis=1)


class Posterior(NamedTuple):
    estimate: Estimate
    draws: FloatArray  # (nodes, dof, draws), each in its node's frame
    bias_draws: FloatArray  # (sensors, 2, draws)
    frames: IndexArray  # as Gauge.frames gives them

    def test(self, factors: Factors, tolerance: FloatArray, enough: float = 0.0) -> Innovations:
        """`tolerance` is a standard deviation for each axis that every constraint is allowed.

        Where χ² is below `enough` even without the nodes' uncertainty, that is left out.
        """
        factors, a, b, carry = self._ends(factors)
        group, root = self.estimate.skeleton.odometry.group, factors.root
        error = group.log(group.inverse(a.world_T_pose @ factors.i_T_j) @ b.world_T_pose)
        whitened = apply(root, error)
        slack = root * tolerance
        own = np.eye(group.dof) + slack @ transposed(slack).copy()
        prediction = sandwich(root, _odometry_between(a, b, carry))
        chi2 = squared_sigmas(whitened, prediction + own) if enough else np.zeros(len(root))

        high = np.flatnonzero(chi2 >= enough)
        if len(high):
            at_a, at_b = self._draws(factors.i[high], factors.j[high], a.take(high), b.take(high))
            drawn = root[high] @ (at_b - carry[high] @ at_a)
            prediction[high] += drawn @ transposed(drawn).copy() / drawn.shape[2]
            chi2[high] = squared_sigmas(whitened[high], prediction[high] + own[high])

        frame_i, frame_j = self._frames_of(factors)
        apart = (frame_i != frame_j) | (frame_j == _UNPLACED)
        chi2 = np.where(apart, 0.0, np.abs(chi2))
        return Innovations(error, chi2, prediction, prediction + own, apart)

    def in_tail(self, rows: IndexArray) -> BoolArray:
        skeleton = self.estimate.skeleton
        node = skeleton.node_before(rows)
        return ~skeleton.chained[node] & (skeleton.rows[node] != rows)

    def updated(self, factor: Factors, innovation: Innovations, seed: int) -> "Posterior":
        """With one constraint taken in by a Kalman update that moves its pose j alone.

        That needs no solve. The result is not the best estimate, but its draws are true to it.
        """
        factor, a, b, carry = self._ends(factor)
        group = self.estimate.skeleton.odometry.group
        rng = np.random.default_rng(seed)
        noise_a, noise_b, noise_of_factor = rng.standard_normal((3, *self.draws.shape[1:]))

        # Both poses become nodes, so the odometry that leads to them has to be drawn too.
        at_a, at_b = self._draws(factor.i, factor.j, a, b)
        odometry_to_a = _square_root(a.given_ends(a.reach)) @ noise_a
        at_a += odometry_to_a
        if a.node[0] == b.node[0]:
            at_b += _square_root(b.given_ends(b.reach - a.reach)) @ noise_b + carry @ odometry_to_a
        else:
            at_b += _square_root(b.given_ends(b.reach)) @ noise_b

        prediction = innovation.prediction
        whitened_gain = prediction @ np.linalg.inv(prediction + np.eye(group.dof))
        gain = np.linalg.solve(factor.root, whitened_gain)
        at_b -= gain @ (factor.root @ (at_b - carry @ at_a) + noise_of_factor)
        world_T_b = b.world_T_pose @ group.exp(-apply(gain @ factor.root, innovation.error))

        result = self._with_nodes(factor.i, factor.j)
        for row, pose, drawn in ((factor.i, a.world_T_pose, at_a), (factor.j, world_T_b, at_b)):
            if row != _EARTH:
                node = result.estimate.skeleton.node_before(row)
                result.estimate.nodes[node] = pose
                result.draws[node] = drawn
        return result

    def can_join(self, factors: Factors) -> BoolArray:
        """Which closures lead from a pose that is placed to a segment that came after the solve."""
        frame_i, frame_j = self._frames_of(factors)
        return (factors.i != _EARTH) & (frame_i != _UNPLACED) & (frame_j == _UNPLACED)

    def joined(self, factor: Factors, seed: int) -> "Posterior":
        """With that segment where one such closure puts it, so that a session needs no solve."""
        group = self.estimate.skeleton.odometry.group
        result = self._with_nodes()
        factor, a, b, _ = result._ends(factor)
        start_T_j = b.world_T_pose
        start_T_i = start_T_j @ group.inverse(factor.i_T_j)

        # The segment's start is reached by odometry to i, the closure, and odometry back from j.
        to_i = group.carry(start_T_i, a.given_ends(a.reach))
        closure = group.carry(start_T_j, np.linalg.inv(transposed(factor.root) @ factor.root))
        noise = np.random.default_rng(seed).standard_normal(self.draws.shape[1:])
        on_the_way = np.linalg.cholesky(to_i + closure + b.reach) @ noise
        at_a, _ = result._draws(factor.i, factor.j, a, b)

        result.draws[b.node] = group.adjoint(start_T_i) @ at_a + on_the_way
        result.estimate.nodes[b.node] = a.world_T_pose @ group.inverse(start_T_i)
        result.frames[b.node] = result._frames_of(factor)[0]
        return result

    def _with_nodes(self, *rows: IndexArray) -> "Posterior":
        """A copy with nodes in these rows, for the caller to fill in, and at each new start."""
        old, reckoning, nodes = self.estimate
        skeleton = Skeleton(old.odometry, old.rows, *rows)
        before = old.node_before(skeleton.rows)
        unplaced = np.flatnonzero(~old.odometry.on_one_segment(old.rows[before], skeleton.rows))
        nodes = nodes[before]
        nodes[unplaced] = old.odometry.group.identity
        frames = self.frames[np.append(before, _EARTH)]
        frames[unplaced] = _UNPLACED
        estimate = Estimate(skeleton, reckoning, nodes)
        return Posterior(estimate, self.draws[before], self.bias_draws, frames)

    def _frames_of(self, factors: Factors) -> IndexArray:
        """(2, n): for poses i and j, the label of the poses that each is related to."""
        skeleton = self.estimate.skeleton
        rows = np.array([factors.i, factors.j])
        node = skeleton.node_before(rows)
        placed = skeleton.odometry.on_one_segment(skeleton.rows[node], rows)
        frames = np.where(placed, self.frames[node], _UNPLACED)
        frames[rows == _EARTH] = _EARTH
        return frames

    def _ends(self, factors: Factors) -> tuple[Factors, Bridges, Bridges, FloatArray]:
        """The factors aimed, their poses, and the adjoints from frame i to frame j."""
        group = self.estimate.skeleton.odometry.group
        count = len(factors.i)
        both = self.estimate.bridges(np.concatenate([np.maximum(factors.i, 0), factors.j]))
        a, b = both.take(slice(count)), both.take(slice(count, None))
        earth = factors.i == _EARTH
        if earth.any():
            a.node[earth] = _EARTH
            a.world_T_pose[earth] = group.identity
            a.reach[earth] = 0
            factors = factors.aimed(group, b.world_T_pose)
        return factors, a, b, group.adjoint(group.inverse(b.world_T_pose) @ a.world_T_pose)

    def _draws(
        self, i: IndexArray, j: IndexArray, a: Bridges, b: Bridges
    ) -> tuple[FloatArray, FloatArray]:
        """The errors that these poses get from their nodes and the bias, in their own frames."""
        skeleton, reckoning, _ = self.estimate
        rows = np.concatenate([np.maximum(i, 0), j])
        both = a.joined(b)
        by_node, by_onward = self.estimate.jacobians(both)

        # A bias moves a pose by as much as its drift departs from its share of the whole chain's.
        starts = np.tile(skeleton.rows[both.node], 2)
        drift = reckoning.drift(starts, np.concatenate([rows, skeleton.rows[both.onward]]), starts)
        own_drift, chain_drift = drift[: len(rows)], drift[len(rows) :]
        by_bias = both.to_pose @ (both.share @ chain_drift - own_drift)
        sensors = reckoning.noise.of_rows(skeleton.odometry, rows)
        bias = self.bias_draws.take(sensors, 0, mode="clip")  # a robot may be newer than the solve

        sources = np.concatenate([self.draws[both.node], self.draws[both.onward], bias], axis=1)
        draws = np.concatenate([by_node, by_onward, by_bias], axis=2) @ sources
        at_a, at_b = draws[: len(i)], draws[len(i) :]
        at_a[i == _EARTH] = 0
        return at_a, at_b


def _odometry_between(a: Bridges, b: Bridges, carry: FloatArray) -> FloatArray:
    """The covariance of a_T_b if all nodes were exact, in frame b."""
    one_chain = (a.node == b.node)[:, None, None]
    stretch = np.where(one_chain, b.reach - a.reach, b.reach)
    stretch *= np.sign(stretch[:, -1:, -1:])  # it is negative where b comes before a
    from_a = sandwich(carry, a.given_ends(a.reach))
    return b.given_ends(stretch) + np.where(one_chain, 0.0, from_a)


def _square_root(covariance: FloatArray) -> FloatArray:
    """Unlike Cholesky's, it exists for a pose that is a node, whose bridge has no variance."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.abs(variances))[:, None, :]
