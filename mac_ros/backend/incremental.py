"""GTSAM's iSAM2, kept in step with a changing set of edges."""

from itertools import compress
from typing import Any

import gtsam
import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.backend import factors
from mac_ros.backend.problem import Problem

_RELINEARIZE_ABOVE = 0.003  # metres or radians
_MOST_PASSES = 8


class Incremental:
    """Poses and anchors may be added but not removed. After an exception, make a new one."""

    def __init__(self) -> None:
        parameters = gtsam.ISAM2Params()
        parameters.setRelinearizeThreshold(_RELINEARIZE_ABOVE)
        parameters.relinearizeSkip = 1
        self._isam = gtsam.ISAM2(parameters)
        self._keys = np.zeros(0, np.uint64)
        self._ids = np.zeros(0, np.uint64)
        self._slots = np.zeros(0, np.int64)  # where iSAM2 keeps the factor of each id
        self._slots_used = 0

    def update(self, problem: Problem, between: list[Any], guess: FloatArray) -> FloatArray | None:
        """The problem's optimum, or None if a few Gauss-Newton passes do not settle on it."""
        ids, planar = problem.edges["id"], problem.planar
        kept, added = np.isin(self._ids, ids), ~np.isin(ids, self._ids)
        unseen = ~np.isin(problem.keys, self._keys)
        anchors = problem.keys[problem.anchors[unseen[problem.anchors]]]
        fresh = [*compress(between, added), *factors.anchor_factors(anchors, planar)]
        self._isam.update(
            factors.factor_graph(fresh),
            factors.to_values(problem.keys[unseen], guess[unseen], planar),
            self._slots[~kept].tolist(),
        )
        self._keys, self._ids = problem.keys, np.concatenate([self._ids[kept], ids[added]])
        self._slots = np.concatenate([self._slots[kept], self._slots_used + np.arange(added.sum())])
        self._slots_used += len(fresh)
        for _ in range(_MOST_PASSES):
            if self._isam.update().getVariablesRelinearized() == 0:
                estimate = factors.from_values(self._isam.calculateBestEstimate(), planar)
                return problem.anchored(estimate)
        return None
