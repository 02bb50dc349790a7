import numpy as np
import pytest

from mac_ros.online.rest import Rest


def finishes(arrivals, until, cost=0.0):
    """The times at which a node with a period of 1 s would finish."""
    rest, times = Rest(), []
    for now in range(until):
        if now in arrivals:
            rest.cycled(now)
        elif rest.due(now, 1.0):
            rest.finished(cost)
            times.append(now)
    return times


def test_each_stop_is_finished_once_however_long_the_one_before():
    assert finishes({*range(20), *range(1000, 1020)}, 2000) == [25, 1025]


def test_no_input_needs_no_finishing():
    assert finishes(set(), 100) == []


@pytest.mark.parametrize("gap", [3, 10, 30])
def test_a_slow_front_end_is_not_at_rest_between_keyframes(gap):
    times = np.array(finishes(set(range(0, 20 * gap, gap)), 30 * gap))
    assert np.count_nonzero(times > 3 * gap) == 1 and times[-1] > 19 * gap


def test_a_dear_solve_is_not_repeated_at_every_short_stop():
    stop_and_go = {now for now in range(300) if now % 20 < 10}
    assert len(finishes(stop_and_go, 300, cost=3.0)) == 1
