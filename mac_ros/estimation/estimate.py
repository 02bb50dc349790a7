"""An estimate of a skeleton's nodes, and with that of every pose."""

import copy
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.estimation.reckoning import AT_ONCE, Reckoning
from mac_ros.geometry.groups import apply, solve
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.odometry import Odometry
from mac_ros.graph.skeleton import Skeleton


class Estimate(NamedTuple):
    skeleton: Skeleton
    reckoning: Reckoning
    nodes: FloatArray  # world_T_body

    @classmethod
    def reckoned(cls, reckoning: Reckoning) -> "Estimate":
        """By odometry alone, with each segment starting at the origin."""
        skeleton = Skeleton(reckoning.odometry)
        skeleton.chained[:] = False
        return cls(skeleton, reckoning, reckoning.poses(skeleton.rows))

    def at(self, rows: IndexArray) -> FloatArray:
        """Each pose takes the share of its chain's residual that its covariance has.

        Poses of a segment that has no node here are dead-reckoned from the origin.
        """
        if len(rows) > AT_ONCE:
            parts = np.array_split(rows, 1 + len(rows) // AT_ONCE)
            return np.concatenate([self.at(part) for part in parts])
        skeleton, odometry = self.skeleton, self.reckoning.odometry
        result = self.reckoning.poses(rows)
        if not len(skeleton):
            return result
        node = skeleton.node_before(rows)
        known = odometry.on_one_segment(skeleton.rows[node], rows) & (node >= 0)
        exact = known & (skeleton.rows[node] == rows)
        result[exact] = self.nodes[node[exact]]
        if (other := known & ~exact).any():
            result[other] = self._from_nodes(node[other], rows[other])
        return result

    def frozen(self) -> "Estimate":
        """A copy to read on any thread, while the odometry goes on changing."""
        skeleton, reckoning = copy.copy(self.skeleton), self.reckoning.frozen()
        skeleton.odometry = reckoning.odometry
        return Estimate(skeleton, reckoning, self.nodes)

    def trajectory(self) -> Trajectory:
        odometry = self.reckoning.odometry
        return trajectory_of(odometry, self.at(np.arange(odometry.length)))

    def _from_nodes(self, node: IndexArray, rows: IndexArray) -> FloatArray:
        skeleton, group = self.skeleton, self.reckoning.odometry.group
        node_T_pose, covariance = self.reckoning.between(skeleton.rows[node], rows)
        if (inside := skeleton.chained[node]).any():
            first, which = np.unique(node[inside], return_inverse=True)
            a_T_b, whole = self.reckoning.between(skeleton.rows[first], skeleton.rows[first + 1])
            span = group.inverse(self.nodes[first]) @ self.nodes[first + 1]
            force = solve(whole, group.log(span @ group.inverse(a_T_b)))
            bend = group.exp(apply(covariance[inside], force[which]))
            node_T_pose[inside] = bend @ node_T_pose[inside]
        return self.nodes[node] @ node_T_pose


def trajectory_of(odometry: Odometry, poses: FloatArray) -> Trajectory:
    """From a pose for each row."""
    rows = odometry.rows()
    rows = rows[odometry.keys[rows].argsort(kind="stable")]
    return Trajectory(odometry.keys[rows], odometry.group.to_rows(poses[rows]))
