import numpy as np
import pytest
from support.loops import planar_edges

from mac_ros.errors import InputError
from mac_ros.evaluation.truth import match_truth
from mac_ros.formats.trajectories import TrajectoryFile
from mac_ros.graph import poses

SECOND = 10**9
KEYS = np.arange(10, 20, dtype=np.uint64)


def line(x):
    return poses.from_planar(np.column_stack([x, np.zeros((len(x), 2))]))


def chain(start=None):
    edges = planar_edges(KEYS[:-1], KEYS[1:], [[1, 0, 0]] * 9, False)
    if start:
        edges["stamp"] = (start + np.arange(1, 10)) * SECOND
    return edges


def test_by_key_keeps_the_poses_that_both_have():
    file = TrajectoryFile("g2o", line(np.arange(15)), np.arange(15, dtype=np.uint64))
    truth, how = match_truth(file, chain())
    assert (how, truth.keys.tolist()) == ("key", [10, 11, 12, 13, 14])
    assert truth.poses[:, 0].tolist() == [10, 11, 12, 13, 14]


def test_by_time_interpolates_but_not_across_a_hole():
    times = np.arange(-1.03, 11, 0.1)
    times = times[(times < 3.5) | (times > 5.5)]
    stamps = np.rint((1000 + times) * SECOND).astype(np.int64)
    truth, how = match_truth(TrajectoryFile("tum", line(2 * times), None, stamps), chain(1000))
    assert (how, truth.keys.tolist()) == ("time", [11, 12, 13, 16, 17, 18, 19])
    np.testing.assert_allclose(truth.poses[:, 0], [2, 4, 6, 12, 14, 16, 18])


def test_by_row_only_if_there_is_one_for_each_pose():
    truth, how = match_truth(TrajectoryFile("kitti", line(np.arange(10))), chain())
    assert (how, truth.keys.tolist()) == ("row", KEYS.tolist())
    with pytest.raises(InputError, match="11 poses match none of the graph's 10"):
        match_truth(TrajectoryFile("kitti", line(np.arange(11))), chain())
