"""The alternative to sparsifying: every closure in iSAM2, with default settings and no kernel."""

from collections import defaultdict
from typing import Any

import gtsam
import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.backend import gtsam_objects
from mac_ros.errors import SolveError
from mac_ros.estimation.kernel import Kernel
from mac_ros.geometry.groups import SE2, SE3
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.edges import Edges, concatenated, no_edges

_PLAIN = Kernel("none")


class KeepAll:
    """One update a cycle, and a second if it brought closures. Edges are of one dimension.

    A pose starts from dead reckoning. Each piece of odometry has a prior until it joins another.
    """

    def __init__(self, planar: bool) -> None:
        self._isam, self._planar = gtsam.ISAM2(gtsam.ISAM2Params()), planar
        self._slot_of: dict[int, int] = {}  # by id
        self._slots_used = 0
        self._root_of: dict[int, int] = {}  # by key: the first pose of its piece of odometry
        self._joined: dict[int, int] = {}  # by root: the root of the piece that it joined
        self._priors: dict[int, int] = {}  # by root: the slot
        self._waiting = no_edges()  # closures without their poses

    def update(self, added: Edges, removed: KeyArray) -> None:
        if (absolute := is_absolute(added)).any():  # it is a rival for closures alone
            added = added[~absolute]
        edges = (
            concatenated([self._waiting[~np.isin(self._waiting["id"], removed)], added])
            if len(self._waiting)
            else added
        )
        slots = [self._slot_of.pop(id_) for id_ in removed.tolist() if id_ in self._slot_of]
        try:
            values, priors = self._start(edges[~edges["closure"]])
            ends = list(zip(edges["source"].tolist(), edges["target"].tolist(), strict=True))
            placed = np.array([a in self._root_of and b in self._root_of for a, b in ends], bool)
            if not placed.all():
                self._waiting, edges = edges[~placed], edges[placed]
            else:
                self._waiting = edges[:0]
            if len(self._priors) + len(priors) > 1:
                slots += self._join(edges, priors)
            factors = gtsam_objects.edge_factors(edges, self._planar, _PLAIN)
            factors += gtsam_objects.anchor_factors(priors, self._planar) if priors else []
            numbers = iter(range(self._slots_used, self._slots_used + len(factors)))
            self._slot_of.update(zip(edges["id"].tolist(), numbers, strict=False))
            self._priors.update(zip(priors, numbers, strict=True))
            self._slots_used += len(factors)
            self._isam.update(gtsam_objects.factor_graph(factors), values, slots)
            if edges["closure"].any():
                self._isam.update()
        except (RuntimeError, IndexError, ValueError) as error:  # how GTSAM's exceptions arrive
            raise SolveError(
                f"iSAM2 failed with every closure: {str(error).strip()[:80]}"
            ) from error

    def pose(self, key: int) -> Any:
        isam = self._isam
        return (
            isam.calculateEstimatePose2(key) if self._planar else isam.calculateEstimatePose3(key)
        )

    def trajectory(self) -> Trajectory:
        values = self._isam.calculateEstimate()
        matrices = gtsam_objects.from_values(values, self._planar)
        return Trajectory(
            np.array(values.keys(), np.uint64), (SE2 if self._planar else SE3).to_rows(matrices)
        )

    def _start(self, odometry: Edges) -> tuple[Any, list[int]]:
        """Values for the new poses, and the roots of the new pieces."""
        motions = gtsam_objects.to_gtsam((SE2 if self._planar else SE3).from_rows(odometry["pose"]))
        steps: dict[int, list[tuple[int, Any, bool]]] = defaultdict(list)
        for a, b, a_T_b in zip(
            odometry["source"].tolist(), odometry["target"].tolist(), motions, strict=True
        ):
            steps[a].append((b, a_T_b, True))
            steps[b].append((a, a_T_b, False))
        values, roots, root_of = gtsam.Values(), [], self._root_of
        known = [(key, self.pose(key)) for key in steps if key in root_of]
        for first in sorted(steps):
            if not known and first not in root_of:
                known = [(first, gtsam.Pose2() if self._planar else gtsam.Pose3())]
                root_of[first] = first
                values.insert(*known[0])
                roots.append(first)
            while known:
                key, pose = known.pop()
                for other, motion, forward in steps[key]:
                    if other not in root_of:
                        root_of[other] = root_of[key]
                        known.append((other, pose.compose(motion if forward else motion.inverse())))
                        values.insert(*known[-1])
        return values, roots

    def _join(self, edges: Edges, new_roots: list[int]) -> list[int]:
        """The slots of the priors that these edges make needless."""
        needless = []
        for ends in edges[["source", "target"]].tolist():
            first, later = sorted(self._component(key) for key in ends)
            if first != later:
                self._joined[later] = first
                if later in self._priors:
                    needless.append(self._priors.pop(later))
                else:
                    new_roots.remove(later)
        return needless

    def _component(self, key: int) -> int:
        root = self._root_of[key]
        while root in self._joined:
            root = self._joined[root]
        return root
