"""An estimate of a skeleton's nodes, and with that of every pose.

Given the nodes at both ends of a chain, the odometry between them is a Brownian bridge. With R the
covariance of the odometry from the first node to a pose, and W that of the whole chain, the pose
takes the share R W⁻¹ of the chain's residual, and keeps the covariance R − R W⁻¹ R.
"""

import copy
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.estimation.reckoning import AT_ONCE, Reckoning
from mac_ros.geometry.groups import apply, sandwich
from mac_ros.geometry.poses import IDENTITY, Trajectory
from mac_ros.graph.odometry import Odometry
from mac_ros.graph.skeleton import Skeleton
from mac_ros.graph.spanning import chain_poses
from mac_ros.graph.summaries import is_summary


class Bridges(NamedTuple):
    """Poses, each as seen from the node before it. Covariances are in that node's frame."""

    node: IndexArray
    onward: IndexArray  # the node at the chain's other end; in a tail, `node` again
    world_T_pose: FloatArray
    to_pose: FloatArray  # the adjoint from the node's frame to the pose's
    reach: FloatArray  # R
    stiffness: FloatArray  # W⁻¹; zero in a tail

    @property
    def share(self) -> FloatArray:
        return self.reach @ self.stiffness

    def take(self, which: IndexArray | slice) -> "Bridges":
        return Bridges._make(column[which] for column in self)

    def joined(self, other: "Bridges") -> "Bridges":
        return Bridges._make(np.concatenate(pair) for pair in zip(self, other, strict=True))

    def given_ends(self, stretch: FloatArray) -> FloatArray:
        """What the chain's ends leave of the covariance of a stretch in it, in the pose's frame."""
        return sandwich(self.to_pose, stretch - sandwich(stretch, self.stiffness))


class Estimate(NamedTuple):
    skeleton: Skeleton
    reckoning: Reckoning
    nodes: FloatArray  # world_T_body

    @classmethod
    def reckoned(cls, reckoning: Reckoning) -> "Estimate":
        """By odometry alone, with each segment starting at the origin or where summaries put it."""
        skeleton = Skeleton(reckoning.odometry)
        skeleton.chained[:] = False
        if reckoning.odometry.summarised:
            return cls(skeleton, reckoning, _summarised(reckoning.odometry)[skeleton.rows])
        return cls(skeleton, reckoning, reckoning.poses(skeleton.rows))

    def at(self, rows: IndexArray) -> FloatArray:
        """Poses of a segment that has no node here are dead-reckoned from the origin."""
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
        between = known & ~exact
        if between.any():
            node_T_pose, _, _ = self._interpolated(node[between], rows[between])
            result[between] = self.nodes[node[between]] @ node_T_pose
        return result

    def bridges(self, rows: IndexArray) -> Bridges:
        """The same poses, with what their uncertainty takes."""
        group = self.reckoning.odometry.group
        node = self.skeleton.node_before(rows)
        onward = np.where(self.skeleton.chained[node], node + 1, node)
        node_T_pose, reach, stiffness = self._interpolated(node, rows)
        to_pose = group.adjoint(group.inverse(node_T_pose))
        return Bridges(node, onward, self.nodes[node] @ node_T_pose, to_pose, reach, stiffness)

    def jacobians(self, bridges: Bridges) -> tuple[FloatArray, FloatArray]:
        """How each pose moves with its `node` and with its `onward`, all in their own frames."""
        group = self.reckoning.odometry.group
        node_T_onward = group.inverse(self.nodes[bridges.node]) @ self.nodes[bridges.onward]
        pulled = bridges.to_pose @ bridges.share
        return bridges.to_pose - pulled, pulled @ group.adjoint(node_T_onward)

    def frozen(self) -> "Estimate":
        """A copy to read on any thread, while the odometry goes on changing."""
        skeleton, reckoning = copy.copy(self.skeleton), self.reckoning.frozen()
        skeleton.odometry = reckoning.odometry
        return Estimate(skeleton, reckoning, self.nodes)

    def trajectory(self) -> Trajectory:
        odometry = self.reckoning.odometry
        return trajectory_of(odometry, self.at(np.arange(odometry.length)))

    def _interpolated(
        self, node: IndexArray, rows: IndexArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For the poses in `rows`, each of which follows its `node`: node_T_pose, R and W⁻¹."""
        skeleton, reckoning, nodes = self
        group = reckoning.odometry.group
        node_T_pose, reach = reckoning.between(skeleton.rows[node], rows)
        stiffness = np.zeros_like(reach)
        inside = np.flatnonzero(skeleton.chained[node])
        if len(inside):
            first, chain = np.unique(node[inside], return_inverse=True)
            measured, whole = reckoning.between(skeleton.rows[first], skeleton.rows[first + 1])
            estimated = group.inverse(nodes[first]) @ nodes[first + 1]
            information = np.linalg.inv(whole)
            force = apply(information, group.log(estimated @ group.inverse(measured)))
            bend = group.exp(apply(reach[inside], force[chain]))
            node_T_pose[inside] = bend @ node_T_pose[inside]
            stiffness[inside] = information[chain]
        return node_T_pose, reach, stiffness


def _summarised(odometry: Odometry) -> FloatArray:
    """For each row its pose by the summaries, which all agree; or else the origin."""
    ties = odometry.ties.edges[odometry.ties.used]
    ties = ties[is_summary(ties["id"])]
    i, j = odometry.rows_of(ties["source"]), odometry.rows_of(ties["target"])
    origins = np.tile(IDENTITY, (odometry.length, 1))
    rows = chain_poses(origins, np.zeros(odometry.length, bool), i, j, ties["pose"])
    return odometry.group.from_rows(rows)


def trajectory_of(odometry: Odometry, poses: FloatArray) -> Trajectory:
    """From a pose for each row."""
    rows = odometry.rows()
    rows = rows[odometry.keys[rows].argsort(kind="stable")]
    return Trajectory(odometry.keys[rows], odometry.group.to_rows(poses[rows]))
