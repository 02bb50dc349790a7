import numpy as np
import pytest
from support.loops import planar_edges

from mac_ros.errors import InputError
from mac_ros.evaluation.truth import match_truth
from mac_ros.formats.trajectories import TrajectoryFile, read_trajectory
from mac_ros.geometry import poses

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


def circling(seconds):
    """Round a circle of 3 m, at a speed that varies."""
    angle = 0.3 * seconds + 0.3 * np.sin(seconds / 4)
    return poses.from_planar(np.column_stack([3 * np.sin(angle), 3 - 3 * np.cos(angle), angle]))


TIMES = np.arange(150) * 0.4
DRIVEN = circling(TIMES)
STEPS = poses.to_planar(poses.between(DRIVEN[:-1], DRIVEN[1:]))
DRIVE = planar_edges(np.arange(149), np.arange(1, 150), STEPS, False)
DRIVE["stamp"] = np.rint((1.7e9 + TIMES[1:]) * SECOND)


def paired(tmp_path, times, rows, edges=DRIVE, **options):
    """The pairing, how far it is from the poses driven, and what the user is told."""
    np.savetxt(tmp_path / "truth", np.column_stack([times, rows]), "%.9f")
    notes = []
    file = read_trajectory(tmp_path / "truth")
    truth, how = match_truth(file, edges, tell=notes.append, **options)
    assert len(truth.keys) >= 60
    distance = np.linalg.norm((truth.poses - DRIVEN[truth.keys])[:, :3], axis=1)
    return how, np.sqrt(np.mean(distance**2)), " ".join(notes)


@pytest.mark.parametrize("columns", [2, 3, 7])
def test_truth_once_a_second_follows_the_curve_between_its_rows(tmp_path, columns):
    times = np.arange(-0.7, 62)
    how, error, told = paired(tmp_path, 1.7e9 + times, circling(times)[:, :columns])
    assert how == "time" and "every 1 s" in told
    assert error < 0.003  # chords would give 0.03


def test_whole_numbers_are_seconds_or_keys_as_the_odometry_says_and_the_user_is_told(tmp_path):
    whole = np.arange(61.0)
    for rows, expected in ((circling(whole), "start"), (DRIVEN[:61], "key")):
        how, error, told = paired(tmp_path, whole, rows)
        assert how == expected and error < 0.01 and "guess" in told


def test_seconds_taken_for_keys_are_said_not_to_fit(tmp_path):
    whole, undated = np.arange(61.0), DRIVE.copy()
    undated["stamp"] = 0
    how, _, told = paired(tmp_path, whole, circling(whole), undated)
    assert how == "key" and "guess" in told and "differ from the odometry" in told
    how, _, told = paired(tmp_path, whole, circling(whole), by="key")
    assert how == "key" and "guess" not in told and "differ from the odometry" in told


def test_a_refusal_names_the_gap_or_the_two_clocks(tmp_path):
    times = np.arange(-0.7, 66, 4)
    with pytest.raises(InputError, match=r"every 4 s.*up to 3 s.*--truth-gap"):
        paired(tmp_path, 1.7e9 + times, circling(times))
    assert paired(tmp_path, 1.7e9 + times, circling(times), gap=5)[1] < 0.3
    with pytest.raises(InputError, match=r"from 1600000000.0 .* from 1700000000.4"):
        paired(tmp_path, 1.6e9 + TIMES[:99], DRIVEN[:99])
