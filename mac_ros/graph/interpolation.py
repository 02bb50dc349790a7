"""A session's pose at any time, from its keyframes."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.geometry import poses
from mac_ros.graph.edges import Edges
from mac_ros.graph.spanning import chain_poses


class Session(NamedTuple):
    """Keyframes in order of time."""

    stamps: IndexArray
    map_T_body: FloatArray
    odom_T_body: FloatArray  # NaN where it is not known

    def at(self, stamps: IndexArray, odom_T_body: FloatArray) -> FloatArray:
        """map_T_body at these times, and NaN where there is none to give.

        Each odometry pose takes the corrections of the keyframes before and after it, blended by
        time. Where it or theirs is NaN, the keyframes' own poses are blended. After the last
        keyframe only odometry can tell.
        """
        before = np.maximum(self.stamps.searchsorted(stamps, "right") - 1, 0)
        after = np.minimum(before + 1, len(self.stamps) - 1)
        a, b = (
            poses.compose(self.map_T_body[k], poses.between(self.odom_T_body[k], odom_T_body))
            for k in (before, after)
        )
        blind = np.isnan(a + b).any(axis=1)
        a[blind], b[blind] = self.map_T_body[before[blind]], self.map_T_body[after[blind]]
        span = np.maximum(self.stamps[after] - self.stamps[before], 1)
        share = np.clip((stamps - self.stamps[before]) / span, 0, 1)
        result = poses.blended(a, b, share[:, None])
        result[(stamps < self.stamps[0]) | (blind & (stamps > self.stamps[-1]))] = np.nan
        return result


def reckoned(keys: KeyArray, odometry: Edges, known: int, odom_T_known: FloatArray) -> FloatArray:
    """odom_T_body of ascending keys, by the steps from one of them; NaN beyond a missing step."""
    source, target = odometry["source"], odometry["target"]
    i, j = (keys.searchsorted(end).clip(max=len(keys) - 1) for end in (source, target))
    steps = (keys[i] == source) & (keys[j] == target) & (np.abs(i - j) == 1)
    is_known = keys == np.uint64(known)
    placed = np.where(is_known[:, None], odom_T_known, np.nan)
    return chain_poses(placed, is_known, i[steps], j[steps], odometry["pose"][steps])
