"""An estimate with its uncertainty, and the test of a constraint against it.

Uncertainty is carried as draws: simulated errors of all the nodes, each of which comes from one
draw of noise on every edge. Between nodes, odometry adds a Brownian bridge in closed form.
"""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.estimation.estimate import Estimate
from mac_ros.geometry.groups import apply, diagonals, sandwich, squared_sigmas, transposed
from mac_ros.graph.factors import Factors
from mac_ros.graph.skeleton import Skeleton

_UNPLACED = -2  # the frame of a segment that came after the solve; the earth's is −1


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


class _Poses(NamedTuple):
    """Poses, each as seen from the node before it."""

    node: IndexArray
    frame: IndexArray  # the label of the poses that it is related to
    world_T_pose: FloatArray
    to_pose: FloatArray  # the adjoint from the node's frame to the pose's
    reach: FloatArray  # the covariance of the odometry from the node
    stiffness: FloatArray  # the information of the whole chain; zero in a tail

    def take(self, which: IndexArray | slice) -> "_Poses":
        return _Poses._make(column[which] for column in self)

    def bridge(self, reach: FloatArray) -> FloatArray:
        """The covariance of a stretch in the chain, given the chain's ends, in the pose's frame."""
        return sandwich(self.to_pose, reach - sandwich(reach, self.stiffness))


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
        together = (a.node == b.node)[:, None, None]
        between = b.reach - a.reach * together
        between *= np.sign(between[:, -1:, -1:])
        bridges = b.bridge(between) + ~together * sandwich(carry, a.bridge(a.reach))
        prediction, slack = sandwich(root, bridges), root * tolerance
        own = np.eye(group.dof) + slack @ transposed(slack).copy()
        error = group.log(group.inverse(a.world_T_pose @ factors.i_T_j) @ b.world_T_pose)
        whitened, apart = apply(root, error), (a.frame != b.frame) | (b.frame == _UNPLACED)
        chi2 = squared_sigmas(whitened, prediction + own) if enough else np.zeros(len(root))
        if len(more := np.flatnonzero(chi2 >= enough)):
            at_a, at_b = self._draws(factors.i[more], factors.j[more], a.take(more), b.take(more))
            drawn = root[more] @ (at_b - carry[more] @ at_a)
            prediction[more] += drawn @ transposed(drawn).copy() / drawn.shape[2]
            chi2[more] = squared_sigmas(whitened[more], prediction[more] + own[more])
        return Innovations(error, np.abs(chi2) * ~apart, prediction, prediction + own, apart)

    def in_tail(self, rows: IndexArray) -> BoolArray:
        skeleton = self.estimate.skeleton
        node = skeleton.node_before(rows)
        return ~skeleton.chained[node] & (skeleton.rows[node] != rows)

    def updated(self, factor: Factors, found: Innovations, seed: int) -> "Posterior":
        """With one constraint taken in by a Kalman update that moves its pose j alone.

        That needs no solve. The result is not the best estimate, but its draws are true to it.
        """
        factor, a, b, carry = self._ends(factor)
        group = self.estimate.skeleton.odometry.group
        noise = np.random.default_rng(seed).standard_normal((3, *self.draws.shape[1:]))
        together = a.node == b.node
        variances, axes = np.linalg.eigh(
            [a.bridge(a.reach), b.bridge(b.reach - a.reach * together)]
        )
        own = (axes * np.sqrt(np.abs(variances))[..., None, :])[:, 0] @ noise[:2]
        at_a, at_b = self._draws(factor.i, factor.j, a, b)
        at_a, at_b = at_a + own[0], at_b + own[1] + together * carry @ own[0]
        gain = found.prediction @ np.linalg.inv(found.prediction + np.eye(group.dof))
        gain = np.linalg.solve(factor.root, gain)
        at_b -= gain @ (factor.root @ (at_b - carry @ at_a) + noise[2])
        world_T_b = b.world_T_pose @ group.exp(-apply(gain @ factor.root, found.error))

        result = self._with_nodes(factor.i, factor.j)
        for row, pose, drawn in ((factor.i, a.world_T_pose, at_a), (factor.j, world_T_b, at_b)):
            if row >= 0:
                node = result.estimate.skeleton.node_before(row)
                result.estimate.nodes[node], result.draws[node] = pose, drawn
        return result

    def can_join(self, factors: Factors) -> BoolArray:
        """Which closures lead from a pose that is placed to a segment that came after the solve."""
        _, a, b, _ = self._ends(factors)
        return (factors.i >= 0) & (a.frame != _UNPLACED) & (b.frame == _UNPLACED)

    def joined(self, factor: Factors, seed: int) -> "Posterior":
        """With that segment where one such closure puts it, so that a session needs no solve."""
        result, group = self._with_nodes(), self.estimate.skeleton.odometry.group
        factor, a, b, _ = result._ends(factor)
        start_T_j = b.world_T_pose
        start_T_i = start_T_j @ group.inverse(factor.i_T_j)
        own = np.linalg.inv(transposed(factor.root) @ factor.root)
        spread = group.carry(start_T_i, a.bridge(a.reach)) + group.carry(start_T_j, own) + b.reach
        noise = np.random.default_rng(seed).standard_normal(self.draws.shape[1:])
        at_a = result._draws(factor.i, factor.j, a, b)[0]
        result.draws[b.node] = group.adjoint(start_T_i) @ at_a + np.linalg.cholesky(spread) @ noise
        result.estimate.nodes[b.node] = a.world_T_pose @ group.inverse(start_T_i)
        result.frames[b.node] = a.frame
        return result

    def _with_nodes(self, *rows: IndexArray) -> "Posterior":
        """A copy with nodes in these rows, for the caller to fill in, and at each new start."""
        old, reckoning, nodes = self.estimate
        skeleton = Skeleton(old.odometry, old.rows, *rows)
        before = old.node_before(skeleton.rows)
        nodes, frames = nodes[before], self.frames[np.append(before, -1)]
        unplaced = np.flatnonzero(~old.odometry.on_one_segment(old.rows[before], skeleton.rows))
        nodes[unplaced], frames[unplaced] = old.odometry.group.identity, _UNPLACED
        estimate = Estimate(skeleton, reckoning, nodes)
        return Posterior(estimate, self.draws[before], self.bias_draws, frames)

    def _ends(self, factors: Factors) -> tuple[Factors, _Poses, _Poses, FloatArray]:
        """The factors aimed, their poses, and the adjoints from frame i to frame j."""
        group, count = self.estimate.skeleton.odometry.group, len(factors.i)
        poses = self._poses(np.concatenate([np.maximum(factors.i, 0), factors.j]))
        a, b = poses.take(slice(count)), poses.take(slice(count, None))
        if (earth := factors.i < 0).any():
            a.node[earth] = a.frame[earth] = -1
            a.world_T_pose[earth], a.reach[earth] = group.identity, 0
            factors = factors.aimed(group, b.world_T_pose)
        return factors, a, b, group.adjoint(group.inverse(b.world_T_pose) @ a.world_T_pose)

    def _poses(self, rows: IndexArray) -> _Poses:
        skeleton, reckoning, nodes = self.estimate
        group, node = skeleton.odometry.group, skeleton.node_before(rows)
        start = skeleton.rows[node]
        node_T_pose, reach = reckoning.between(start, rows)
        stiffness = np.zeros_like(reach)
        if len(inside := np.flatnonzero(skeleton.chained[node])):
            first, which = np.unique(node[inside], return_inverse=True)
            a, b = skeleton.rows[first], skeleton.rows[first + 1]
            a_T_b, whole = reckoning.between(a, b)
            span = group.inverse(nodes[first]) @ nodes[first + 1]
            stiffness[inside] = information = np.linalg.inv(whole)[which]
            share = reach[inside] @ information
            bend = apply(share, group.log(span @ group.inverse(a_T_b))[which])
            node_T_pose[inside] = group.exp(bend) @ node_T_pose[inside]
        frame = np.where(
            skeleton.odometry.on_one_segment(start, rows), self.frames[node], _UNPLACED
        )
        to_pose = group.adjoint(group.inverse(node_T_pose))
        return _Poses(node, frame, nodes[node] @ node_T_pose, to_pose, reach, stiffness)

    def _draws(
        self, i: IndexArray, j: IndexArray, a: _Poses, b: _Poses
    ) -> tuple[FloatArray, FloatArray]:
        """The errors that these poses get from their nodes and the bias, in their own frames."""
        skeleton, reckoning, nodes = self.estimate
        both = _Poses._make(np.concatenate(pair) for pair in zip(a, b, strict=True))
        group, node, count = skeleton.odometry.group, np.maximum(both.node, 0), len(i)
        onward, share = node + skeleton.chained[node], both.reach @ both.stiffness
        start, rows = np.tile(skeleton.rows[node], 2), np.concatenate([np.maximum(i, 0), j])
        drift = reckoning.drift(start, np.concatenate([rows, skeleton.rows[onward]]), start)
        bias = self.bias_draws.take(
            reckoning.noise.of_rows(skeleton.odometry, rows), 0, mode="clip"
        )
        span = group.adjoint(group.inverse(nodes[node]) @ nodes[onward])
        weights = (
            np.eye(group.dof) - share,
            share @ span,
            share @ drift[2 * count :] - drift[: 2 * count],
        )
        sources = np.concatenate([self.draws[node], self.draws[onward], bias], axis=1)
        draws = both.to_pose @ np.concatenate(weights, axis=2) @ sources
        return draws[:count] * (i >= 0)[:, None, None], draws[count:]
