import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mac_ros.graph.classification import find_closures, sole_ties
from mac_ros.graph.keys import as_key


def closures_among(pairs):
    source, target = np.array(pairs, np.uint64).T
    closure = find_closures(source, target, np.zeros(len(pairs), bool))
    closure &= ~sole_ties(source, target, closure)
    return [pair for pair, is_closure in zip(pairs, closure, strict=True) if is_closure]


def chain(count):
    return [(k, k + 1) for k in range(count - 1)]


def test_odometry_joins_neighbours_within_one_track():
    pairs = [(0, 10), (20, 10), (0, 20), (20, as_key("a0")), (as_key("a0"), as_key("a1"))]
    assert closures_among(pairs) == pairs[2:4]


@pytest.mark.parametrize("width", [2, 3, 5, 10])
@pytest.mark.parametrize("late_start", [False, True])
def test_a_window_of_predecessors_is_odometry(width, late_start):
    first = width + 1 if late_start else 1
    window = [(i, j) for j in range(first, 60) for i in range(max(j - width, 0), j)]
    loops = [(3, 50), (59, 20), (30, 31 + width)]
    assert closures_among(window + loops) == loops
    assert closures_among([pair for k, pair in enumerate(window) if k % 7] + loops) == loops


def test_a_chain_that_passes_a_pose_by_is_whole():
    pairs = [(0, 1), (1, 2), (1, 3), (3, 4), (4, 5), (5, 6), (4, 6), (0, 6)]
    assert closures_among(pairs) == pairs[-2:]


def test_a_run_barely_longer_than_its_window():
    assert not closures_among([(i, 6) for i in range(1, 6)])


def test_each_track_has_its_own_window():
    a = as_key("a0")
    other = [(a + i, a + j) for i, j in [*chain(90), (4, 6)]]
    assert closures_among(chain(20) + [(k, k + 2) for k in range(18)] + other) == other[-1:]


@pytest.mark.parametrize(
    ("count", "closures"),
    [
        (4, [(0, 2), (1, 3)]),
        (40, [(k, k + 2) for k in range(0, 38, 3)]),
        (40, [(k, k + 4) for k in range(36)]),
        (12, [(i, j) for i, j in itertools.combinations(range(12), 2) if j > i + 1]),
    ],
    ids=["toy", "now and then", "laps", "complete"],
)
def test_short_closures_are_no_window(count, closures):
    assert closures_among(chain(count) + closures) == closures


def test_robots_with_interleaved_ids_keep_their_chains():
    assert closures_among([(k, k + 2) for k in range(20)] + [(0, 15)]) == [(0, 15)]


@given(st.lists(st.lists(st.integers(0, 30), min_size=2, max_size=2, unique=True), min_size=1))
def test_odometry_mentions_every_pose_whatever_the_order(pairs):
    closures = closures_among(pairs)
    assert {k for pair in pairs if pair not in closures for k in pair} == set(np.ravel(pairs))
    assert closures_among([pair[::-1] for pair in pairs[::-1]]) == [c[::-1] for c in closures[::-1]]
