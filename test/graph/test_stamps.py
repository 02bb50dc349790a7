import numpy as np
from support.loops import planar_edges

from mac_ros.graph.stamps import tum_stamps


def times(keys, stamps, known=None, without=()):
    """For a chain of keys, each but the first dated by its edge."""
    keys = np.array(keys, np.uint64)
    edges = planar_edges(keys[:-1], keys[1:], [[1, 0, 0]] * len(stamps), False)
    edges["stamp"] = stamps
    result = tum_stamps(np.delete(edges, list(without)), keys, known)
    return None if result is None else result.tolist()


def test_known_times_are_kept_though_they_pause_or_go_back():
    assert times(range(5), [20, 320, 0, 15], {0: 0, 3: 5}, without=[2]) == [0, 20, 320, 5, 15]


def test_an_undated_pose_lies_a_usual_step_before_the_next():
    assert times(range(5), [20, 320, 330, 340]) == [10, 20, 320, 330, 340]
    assert times(range(6), [20, 30, 0, 900, 910], without=[2]) == [10, 20, 30, 890, 900, 910]
    assert times(range(6), [20, 30, 0, 34, 44], without=[2]) == [10, 20, 30, 32, 34, 44]


def test_poses_with_no_times_of_their_own_get_none():
    assert times(range(4), [0, 0, 0]) is times(range(4), [7, 7, 7]) is None
    assert times(range(6), [0, 0, 0, 5, 6]) is None
