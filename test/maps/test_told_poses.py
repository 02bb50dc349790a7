import numpy as np

from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.maps.told_poses import ToldPoses


def trajectory(planar_by_key):
    keys, planar = zip(*sorted(planar_by_key.items()), strict=True)
    return Trajectory(np.array(keys, np.uint64), poses.from_planar(np.array(planar, float)))


def test_small_moves_are_told_once_they_add_up():
    told = ToldPoses(trajectory({1: (0, 0, 0), 2: (5, 0, 0), 3: (9, 0, 0)}))
    moved = [
        told.moved(trajectory({1: (0, 0, 0), 2: (5, 4e-4 * k, 0), 3: (9, 0, 6e-5 * k)})).tolist()
        for k in range(1, 7)
    ]
    assert moved == [[], [2], [1], [2], [], [1, 2]]


def test_new_poses_are_told_and_a_lost_one_needs_the_whole():
    told = ToldPoses(trajectory({2: (0, 0, np.pi)}))
    rows = told.moved(trajectory({1: (1, 0, 0), 2: (0, 0, -np.pi), 2**64 - 2: (2, 0, 0)}))
    assert rows.tolist() == [0, 2]
    assert told.moved(trajectory({1: (1, 0, 0), 2: (0, 0, np.pi)})) is None
