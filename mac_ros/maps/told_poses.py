"""The poses as a front end last heard them, so that it need hear only of those that moved."""

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory

# Far below a lidar's noise: a turn by so many radians moves a point 10 m away by so many metres.
_LEAST_SHIFT = 1e-3
_LEAST_TURN = 1e-4


class ToldPoses:
    def __init__(self, trajectory: Trajectory) -> None:
        self._told = trajectory

    def moved(self, trajectory: Trajectory) -> IndexArray | None:
        """The rows that are new or have moved, and now count as told. None if a pose has gone.

        A pose is compared with what was told of it, so that small moves cannot add up unseen.
        """
        if not np.isin(self._told.keys, trajectory.keys, assume_unique=True).all():
            return None
        rows = trajectory.keys.searchsorted(self._told.keys)
        still = _is_negligible(poses.between(self._told.poses, trajectory.poses[rows]))
        told = trajectory.poses.copy()
        told[rows[still]] = self._told.poses[still]
        self._told = Trajectory(trajectory.keys, told)
        return np.delete(np.arange(len(told)), rows[still])


def _is_negligible(motions: FloatArray) -> BoolArray:
    shift = np.linalg.norm(motions[:, :3], axis=1)
    turn = 2 * np.linalg.norm(motions[:, 3:6], axis=1)  # for small angles
    return (shift < _LEAST_SHIFT) & (turn < _LEAST_TURN)
