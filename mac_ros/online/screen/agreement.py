"""Which closures ask for the same correction of the map. This ranks closures; it refuses none."""

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.graph import poses
from mac_ros.online.screen.rough_fit import Measurements

_ANGLE = 0.5  # radians by which two corrections may differ, and
_SHARE = 0.25  # the share of the way between two closures by which they may


def corrections(world_T_body: FloatArray, closures: Measurements) -> FloatArray:
    """The motion of the world around each closure's pose j that would satisfy it."""
    claimed = poses.compose(world_T_body[closures.i], closures.i_T_j)
    return poses.compose(claimed, poses.inverse(world_T_body[closures.j]))


def agree(
    world_T_body: FloatArray, closures: Measurements, first: IndexArray, second: IndexArray
) -> BoolArray:
    """For pairs of closures, whether both would move the second's later pose to one place."""
    motion, backward = corrections(world_T_body, closures), closures.i > closures.j
    motion[backward] = poses.inverse(motion[backward])
    later = world_T_body[np.maximum(closures.i, closures.j)]
    gap = poses.between(*(poses.compose(motion[k], later[second]) for k in (first, second)))
    way = np.linalg.norm(later[first, :3] - later[second, :3], axis=1)
    allowed = _SHARE * way + 10 * np.sqrt(closures.variance[second, 0])
    return (np.linalg.norm(gap[:, :3], axis=1) < allowed) & (np.abs(gap[:, 6]) > np.cos(_ANGLE / 2))


def support(world_T_body: FloatArray, closures: Measurements) -> IndexArray:
    """With how many of its neighbours in the list, near and far, each closure agrees."""
    count = len(closures.i)
    lags = 2 ** np.arange(9)
    first, lag = np.nonzero(np.arange(count)[:, None] + lags < count)
    second = first + lags[lag]
    agreed = agree(world_T_body, closures, first, second)
    return np.bincount(np.concatenate([first[agreed], second[agreed]]), minlength=count)
