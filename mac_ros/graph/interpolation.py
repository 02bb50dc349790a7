"""A session's pose at any time, from its keyframes."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.geometry import poses
from mac_ros.graph.edges import Edges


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
        result = _blended(a, b, np.clip((stamps - self.stamps[before]) / span, 0, 1)[:, None])
        result[(stamps < self.stamps[0]) | (blind & (stamps > self.stamps[-1]))] = np.nan
        return result


def reckoned(keys: KeyArray, odometry: Edges, known: int, odom_T_known: FloatArray) -> FloatArray:
    """odom_T_body of ascending keys, by the steps from one of them; NaN beyond a missing step."""
    source, target = odometry["source"], odometry["target"]
    low, high = np.minimum(source, target), np.maximum(source, target)
    row = keys.searchsorted(high).clip(1, len(keys) - 1)
    steps = (keys[row] == high) & (keys[row - 1] == low)
    motion, backward = odometry["pose"][steps], (source > target)[steps, None]
    chain, broken = np.tile(poses.IDENTITY, (len(keys), 1)), np.ones(len(keys), bool)
    chain[row[steps]], broken[row[steps]] = np.where(backward, poses.inverse(motion), motion), False
    for stride in 2 ** np.arange(len(keys).bit_length()):  # a prefix product, by doubling
        chain[stride:] = poses.compose(chain[:-stride], chain[stride:])
    chain[:, 3:] /= np.linalg.norm(chain[:, 3:], axis=1, keepdims=True)
    at, stretch = min(int(keys.searchsorted(np.uint64(known))), len(keys) - 1), broken.cumsum()
    result = poses.compose(odom_T_known, poses.between(chain[at], chain))
    result[(stretch != stretch[at]) | (int(keys[at]) != known)] = np.nan
    return result


def _blended(a: FloatArray, b: FloatArray, share: FloatArray) -> FloatArray:
    turn = poses.rotation_vector(poses.quaternion_product(poses.conjugate(a[:, 3:]), b[:, 3:]))
    rotation = poses.quaternion_product(a[:, 3:], poses.quaternion_of(share * turn))
    return np.hstack([a[:, :3] + share * (b[:, :3] - a[:, :3]), rotation])
