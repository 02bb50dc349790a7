"""A few poses that stand for all: the nodes, the chains between them, and the poses on those."""

import copy
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.graph import poses
from mac_ros.graph.poses import Trajectory
from mac_ros.graph.spanning import chain_poses, component_labels
from mac_ros.skeleton.groups import apply, solve
from mac_ros.skeleton.links import Motions
from mac_ros.skeleton.odometry import Odometry

_AT_ONCE = 16_384  # poses, to bound the memory that a trajectory takes on the way


class Skeleton:
    """Nodes are the `rows` given and the starts of odometry, numbered along the strands.

    A chain is the odometry from one node to the next. The poses beyond the last node of a piece
    of odometry are its tail, so a skeleton stays valid while the odometry grows.
    """

    def __init__(self, odometry: Odometry, *rows: IndexArray) -> None:
        starts = np.fromiter(odometry.starts, np.intp, len(odometry.starts))
        every = np.concatenate([starts, *rows])
        self.odometry = odometry
        self.places, first = np.unique(odometry.place[every], return_index=True)
        self.rows = every[first]
        self.chained = np.zeros(len(first), bool)  # whether a chain leads on to the next node
        self.chained[:-1] = first[1:] >= len(starts)

    def __len__(self) -> int:
        return len(self.rows)

    def node_before(self, rows: IndexArray) -> IndexArray:
        """For a node's row, the node itself."""
        return self.places.searchsorted(self.odometry.place[rows], "right") - 1

    def lacks(self, rows: IndexArray) -> BoolArray:
        """Which of these rows are no nodes."""
        return self.rows[self.node_before(rows)] != rows if len(self) else np.ones(len(rows), bool)

    def chains(self, nodes: IndexArray | None = None) -> Motions:
        """Those that lead on from these nodes, or all."""
        nodes = np.flatnonzero(self.chained) if nodes is None else nodes
        return self.odometry.between(self.rows[nodes], self.rows[nodes + 1])

    def midpoints(self, nodes: IndexArray) -> IndexArray:
        """The rows halfway along the chains that lead on from these nodes."""
        return self.odometry.rows_at((self.places[nodes] + self.places[nodes + 1]) // 2)


class Estimate(NamedTuple):
    """world_T_body for each node, and with that for every pose."""

    skeleton: Skeleton
    nodes: FloatArray

    def at(self, rows: IndexArray) -> FloatArray:
        """Each pose takes the share of its chain's residual that its covariance has."""
        skeleton, group = self.skeleton, self.skeleton.odometry.group
        node = skeleton.node_before(rows)
        reach = skeleton.odometry.between(skeleton.rows[node], rows)
        inside = skeleton.chained[node] & (reach.a != rows)
        if inside.any():
            if len(chains := node[inside]) > len(skeleton):
                chains, which = np.unique(chains, return_inverse=True)
                forces = self.forces(chains)[which]
            else:
                forces = self.forces(chains)
            share = apply(reach.covariance[inside], forces)
            reach.a_T_b[inside] = group.exp(share) @ reach.a_T_b[inside]
        return self.nodes[node] @ reach.a_T_b

    def frozen(self) -> "Estimate":
        """A copy to read on any thread, while the odometry goes on changing."""
        skeleton = copy.copy(self.skeleton)
        skeleton.odometry = skeleton.odometry.frozen()
        return Estimate(skeleton, self.nodes)

    def trajectory(self) -> Trajectory:
        """Every pose."""
        odometry = self.skeleton.odometry
        rows = odometry.rows()
        rows = rows[odometry.keys[rows].argsort(kind="stable")]
        parts = np.array_split(rows, 1 + len(rows) // _AT_ONCE)
        found = [odometry.group.to_rows(self.at(part)) for part in parts]
        return Trajectory(odometry.keys[rows], np.concatenate(found))

    def forces(self, nodes: IndexArray) -> FloatArray:
        """Σ⁻¹ times the residual of the chains that lead on from these nodes."""
        chains = self.skeleton.chains(nodes)
        return solve(chains.covariance, self.errors(nodes, nodes + 1, chains.a_T_b))

    def errors(self, i: IndexArray, j: IndexArray, i_T_j: FloatArray) -> FloatArray:
        """Log(estimated · measured⁻¹) between nodes, in frame i."""
        group = self.skeleton.odometry.group
        return group.log(group.inverse(self.nodes[i]) @ self.nodes[j] @ group.inverse(i_T_j))

    def carried_to(self, skeleton: Skeleton, *links: Motions) -> "Estimate":
        """A guess on another skeleton.

        Odometry that this one has never seen is placed by the first kind of `links` to reach it.
        """
        odometry, ours = skeleton.odometry, self.skeleton
        known: BoolArray = np.zeros(len(skeleton), bool)
        if len(ours):
            known = odometry.on_one_strand(
                ours.rows[ours.node_before(skeleton.rows)], skeleton.rows
            )
        if known.all():
            nodes, new = self.nodes[ours.node_before(skeleton.rows)], ours.lacks(skeleton.rows)
            if new.any():
                nodes[new] = self.at(skeleton.rows[new])
            return Estimate(skeleton, nodes)
        group, placed = odometry.group, np.tile(poses.IDENTITY, (len(skeleton), 1))
        placed[known] = group.to_rows(self.at(skeleton.rows[known]))
        usable = skeleton.chains()
        for more in links:
            usable = usable.joined(more)
            i, j = skeleton.node_before(usable.a), skeleton.node_before(usable.b)
            placed = chain_poses(placed, known, i, j, group.to_rows(usable.a_T_b))
            piece = component_labels(len(skeleton), i, j)
            known = np.isin(piece, piece[known])
        return Estimate(skeleton, group.from_rows(placed))


def no_estimate(odometry: Odometry) -> Estimate:
    """An estimate of no pose, from which others can be carried."""
    skeleton = Skeleton(odometry)
    skeleton.places, skeleton.rows, skeleton.chained = (
        column[:0] for column in (skeleton.places, skeleton.rows, skeleton.chained)
    )
    return Estimate(skeleton, odometry.pose[:0])
