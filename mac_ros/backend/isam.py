"""GTSAM's iSAM2, kept in step with a changing skeleton."""

import gtsam
import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.backend import gtsam_objects
from mac_ros.backend.contraction import Contraction

_RELINEARIZE_ABOVE = 0.01  # metres or radians
_MOST_PASSES = 8


class Isam:
    """A pose vanishes with its last factor. After an exception, make a new one."""

    def __init__(self) -> None:
        parameters = gtsam.ISAM2Params()
        parameters.setRelinearizeThreshold(_RELINEARIZE_ABOVE)
        parameters.relinearizeSkip = 1
        self._isam = gtsam.ISAM2(parameters)
        self._held: Contraction | None = None
        self._slots = np.zeros(0, np.int64)  # where iSAM2 keeps each factor of `_held`
        self._priors: dict[int, int] = {}  # likewise, by the anchor's key
        self.slots_used = 0  # iSAM2 never gives one back

    def update(self, now: Contraction, guess: FloatArray, anchors: IndexArray) -> FloatArray | None:
        """The nodes at the optimum, or None if a few Gauss-Newton passes do not settle on it."""
        planar, keys, held = now.graph.group.planar, now.keys, self._held
        if not len(keys):
            return None
        was = held.find(now.names) if held else np.full(len(now.names), -1)
        new, kept = was < 0, was[was >= 0]
        unseen = held.skeleton.lacks(now.skeleton.rows) if held else np.ones(len(keys), bool)
        removed, anchored = np.delete(self._slots, kept).tolist(), keys[anchors].tolist()
        removed += [self._priors.pop(key) for key in self._priors.keys() - anchored]
        factors, slots = now.terms.factor[new].tolist(), np.empty(len(new), np.int64)
        slots[~new], slots[new] = self._slots[kept], self.slots_used + np.arange(len(factors))
        for key in anchored:
            if key not in self._priors:
                self._priors[key] = self.slots_used + len(factors)
                factors += gtsam_objects.anchor_factors([key], planar)
        self._held, self._slots, self.slots_used = now, slots, self.slots_used + len(factors)
        values = gtsam_objects.to_values(keys[unseen], guess[unseen])
        self._isam.update(gtsam_objects.factor_graph(factors), values, removed)
        for _ in range(_MOST_PASSES):
            if self._isam.update().getVariablesRelinearized() == 0:
                nodes = np.empty_like(guess)
                nodes[keys.argsort()] = gtsam_objects.from_values(
                    self._isam.calculateBestEstimate(), planar
                )
                return nodes
        return None
