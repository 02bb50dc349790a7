import json

import numpy as np
import pytest
from support import runs, stacks
from support.bags import assert_measures, feed, source_of

from mac_ros.formats.bags.definitions import blank_message
from mac_ros.sources import history, odometry

SESSION = 2**48


def at(seconds, x, yaw=0.0, frame="odom", variance=0.0):
    motion = runs.matrix([x, 0, 0, 0, 0, yaw])
    stamp, covariance = round(seconds * 1e9), variance * np.eye(6)
    message = stacks.odometry_message(blank_message, frame, "base", stamp, motion, covariance)
    return "odom", None, 0, message


def drive(start, count, x=0.0):
    """A quarter of a metre a second, so a keyframe every other message."""
    return [at(start + n, x + n / 4) for n in range(count)]


def closure(first, second, x=0.0):
    message = stacks.odometry_message(
        blank_message, first, second, 0, runs.matrix([x, 0, 0, 0, 0, 0])
    )
    return "loop_closures", None, 0, message


def ends(update):
    return update.added[["source", "target"]].tolist()


def test_keyframes_come_by_distance_or_angle_and_not_by_time():
    standing = [at(n, 0.5) for n in range(13, 100)]
    turning = [at(100 + n, 0.5, 0.2 * n) for n in range(7)]
    edges = feed(source_of("odometry"), [*drive(10, 3), *standing, *turning]).added
    assert (edges["stamp"] / 1e9).tolist() == [12, 103, 106]
    assert edges["pose"][:, 0].tolist() == [0.5, 0, 0]


def test_the_streams_covariance_is_not_taken_for_that_of_a_step():
    [edge] = feed(source_of("odometry"), [at(1, 0, variance=7), at(2, 1, variance=7)]).added
    assert edge["weight"] == pytest.approx(0.01**-2)


@pytest.mark.parametrize(
    ("rest", "reason"),
    [
        (drive(20, 3, x=50), "reset"),
        (drive(20, 3, x=0), "reset"),
        ([at(20 + n, 1 + n / 4, frame="odom2") for n in range(3)], "reset"),
        ([at(19, 1, variance=9999), *drive(20, 3, x=1)], "lost track"),
        ([at(19, 1, variance=1e6), *drive(20, 3, x=1)], "lost track"),
        ([at(19, np.nan), *drive(20, 3, x=1)], "lost track"),
        (drive(1, 3, x=1), "jumped back"),
    ],
)
def test_no_edge_spans_a_break(rest, reason):
    update = feed(source_of("odometry"), [*drive(10, 5), *rest])
    assert ends(update) == [(0, 1), (1, 2), (SESSION, SESSION + 1)]
    assert [reason in warning for warning in update.warnings] == [True]


def test_driving_through_the_origin_is_no_reset():
    assert ends(feed(source_of("odometry"), drive(10, 7, x=-1))) == [(0, 1), (1, 2), (2, 3)]


def test_a_variance_that_creeps_up_is_no_loss_of_track():
    messages = [at(10 + n, n / 4, variance=3000.0 * (n + 1)) for n in range(7)]
    assert ends(feed(source_of("odometry"), messages)) == [(0, 1), (1, 2), (2, 3)]


def test_a_message_out_of_order_is_skipped():
    update = feed(source_of("odometry"), [*drive(10, 3), at(11.5, 3), *drive(13, 2, x=0.75)])
    assert ends(update) == [(0, 1), (1, 2)]


def test_a_closure_waits_for_the_odometry_and_joins_sessions():
    source = source_of("odometry")
    feed(source, [*drive(10, 5), closure("11.5", "22.5", x=1.0)])
    assert source.pending == 1
    edge = feed(source, drive(20, 4, x=50)).added[-1]
    assert (edge["source"], edge["target"], source.pending) == (1, SESSION + 1, 0)
    assert edge["pose"][0] == pytest.approx(-0.125 + 1.0 - 0.125)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ("odom", "base_link", "not times"),
        ("5.0", "14.0", "no odometry"),
        ("10.0", "17.0", "no odometry"),
        ("12.0", "12.5", "one keyframe"),
    ],
)
def test_a_closure_that_cannot_be_placed_is_refused(first, second, cause):
    messages = [*drive(10, 5), *drive(20, 3, x=50), closure(first, second)]
    update = feed(source_of("odometry"), messages)
    assert [cause in refusal.cause for refusal in update.refusals] == [True]
    assert not update.added["closure"].any()


def test_after_time_jumps_back_closures_name_the_new_run():
    messages = [*drive(10, 5), closure("10.0", "16.0"), *drive(10, 9), closure("10.0", "14.0")]
    update = feed(source_of("odometry"), messages)
    assert ends(update)[-1] == (SESSION, SESSION + 2)
    assert (update.added["closure"].sum(), len(update.refusals)) == (1, 1)


def test_closures_for_the_far_future_do_not_crowd_out_the_rest(monkeypatch):
    monkeypatch.setattr(odometry, "MAX_WAITING", 3)
    source = source_of("odometry")
    far = [closure("10.0", f"{1000 + n}.0") for n in range(5)]
    update = feed(source, [*far, closure("10.0", "14.0"), *drive(10, 5)])
    assert (len(update.refusals), source.pending, ends(update)[-1]) == (3, 2, (0, 2))


def test_a_thinned_history_still_places_old_closures(monkeypatch):
    monkeypatch.setattr(history, "MAX_SAMPLES", 50)
    source = source_of("odometry")
    feed(source, [at(10 + n / 10, n / 100) for n in range(1001)])
    assert len(source._history.stamps) <= 50 + 21
    [edge] = feed(source, [closure("16.0", "110.0", x=2.0)]).added
    assert (edge["source"], edge["target"], edge["pose"][0]) == (1, 20, pytest.approx(2.1))


def test_a_restarted_node_carries_on_and_knows_the_old_keyframes():
    run = stacks.SPATIAL
    messages = list(stacks.plain_odometry(run, blank_message))
    before, after = (source_of("odometry", **stacks.KEYFRAMES) for _ in range(2))
    held = feed(before, messages[: 1 + 4 * 17]).added
    after.restore(json.loads(json.dumps(before.state())), held)
    update = feed(after, messages[1 + 4 * 17 :])
    assert_measures(np.concatenate([held, update.added]), run)
    [edge] = feed(after, [closure(str(runs.stamp_of(0)), str(runs.stamp_of(30)))]).added
    assert (edge["source"], edge["target"]) == (0, 30)


def test_keys_never_clash_when_the_saved_state_lags_the_edges():
    before, after = source_of("odometry"), source_of("odometry")
    held = feed(before, drive(10, 3)).added
    state = before.state()
    after.restore(state, np.concatenate([held, feed(before, drive(13, 2, x=0.75)).added]))
    assert ends(feed(after, drive(15, 3, x=1.25))) == [(SESSION, SESSION + 1)]
