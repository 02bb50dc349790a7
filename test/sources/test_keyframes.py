import json
from dataclasses import replace

import numpy as np
import pytest
from support import runs, stacks
from support.bags import assert_measures, feed, source_of
from support.drives import circle, converted, laps, lost, odom, restarted

from mac_ros.formats.bags.definitions import blank_message
from mac_ros.graph.edges import is_planar
from mac_ros.sources import history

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
    messages = [*drive(10, 5), closure("10.0", "16.0"), *drive(10, 9, x=7), closure("10.0", "14.0")]
    update = feed(source_of("odometry"), messages)
    assert ends(update)[-1] == (SESSION, SESSION + 2)
    assert (update.added["closure"].sum(), len(update.refusals)) == (1, 1)


def test_a_thinned_history_still_places_old_closures(monkeypatch):
    monkeypatch.setattr(history, "MAX_SAMPLES", 50)
    source = source_of("odometry")
    journal = feed(source, [at(10 + n / 10, n / 100) for n in range(1001)]).journal
    stored = [kind for (kind, _), record in journal.items() if record is not None]
    assert 21 < stored.count("sample") <= 50 + 21  # the limit, and the keyframes
    [edge] = feed(source, [closure("16.0", "110.0", x=2.0)]).added
    assert (edge["source"], edge["target"], edge["pose"][0]) == (1, 20, pytest.approx(2.1))


@pytest.mark.parametrize(
    ("settings", "variances", "planar"),
    [
        ({}, [1, 1, 1e6, 1e6, 1e6, 1], True),
        ({"step_covariance": True}, [1e-5, 0, *[np.finfo(float).max] * 3, 1e-6], True),
        ({"dimension": "2d"}, None, True),
        ({}, [1] * 6, False),
    ],
)
def test_a_rough_floor_is_2d_and_level_if_the_stream_says_so(settings, variances, planar):
    bumps = np.random.default_rng(0).normal(0, 0.01, (60, 6)) * [0, 0, 1, 1, 1, 0]
    messages = [odom(k, circle(k) @ runs.matrix(bumps[k]), variances) for k in range(60)]
    update = converted(messages, **settings)
    assert is_planar(update.added).tolist() == [planar] * 9 and not update.warnings
    assert update.starts[0].pose[3:5].any() != planar


def test_a_height_that_is_not_measured_may_drift_away():
    sinking = [runs.matrix([k / 10, 0, -k / 200, 0, 0.05, 0]) for k in range(200)]
    update = converted([odom(k, p, [1, 1, 1e6, 1e6, 1e6, 1]) for k, p in enumerate(sinking)])
    assert is_planar(update.added).all() and not update.warnings


def test_an_unusable_step_covariance_does_not_cut_the_track():
    messages = [odom(k, circle(k), [np.nan if k == 20 else 1e-4] * 6) for k in range(60)]
    update = converted(messages, step_covariance=True)
    assert len(update.added) == 9 and "default sigmas" in update.warnings[0]


def test_a_restart_at_any_message_changes_nothing(monkeypatch):
    monkeypatch.setattr(history, "MAX_SAMPLES", 100)
    messages = laps(260)
    messages[30], messages[50:60] = lost(30), []
    messages[70] = odom(80, circle(80), stamp=0)
    messages.insert(5, messages.pop(-20))  # a closure that waits
    source, updates = source_of("odometry"), []
    for message in messages:
        updates.append(feed(source, [message]))
        source = restarted(source, updates)
    expected = converted(messages)
    assert expected.added["closure"].sum() == 3
    assert (
        np.concatenate([u.added for u in updates])["id"].tolist() == expected.added["id"].tolist()
    )
    assert [start.key for start in source.starts] == [start.key for start in expected.starts]


def test_a_restart_keeps_the_covariance_of_a_step_under_way():
    run = stacks.SPATIAL
    messages = list(stacks.plain_odometry(run, blank_message))
    source = source_of("odometry", **stacks.KEYFRAMES)
    first = feed(source, messages[: 4 * 17])
    rest = feed(restarted(source, [first]), messages[4 * 17 :])
    assert_measures(np.concatenate([first.added, rest.added]), run)


def test_what_is_stored_at_each_tick_does_not_grow_with_the_run():
    source, sizes = source_of("odometry"), []
    for k in range(3000):
        update = feed(source, [lost(k) if k % 50 == 7 else odom(k, circle(k))])
        sizes.append(len(json.dumps(source.state())) + sum(map(len, update.journal.values())))
    assert max(sizes[-200:]) < 1.1 * max(sizes[200:400])


def test_a_state_with_no_journal_carries_on_and_knows_the_old_keyframes():
    """As format 1 first was. Its map began at the origin, and still does."""
    source, held = source_of("odometry"), feed(source_of("odometry"), drive(10, 5, x=3)).added
    keyframe = [2, [4.0, 0, 0, 0, 0, 0, 1], 14 * 10**9, "odom"]
    source.restore({"keyframe": keyframe, "tracking": True, "starts": [[0, 10**10]]}, held)
    update = feed(source, [*drive(15, 4, x=4.25), closure("10.0", "18.0")])
    assert ends(update) == [(2, 3), (3, 4), (0, 4)]
    assert [(s.key, s.stamp, s.pose[0]) for s in source.starts] == [(0, 10**10, 0)]
    assert feed(
        restarted(source, [replace(update, added=held), update]), drive(19, 2, x=5.25)
    ).added["target"].tolist() == [5]


def test_a_bag_played_again_adds_nothing_to_a_store_with_no_journal():
    bag = [lost(k) if k == 100 else odom(k, circle(k + 30)) for k in range(200)]
    before, source = source_of("odometry"), source_of("odometry")
    stored = feed(before, bag)
    starts = [[start.key, start.stamp] for start in stored.starts]
    state = {"keyframe": before.latest_keyframe.as_json(), "tracking": True, "starts": starts}
    source.restore(state, stored.added)
    resumed = restarted(source, [replace(source.drain(), added=stored.added)])
    for update in (feed(source, bag), feed(resumed, bag)):
        assert not len(update.added) and not update.starts


def test_keys_never_clash_when_the_saved_state_lags_the_edges():
    before, after = source_of("odometry"), source_of("odometry")
    held = feed(before, drive(10, 3)).added
    state = before.state()
    after.restore(state, np.concatenate([held, feed(before, drive(13, 2, x=0.75)).added]))
    assert ends(feed(after, drive(15, 3, x=1.25))) == [(SESSION, SESSION + 1)]
