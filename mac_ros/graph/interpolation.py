"""A session's pose at any time, from its keyframes."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.geometry import poses
from mac_ros.graph.edges import Edges
from mac_ros.graph.spanning import chain_poses

ALWAYS = np.array([np.iinfo(np.int64).min, np.iinfo(np.int64).max])


class Session(NamedTuple):
    """Keyframes in order of time."""

    stamps: IndexArray
    map_T_body: FloatArray
    odom_T_body: FloatArray  # NaN where it is not known
    spans: IndexArray  # (n, 2): the times that each stands for; ALWAYS beside a measured step

    @property
    def begins(self) -> int:
        return int(self.stamps[0] if self.spans[0, 0] == ALWAYS[0] else self.spans[0, 0])

    def at(self, stamps: IndexArray, odom_T_body: FloatArray) -> FloatArray:
        """map_T_body at these times, and NaN where there is none to give.

        Each odometry pose takes the corrections of the keyframes before and after it, blended by
        time. Where it or theirs is NaN, the keyframes' own poses are blended. After the last
        keyframe only odometry can tell. Where keyframes have been forgotten, those that are left
        answer for their own spans alone.
        """
        before = np.maximum(self.stamps.searchsorted(stamps, "right") - 1, 0)
        after = np.minimum(before + 1, len(self.stamps) - 1)
        until, since = self.spans[before, 1], self.spans[after, 0]
        gap = (before == after) & (until < ALWAYS[1])
        gap |= (until < since) & (since - until > 1)
        before[gap & (stamps >= since)] = after[gap & (stamps >= since)]
        after[gap] = before[gap]
        a, b = (
            poses.compose(self.map_T_body[k], poses.between(self.odom_T_body[k], odom_T_body))
            for k in (before, after)
        )
        blind = np.isnan(a + b).any(axis=1)
        a[blind], b[blind] = self.map_T_body[before[blind]], self.map_T_body[after[blind]]
        span = np.maximum(self.stamps[after] - self.stamps[before], 1)
        share = np.clip((stamps - self.stamps[before]) / span, 0, 1)
        result = poses.blended(a, b, share[:, None])
        result[(stamps < self.begins) | (blind & (stamps > self.stamps[-1]))] = np.nan
        result[gap & (stamps > self.spans[before, 1])] = np.nan
        result[gap & blind & (stamps != self.stamps[before])] = np.nan
        return result


def reckoned(keys: KeyArray, odometry: Edges, known: int, odom_T_known: FloatArray) -> FloatArray:
    """odom_T_body of ascending keys, by the steps from one of them; NaN beyond a missing step."""
    source, target = odometry["source"], odometry["target"]
    i, j = (keys.searchsorted(end).clip(max=len(keys) - 1) for end in (source, target))
    steps = (keys[i] == source) & (keys[j] == target) & (np.abs(i - j) == 1)
    is_known = keys == np.uint64(known)
    placed = np.where(is_known[:, None], odom_T_known, np.nan)
    return chain_poses(placed, is_known, i[steps], j[steps], odometry["pose"][steps])
