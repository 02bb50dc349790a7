"""Two sessions drive one straight road, a metre apart, so every true pose is known."""

import numpy as np
import pytest

from mac_ros import MacRosError, Sparsifier

DAY = 1 << 48
NOISE = np.diag([0.02, 0.02, 0.002]) ** 2
GUESS = np.diag([0.5, 0.5, 0.26]) ** 2


def two_days(**settings):
    sparsifier = Sparsifier(**settings)
    for first in (0, DAY):
        for key in range(first, first + 40):
            sparsifier.add_odometry(key, key + 1, (1, 0, 0), NOISE)
    return sparsifier


def match(sparsifier, old, new):
    """True if the two are equal."""
    return sparsifier.add_loop_closure(old, DAY + new, (0, 1, 0), NOISE)


def states(sparsifier):
    sparsifier.cycle()
    return {closure.id: closure.state for closure in sparsifier.closures()}


def test_every_held_measurement_is_listed_under_its_id_with_its_residual():
    sparsifier = two_days(budget=2)
    true = [match(sparsifier, key, key) for key in range(0, 40, 4)]
    false = match(sparsifier, 10, 22)
    waiting = match(sparsifier, 5, 99)
    fixes = [sparsifier.add_position(key, (7, 3 + key), np.eye(2)) for key in range(0, 40, 8)]
    sparsifier.cycle()
    listed = {closure.id: closure for closure in sparsifier.closures()}
    assert sorted(listed[id_].state for id_ in true) == ["dropped"] * 8 + ["retained"] * 2
    assert {listed[id_].state for id_ in fixes} == {"believed"}
    assert max(listed[id_].metres for id_ in true + fixes) < 0.01
    assert listed[false].state == "rejected" and "12 m" in listed[false].reason
    assert listed[false].metres == pytest.approx(12, abs=0.01)
    assert listed[waiting].state == "pending" and np.isnan(listed[waiting].metres)


def test_a_rejection_and_its_undoing_both_survive_a_restart(tmp_path):
    with two_days(state_dir=str(tmp_path)) as sparsifier:
        join = match(sparsifier, 3, 20)
        sparsifier.cycle()
        assert sparsifier.closures()[0].reason == "it alone joins sessions 0 and 1"
        assert not sparsifier.unreject(join).done and not sparsifier.reject(17).done
        assert sparsifier.reject(join, "seen by eye") == (True, "rejected 1 closure")
        assert sparsifier.cycle().status.components == 2
    with Sparsifier(state_dir=str(tmp_path)) as sparsifier:
        match(sparsifier, 3, 20)
        assert states(sparsifier) == {join: "rejected"}
        assert sparsifier.closures()[0].reason == "seen by eye"
        assert sparsifier.unreject(join).done
    with Sparsifier(state_dir=str(tmp_path)) as sparsifier:
        assert states(sparsifier) == {join: "retained"}
        status = sparsifier.status()
        assert (status.components, status.rejected, status.loop_closures_seen) == (1, 0, 1)
        sparsifier.reject(join)
        sparsifier.cycle()
        assert sparsifier.pin(DAY + 20, 3) == (True, "pinned 1 closure")
        assert states(sparsifier) == {join: "pinned"}
        assert sparsifier.reject(join) == (False, "it is pinned, so unpin first")


def test_a_dropped_session_leaves_nothing_behind(tmp_path):
    with two_days(state_dir=str(tmp_path)) as sparsifier:
        joins = [match(sparsifier, key, key) for key in (1, 2, 3, 99)]
        sparsifier.reject(joins[0])
        sparsifier.pin(2, DAY + 2)
        sparsifier.cycle()
        sparsifier.add_odometry(DAY + 40, DAY + 41, (1, 0, 0))
        assert sparsifier.drop_session(2) == (False, "there is no such session: the graph has 0, 1")
        with pytest.raises(MacRosError, match="not a session"):
            sparsifier.drop_session("yesterday")
        assert sparsifier.drop_session(1) == (True, "dropped 41 odometry edges and 3 closures")
        status = sparsifier.cycle().status
        assert (status.poses, status.pending, status.rejected, status.pinned) == (41, 0, 0, 0)
    with two_days(state_dir=str(tmp_path)) as sparsifier:  # which sends both days again
        assert states(sparsifier) == {} and sparsifier.status().poses == 41
        assert not sparsifier.drop_session(0).done


@pytest.mark.parametrize("dimension", ["2d", "3d"])
def test_an_initial_pose_tests_the_matches_until_one_agrees(dimension, tmp_path):
    settings = {"state_dir": str(tmp_path), "dimension": dimension}
    with two_days(**settings) as sparsifier:
        before = match(sparsifier, 30, 2)
        assert states(sparsifier) == {before: "retained"}
        assert not sparsifier.place(5, (0, 0, 0), GUESS).done
        assert sparsifier.place(DAY + 10, (10.6, 1.3, 0.1), GUESS).done
    with Sparsifier(**settings) as sparsifier:
        after = match(sparsifier, 5, 20)
        assert states(sparsifier) == {before: "rejected", after: "rejected"}
        assert "from its initial pose" in sparsifier.closures()[0].reason
        true = match(sparsifier, 21, 21)
        assert states(sparsifier) == {before: "rejected", after: "rejected", true: "retained"}


def test_a_wrong_initial_pose_gives_way_to_five_matches():
    sparsifier = two_days()
    sparsifier.place(DAY, (20, 1, 0), GUESS)
    for key in range(4):
        match(sparsifier, key, key)
        assert set(states(sparsifier).values()) == {"rejected"}
    match(sparsifier, 4, 4)
    sparsifier.cycle()
    assert list(states(sparsifier).values()) == ["retained"] * 5
