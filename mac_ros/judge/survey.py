"""The judge's map with its uncertainty, and how far a closure is from it.

Uncertainty is carried as draws: simulated errors of all the nodes, each consistent with one
draw of noise on every edge. Between nodes, odometry adds a Brownian bridge in closed form.
"""

from typing import Any, NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.judge.tolerance import Level
from mac_ros.skeleton.groups import apply, diagonals, sandwich, squared_sigmas, transposed
from mac_ros.skeleton.links import Motions
from mac_ros.skeleton.odometry import Odometry
from mac_ros.skeleton.skeleton import Estimate, Skeleton


class Findings(NamedTuple):
    """An entry for each closure tested."""

    miss: FloatArray  # matrices: where the map puts its later pose, seen from where it says
    surprise: FloatArray  # χ² of the miss; infinite where no trusted edge joins its poses
    trailing: BoolArray  # its later pose lies in a tail
    own: FloatArray  # covariances of the miss: the closure's,
    from_nodes: FloatArray  # that of the nodes before its poses,
    from_chains: FloatArray  # and that of the odometry from there

    @property
    def looseness(self) -> FloatArray:
        """The variance of the map's prediction over the closure's own."""
        return _ratio(self.from_nodes + self.from_chains, self.own)

    @property
    def vagueness(self) -> FloatArray:
        """The part of the miss's variance that comes from the nodes, over the rest."""
        return _ratio(self.from_nodes, self.own + self.from_chains)


class _Spots(NamedTuple):
    """Poses as seen from the node before them, in whose frame all of this is."""

    node: IndexArray
    node_T_pose: FloatArray
    draws: FloatArray
    reach: FloatArray  # covariance of the odometry from the node
    stiffness: FloatArray  # information of the whole chain; zero in a tail


class Survey(NamedTuple):
    estimate: Estimate
    draws: FloatArray  # (nodes, dof, draws), each in its node's frame
    labels: IndexArray  # of the nodes' components
    level: Level
    step_variance: float  # of a typical step's heading, as stated

    def arrays(self) -> dict[str, Any]:
        """All of it, with nodes by their keys."""
        skeleton, nodes = self.estimate
        return {
            "keys": skeleton.odometry.keys[skeleton.rows],
            "nodes": nodes,
            "draws": self.draws,
            "labels": self.labels,
            "noise": np.array([*self.level, self.step_variance]),
        }

    @classmethod
    def of_arrays(cls, odometry: Odometry, arrays: dict[str, Any]) -> "Survey | None":
        """None if this odometry lacks a node, or has other pieces."""
        keys, (*level, step_variance) = arrays["keys"], arrays["noise"].tolist()
        if not odometry.row_of.keys() >= set(keys.tolist()):
            return None
        skeleton = Skeleton(odometry, rows := odometry.rows_of(keys))
        if len(skeleton) != len(keys):
            return None
        order = odometry.place[rows].argsort()
        nodes, draws, labels = (arrays[name][order] for name in ("nodes", "draws", "labels"))
        return cls(Estimate(skeleton, nodes), draws, labels, Level(*level), step_variance)

    def test(self, closures: Motions) -> Findings:
        group, count = self.estimate.skeleton.odometry.group, len(closures.a)
        spots = self._spots(np.concatenate([closures.a, closures.b]))
        a, b = (_Spots._make(c[half] for c in spots) for half in (slice(count), slice(count, None)))
        # All that follows is in the frame of the node before a.
        across = group.inverse(self.estimate.nodes[a.node]) @ self.estimate.nodes[b.node]
        carry = group.adjoint(across)
        drawn = carry @ b.draws - a.draws
        from_nodes = drawn @ transposed(drawn).copy() / drawn.shape[2]
        together = (a.node == b.node)[:, None, None]
        reach = np.where(together, b.reach - a.reach, b.reach)
        from_chains = sandwich(carry, reach - sandwich(reach, b.stiffness))
        from_chains += np.where(together, 0, a.reach - sandwich(a.reach, a.stiffness))
        from_chains *= self.level.odometry
        own = self.level.closures * group.carry(a.node_T_pose, closures.covariance)

        from_map = from_nodes + from_chains
        drift = self.level.drift(diagonals(from_map)[:, -1], self.step_variance)
        claimed, mapped = a.node_T_pose @ closures.a_T_b, across @ b.node_T_pose
        to_claim = group.inverse(claimed)
        surprise = squared_sigmas(
            group.log(mapped @ to_claim), own + drift[:, None, None] * from_map
        )
        surprise[self.labels[a.node] != self.labels[b.node]] = np.inf
        skeleton = self.estimate.skeleton
        trailing = ~skeleton.chained[b.node] & (skeleton.rows[b.node] != closures.b)
        return Findings(to_claim @ mapped, np.abs(surprise), trailing, own, from_nodes, from_chains)

    def tied_on(self, closure: Motions, rng: np.random.Generator) -> "Survey":
        """With the later pose of one closure, which lies in a tail, put where the closure says.

        That needs no solve. The result is not the best map, but its draws are true to it.
        """
        old, (_, dof, count) = self.estimate.skeleton, self.draws.shape
        group, spot = old.odometry.group, self._spots(closure.a)
        bridge = self.level.odometry * (spot.reach - sandwich(spot.reach, spot.stiffness))
        variances, axes = np.linalg.eigh([bridge[0], self.level.closures * closure.covariance[0]])
        noise = axes * np.sqrt(np.abs(variances))[:, None] @ rng.standard_normal((2, dof, count))
        at_a = group.adjoint(group.inverse(spot.node_T_pose)) @ (spot.draws + noise[0])
        at_b = group.adjoint(group.inverse(closure.a_T_b)) @ (at_a + noise[1])
        world_T_a = self.estimate.nodes[spot.node] @ spot.node_T_pose

        skeleton = Skeleton(old.odometry, old.rows, closure.a, closure.b)
        before = old.node_before(skeleton.rows)
        nodes, draws = self.estimate.nodes[before], self.draws[before]
        ends = skeleton.node_before(np.concatenate([closure.a, closure.b]))
        nodes[ends] = np.concatenate([world_T_a, world_T_a @ closure.a_T_b])
        draws[ends] = np.concatenate([at_a, at_b])
        return self._replace(
            estimate=Estimate(skeleton, nodes), draws=draws, labels=self.labels[before]
        )

    def _spots(self, rows: IndexArray) -> _Spots:
        skeleton, nodes = self.estimate
        group, node = skeleton.odometry.group, skeleton.node_before(rows)
        reach = skeleton.odometry.between(skeleton.rows[node], rows)
        draws, stiffness = self.draws[node], np.zeros_like(reach.covariance)
        if len(inside := np.flatnonzero(skeleton.chained[node])):
            first, which = np.unique(node[inside], return_inverse=True)
            chains, span = skeleton.chains(first), group.inverse(nodes[first]) @ nodes[first + 1]
            stiffness[inside] = information = np.linalg.inv(chains.covariance)[which]
            share = reach.covariance[inside] @ information
            bend = apply(share, group.log(span @ group.inverse(chains.a_T_b))[which])
            reach.a_T_b[inside] = group.exp(bend) @ reach.a_T_b[inside]
            stretch = group.adjoint(span) @ self.draws[first + 1] - self.draws[first]
            draws[inside] += share @ stretch[which]
        return _Spots(node, reach.a_T_b, draws, reach.covariance, stiffness)


def _ratio(covariance: FloatArray, other: FloatArray) -> FloatArray:
    """The mean of their generalised eigenvalues."""
    return diagonals(np.linalg.solve(other, covariance)).mean(axis=1)
