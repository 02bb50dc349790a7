"""A finished map as a part of a pose graph that no measurement can bend.

Its poses form one chain, and every closure to it is restated as seen from its first pose, the
root. So no loop passes through the chain, and a solve leaves it exactly as it is.
"""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.geometry import poses
from mac_ros.geometry.groups import PLANE
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.absolute import is_absolute, pose_edge, position_edge
from mac_ros.graph.covariances import NoiseSettings, in_one_dimension
from mac_ros.graph.edges import Edges, concatenated, make_edges
from mac_ros.graph.summaries import fixed_step_ids

_RIGID = np.diag([1e-4] * 3 + [1e-8] * 3)  # covariance of the map's place on the earth
_LEVEL = np.diag([1.0, 1.0, 1e-8])  # and of a planar map's altitude, which no later fix outweighs


class FixedMap(NamedTuple):
    trajectory: Trajectory  # in the map frame
    stamps: IndexArray
    planar: bool
    local_T_root: FloatArray | None  # in the frame of the absolute measurements, if it has any
    noise: NoiseSettings
    on_level: FloatArray | None = None  # a planar map's root in that frame, at its altitude

    @property
    def root(self) -> int:
        return int(self.trajectory.keys[0])

    def holds(self, keys: KeyArray) -> BoolArray:
        own = self.trajectory.keys
        return own.take(own.searchsorted(keys), mode="clip") == keys

    def edges(self, steps: int | None = None) -> Edges:
        """The chain or so many of its steps, and the map's place on the earth."""
        chain = self._chain(steps or len(self.stamps) - 1)
        if self.local_T_root is None:
            return chain
        noise = NoiseSettings(dimension="2d" if self.planar else "3d")
        tables = [chain, pose_edge(self.root, self.local_T_root, _RIGID, noise)]
        if self.on_level is not None:
            tables.append(position_edge(self.root, self.on_level, _LEVEL))
        return concatenated(tables)

    def from_root(self, edges: Edges) -> Edges:
        """With each that has one end in the map as a closure from the root, under its own id."""
        edges = edges.copy()
        if not self.planar:
            edges = in_one_dimension(concatenated([self._chain(1), edges]), self.noise)[1:]
        backward = self.holds(edges["target"]) & ~is_absolute(edges)
        edges[backward] = turned_round(edges[backward])
        rows = self.holds(edges["source"])
        root_T_source = poses.between(
            self.trajectory.poses[0], self.trajectory.at(edges["source"][rows])
        )
        edges["pose"][rows] = poses.compose(root_T_source, edges["pose"][rows])
        edges["source"][rows], edges["closure"][rows] = self.root, True
        return edges

    def _chain(self, count: int) -> Edges:
        keys, places = self.trajectory.keys[: count + 1], self.trajectory.poses[: count + 1]
        variances = self.noise.default_variances[PLANE if self.planar else slice(None)]
        information = np.tile(np.diag(1 / variances), (count, 1, 1))
        steps, stamps = poses.between(places[:-1], places[1:]), self.stamps[1 : count + 1]
        chain = make_edges(keys[:-1], keys[1:], steps, information, False, stamps)
        chain["id"] = fixed_step_ids(count)
        return chain


def turned_round(edges: Edges) -> Edges:
    """The same measurements from target to source, under the same ids."""
    pose = poses.inverse(edges["pose"])
    carry = poses.adjoint(pose)
    information = carry.transpose(0, 2, 1) @ edges["information"] @ carry
    information = (information + information.transpose(0, 2, 1)) / 2
    ends = edges["target"], edges["source"]
    turned = make_edges(*ends, pose, information, edges["closure"], edges["stamp"])
    turned["id"] = edges["id"]
    return turned
