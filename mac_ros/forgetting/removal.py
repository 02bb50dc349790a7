"""Take poses out of a graph whose edges all agree, and keep what those edges knew.

An edge that measures what the estimate says is a conductance: edges in series add their
covariances, and parallel ones their information. A pose with more neighbours is split into one copy
for each but its hub, and the copies share the edge to the hub equally. Splitting only frees the
graph, so the result never claims more than the true marginal. It has one edge fewer, where the
marginal has a clique.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.geometry.groups import Group, sandwich, transposed

# Times weaker that a preferred hub may be. What gathers at a pose that stays is never split again,
# but all that passes through a weak edge is weakened.
_PREFERENCE = 10.0


class Conductances(NamedTuple):
    i: IndexArray
    j: IndexArray
    information: FloatArray  # in the frame of j


class Removal:
    def __init__(self, group: Group, world_T_pose: FloatArray, edges: Conductances) -> None:
        self._group, self._world_T_pose = group, world_T_pose
        self._pose_T_world = group.inverse(world_T_pose)
        # By both poses, each in the frame of the higher. A world frame would lose digits.
        self._links: dict[int, dict[int, FloatArray]] = defaultdict(dict)
        self._hubs: dict[int, tuple[int, FloatArray]] = {}  # in order of removal
        self._join(edges.i, edges.j, edges.information, edges.j)

    def remove(self, pose: int, preferred_hub: int) -> None:
        """The last two poses of a component stay, since a pose exists only through its edges."""
        star = self._links[pose]
        if not star or (len(star) == 1 and len(self._links[next(iter(star))]) == 1):
            return
        del self._links[pose]
        for neighbour in star:
            del self._links[neighbour][pose]
        neighbours = np.array(list(star))
        information = self._carried(np.array([*star.values()]), np.maximum(neighbours, pose), pose)
        covariance = np.linalg.inv(information)
        strength = np.linalg.det(information) ** (1 / self._group.dof)
        strongest = int(strength.argmax())
        self._hubs[pose] = int(neighbours[strongest]), covariance[strongest]

        hub = int((strength * np.where(neighbours == preferred_hub, _PREFERENCE, 1)).argmax())
        others = np.arange(len(star)) != hub
        copies = len(star) - 1
        in_series = covariance[others] + copies * covariance[hub]
        hubs = np.full(copies, neighbours[hub])
        self._join(hubs, neighbours[others], np.linalg.inv(in_series), pose)

    def edges(self) -> Conductances:
        """One for each pair of poses that is joined, from the lower to the higher."""
        pairs = [(i, j) for i, star in self._links.items() for j in star if i < j]
        information = np.array([self._links[i][j] for i, j in pairs])
        i, j = np.array(pairs, np.intp).T
        return Conductances(i, j, (information + transposed(information)) / 2)

    def heirs(self) -> tuple[IndexArray, IndexArray, FloatArray]:
        """The poses removed; for each a survivor; and its covariance from there, in its own frame.

        That is the covariance of one path, and so an upper bound.
        """
        resolved: dict[int, tuple[int, FloatArray]] = {}
        for pose, (heir, covariance) in reversed(self._hubs.items()):
            if heir in resolved:
                pose_T_hub = self._pose_T_world[[pose]] @ self._world_T_pose[[heir]]
                heir, onward = resolved[heir]
                covariance = covariance + self._group.carry(pose_T_hub, onward[None])[0]
            resolved[pose] = heir, covariance
        heirs = np.array([heir for heir, _ in resolved.values()], np.intp)
        covariances = np.array([covariance for _, covariance in resolved.values()])
        dof = self._group.dof
        return np.array(list(resolved), np.intp), heirs, covariances.reshape(-1, dof, dof)

    def _join(
        self, i: IndexArray, j: IndexArray, information: FloatArray, frames: IndexArray | int
    ) -> None:
        information = self._carried(information, frames, np.maximum(i, j))
        for a, b, block in zip(i.tolist(), j.tolist(), information, strict=True):
            self._links[a][b] = self._links[b][a] = self._links[a].get(b, 0) + block

    def _carried(
        self, information: FloatArray, old: IndexArray | int, new: IndexArray | int
    ) -> FloatArray:
        """From the frames of the `old` poses to those of the `new`."""
        old_T_new = self._pose_T_world[old] @ self._world_T_pose[new]
        return sandwich(transposed(self._group.adjoint(old_T_new)), information)
