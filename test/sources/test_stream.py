"""Breaks told from hiccups, through the odometry source."""

import numpy as np
import pytest
from support import runs
from support.bags import feed, source_of
from support.drives import (
    TICK,
    circle,
    closure,
    converted,
    flat,
    laps,
    lost,
    matrix_of,
    odom,
    restarted,
    stamp_of,
)

from mac_ros.geometry.poses import IDENTITY, Trajectory
from mac_ros.graph.placement import in_map
from mac_ros.graph.spanning import chain_poses


def line(ticks, speed=1.0):
    return [odom(tick, flat(speed * tick / 10)) for tick in ticks]


def mapped(update):
    """Dead reckoning in the map: the tick and the matrix of each keyframe."""
    edges, starts = update.added[~update.added["closure"]], {s.key: s for s in update.starts}
    keys = np.union1d(edges["source"], edges["target"])
    i, j = (np.searchsorted(keys, edges[end]) for end in ("source", "target"))
    origin = np.tile(IDENTITY, (len(keys), 1))
    local = chain_poses(origin, np.zeros(len(keys), bool), i, j, edges["pose"])
    placed = in_map(Trajectory(keys, local), edges, starts).at(edges["target"])
    return zip((edges["stamp"] - runs.START) / TICK, map(matrix_of, placed), strict=True)


def assert_follows(update, truth, sessions=1, metres=1e-6):
    assert len({start.key for start in update.starts}) == sessions
    for tick, pose in mapped(update):
        np.testing.assert_allclose(pose, truth(tick), atol=metres)


@pytest.mark.parametrize("speed", [0.3, 2, 15, 40])
@pytest.mark.parametrize("missing", [1, 3, 20, 300])
def test_lost_messages_are_no_break(speed, missing):
    update = converted(line([*range(50), *range(50 + missing, 90 + missing)], speed))
    assert_follows(update, lambda tick: flat(speed * tick / 10))
    assert not update.warnings


@pytest.mark.parametrize("missing", [2, 10, 50, 100])
def test_a_dropout_that_ends_at_the_origin_is_no_break(missing):
    ticks = [*range(200 - missing), *range(200, 260)]
    assert_follows(converted([odom(tick, circle(tick)) for tick in ticks]), circle)


@pytest.mark.parametrize("early", [[3], [2, 3], [-300, 3], [-600, -300, 3], range(-3000, 4, 300)])
@pytest.mark.parametrize("speed", [1, 3])
def test_pauses_do_not_hold_back_the_messages_after_them(early, speed):
    def truth(tick):
        return flat(5 + speed * max(tick - 300, 0) / 10, 4)

    update = converted([odom(k, truth(k)) for k in [*early, *range(300, 331)]])
    assert_follows(update, truth)
    assert update.added["stamp"][-1:].tolist() == [stamp_of(330)] and not update.warnings


def test_a_pause_after_the_first_message_is_not_taken_for_the_rate():
    update = converted([odom(k, flat(max(k / 10, 29.5), 4)) for k in [3, *range(300, 306)]])
    assert update.added["stamp"].tolist() == [stamp_of(300), stamp_of(305)]


@pytest.mark.parametrize("losses", [[101], [102], [105], [101, 103]])
@pytest.mark.parametrize("restart", [False, True])
def test_a_loss_breaks_the_track_after_the_messages_that_still_wait(losses, restart):
    ticks = [*range(50), *range(100, 130)]
    messages = [lost(k) if k in losses else odom(k, flat(k / 10)) for k in ticks]
    source, cut = source_of("odometry"), ticks.index(losses[0]) + 1
    before = feed(source, messages[:cut])
    after = feed(restarted(source, [before]) if restart else source, messages[cut:])
    starts = [start.stamp for start in [*before.starts, *after.starts]]
    assert starts == [stamp_of(0), *(stamp_of(k + 1) for k in losses)]


def test_a_car_may_set_off_unheard():
    def truth(tick):
        return flat(max(tick / 10 - 2, 0) ** 2)

    ticks = [*range(20), *range(120, 140)]
    assert_follows(converted([odom(tick, truth(tick)) for tick in ticks]), truth)


def test_an_edge_over_lost_keyframes_is_as_uncertain_as_they_would_be():
    edges = converted(line([*range(11), *range(60, 80)])).added
    assert (1e4 / edges["weight"][:4]).tolist() == pytest.approx([1, 1, 10, 1])


def test_sharp_corners_and_sudden_starts_are_no_break():
    def truth(tick):
        side, along = divmod(max(int(tick) - 5, 0), 4)
        corner = np.linalg.matrix_power(flat(6, 0, np.pi / 2), side)
        return corner @ flat(1.5 * along)

    update = converted([odom(tick, truth(tick)) for tick in range(60)])
    assert_follows(update, truth)
    assert len(update.added) >= 53 and not update.warnings


@pytest.mark.parametrize("sigma", [0.002, 0.02, 0.05])
def test_noisy_poses_and_stamps_raise_no_alarm(sigma):
    rng = np.random.default_rng(0)
    noisy = [
        odom(k + rng.uniform(-0.4, 0.4), circle(max(k - 300, 0)) @ flat(*rng.normal(0, sigma, 2)))
        for k in range(900)
    ]
    update = converted(noisy)
    assert len(update.starts) == 1 and not update.warnings


@pytest.mark.parametrize(("speed", "at"), [(0.2, 25), (1, 8), (1, 30), (1, 300), (15, 10)])
@pytest.mark.parametrize("pitch", [0, 0.35])
@pytest.mark.parametrize("first", [0, 0.04])
def test_a_restart_is_a_break_even_nearby_or_tilted(speed, at, pitch, first):
    def truth(tick):
        return flat(speed * tick / 10) @ runs.matrix([0, 0, 0, 0, pitch, 0])

    shift = flat(first - speed * at / 10)
    messages = [odom(k, truth(k) if k < at else shift @ truth(k)) for k in range(at + 60)]
    update = converted(messages)
    assert_follows(update, truth, sessions=2)
    assert ["was reset" in warning for warning in update.warnings] == [True]


@pytest.mark.parametrize("heard", [1, 2])
def test_a_restart_just_after_a_dropout_goes_on_from_where_the_robot_was_last_heard(heard):
    old = line([*range(50), *range(80 - heard, 80)], 5)
    new = [odom(80 + k, flat(k / 2)) for k in range(20)]
    assert_follows(converted([*old, *new]), lambda tick: flat(tick / 2), sessions=2)


@pytest.mark.parametrize("speed", [0, 15])
def test_a_car_that_is_still_under_way_has_driven_on_through_a_restart(speed):
    new = [odom(70 + k, flat(speed * k / 10)) for k in range(5)]
    [_, start] = converted([*line(range(51), 15), *new]).starts
    assert start.pose[0] == pytest.approx(2 * speed)


def test_a_restart_that_knows_no_gravity_leaves_the_map_level():
    def truth(tick):
        return flat(0, 0, 1) @ flat(tick / 10) @ runs.matrix([0, 0, 0, 0, 0.3, 0])

    new_T_old = np.linalg.inv(truth(40))
    messages = [odom(k, truth(k) if k < 40 else new_T_old @ truth(k)) for k in range(80)]
    assert_follows(converted(messages), truth, sessions=2)


def test_a_restart_after_a_silence_goes_on_from_where_the_robot_stood():
    messages = [*line(range(41)), *(odom(80 + k, flat(k / 10)) for k in range(30))]
    assert_follows(converted(messages), lambda k: flat(k / 10 - 4 * (k > 40)), sessions=2)


@pytest.mark.parametrize("silence", [30, 1000, 10**6])
def test_a_restart_on_a_course_that_leads_home_later_is_a_break(silence):
    messages = [odom(k + silence * (k >= 130), circle(k % 130)) for k in range(160)]
    assert len(converted(messages).starts) == 2


def test_a_restart_shows_in_the_heading_of_a_robot_that_turned_on_the_spot():
    turning = [odom(k, flat(0, 0, min(k / 10, 2))) for k in range(30)]
    [_, start] = converted([*turning, *(odom(30 + k, flat(0)) for k in range(5))]).starts
    assert start.stamp == stamp_of(30)


@pytest.mark.parametrize(
    ("step", "turn"),
    [(0.5, [0, 0, 1.3]), (0.1, [0, 0, -0.6]), (1, [0, 0, 3.1]), (0.5, [1.3, 0, 0])],
)
def test_a_leap_of_the_orientation_is_a_break(step, turn):
    """`step` is in ticks: 0.5 is 20 Hz."""
    leap = circle(60) @ runs.matrix([0, 0, 0, *turn]) @ np.linalg.inv(circle(60))
    ticks = step * np.arange(round(90 / step))
    messages = [odom(k, leap @ circle(k) if k >= 60 else circle(k)) for k in ticks]
    update = converted(messages)
    assert [start.stamp for start in update.starts] == [stamp_of(0), stamp_of(60)]
    if turn[2]:  # the new session starts where the robot would have coasted to
        assert_follows(update, circle, sessions=2, metres=1e-3)
    assert len(converted(messages, odometry_jump=8.0).starts) == 1


def test_one_wild_heading_costs_one_message():
    messages = laps()
    messages[70] = odom(70, circle(70) @ flat(0, 0, 2))
    assert_follows(converted(messages), circle)


@pytest.mark.parametrize(
    "heading",
    [
        lambda tick, _: 2.5 * np.clip(tick - 20, 0, 10),
        lambda tick, _: 0.3 * (tick - tick % 2.4),
        lambda tick, rng: rng.normal(0, 0.2),
    ],
    ids=["a sudden spin at 25 rad/s", "measured at 4 Hz and sent at 50", "a noisy compass"],
)
def test_fast_held_and_noisy_turns_are_no_break(heading):
    rng = np.random.default_rng(0)
    ticks = np.arange(0, 100, 0.2)
    assert len(converted([odom(k, flat(2, 1, heading(k, rng))) for k in ticks]).starts) == 1


@pytest.mark.parametrize(("jump", "sessions"), [(1.0, 2), (5.0, 1)])
def test_odometry_jump_is_how_far_a_pose_may_leap(jump, sessions):
    messages = [odom(k, flat(k / 10, 3 * (k > 50))) for k in range(80)]
    assert len(converted(messages, odometry_jump=jump).starts) == sessions


@pytest.mark.parametrize("variance", [None, 9999, 1e4, np.inf])
def test_lost_tracking_goes_on_in_the_same_frame(variance):
    messages = [odom(k, circle(k)) for k in range(180)]
    messages[100:130] = [
        odom(k, circle(99), [variance] * 6) if variance else lost(k) for k in range(100, 130)
    ]
    assert_follows(converted(messages), circle, sessions=2)


@pytest.mark.parametrize("seconds", [None, -1e9, -100, -2, -0.5, 0.5, 2, 100, 1e8])
@pytest.mark.parametrize("at", [1, 2, 190])
def test_a_stray_stamp_costs_one_message(seconds, at):
    messages = laps()
    expected = converted(messages[:at] + messages[at + 1 :]).added
    messages[at] = odom(at, circle(at), stamp=0 if seconds is None else stamp_of(at + 10 * seconds))
    update = converted(messages)
    assert_follows(update, circle)
    assert len(update.added) == len(expected) and not update.refusals
    assert at == 1 or update.added["id"].tolist() == expected["id"].tolist()


@pytest.mark.parametrize("stamp", [0, 5, *map(stamp_of, [10**6, 300, 40, 8, 5])])
def test_a_stray_first_stamp_costs_one_message(stamp):
    update = converted([odom(0, circle(0), stamp=stamp), *laps()[1:]])
    assert_follows(update, circle)
    assert update.starts[-1].stamp == stamp_of(1)


def test_one_wild_pose_costs_one_message():
    messages = laps()
    messages[70] = odom(70, flat(0))
    assert_follows(converted(messages), circle)


def test_a_run_of_stray_stamps_leaves_the_old_times_to_closures():
    messages = laps()
    messages[150:170] = [odom(k, circle(k), stamp=k * TICK) for k in range(150, 170)]
    update = converted(messages)
    assert_follows(update, circle, sessions=2)
    assert update.added["closure"].sum() == 12  # all but the one to a misdated moment


def test_a_clock_set_back_a_little_is_no_break():
    messages = [odom(k - 8 * (k > 50), flat(1.5 * k)) for k in range(100)]
    update = converted(messages)
    assert len(update.starts) == 1
    assert update.added["pose"][:, 0].sum() == pytest.approx(1.5 * 99)


@pytest.mark.parametrize("heard", [slice(None), slice(25, None), slice(None, 250)])
def test_a_bag_played_again_adds_nothing(heard):
    bag = laps()
    bag[90], bag[120] = lost(90), odom(120, circle(120), stamp=stamp_of(5000))
    bag[150:180] = [odom(k, flat(9, 9) @ circle(k)) for k in range(150, 180)]
    first = [message for k, message in enumerate(bag) if not 60 < k < 75][heard]
    source = source_of("odometry")
    once, twice, thrice = (feed(source, messages) for messages in (first, bag, bag))
    assert not twice.starts and not thrice.starts
    assert set(thrice.added["id"]) <= {*once.added["id"], *twice.added["id"]}
    assert heard.stop or set(twice.added["id"]) <= set(once.added["id"])


def test_doubled_messages_change_nothing():
    messages = line([*range(30), *range(40, 70)], 15)
    doubled = converted([message for message in messages for _ in range(2)])
    assert doubled.added["id"].tolist() == converted(messages).added["id"].tolist()


@pytest.mark.parametrize(
    ("offset", "names"),
    [(0.3, {}), (0.8, {}), (3, {}), (50, {}), (0.01, {"frame": "vio"}), (0.01, {"body": "camera"})],
)
@pytest.mark.parametrize(("every", "lag"), [(1, 0), (1, 0.5), (3, 0.3), (1, -7), (1, 900)])
def test_of_two_publishers_one_is_followed(offset, names, every, lag):
    messages = []
    for k in range(300):
        if not 100 < k < 110:
            messages.append(odom(k, circle(k)))
        if k % every == 0:
            messages.append(odom(k + lag, flat(0, offset) @ circle(k + lag % 1), **names))
    update = converted(messages)
    assert_follows(update, circle)
    assert any("two publishers" in warning for warning in update.warnings)


def test_a_faster_second_publisher_does_not_take_over():
    messages = [(k, odom(k, circle(k))) for k in range(200)]
    messages += [(k, odom(k, flat(5, 5) @ circle(k))) for k in np.arange(0.1, 200, 0.2)]
    assert_follows(converted([message for _, message in sorted(messages)]), circle)


def test_two_publishers_that_drift_apart_are_told_apart():
    messages = []
    for k in range(600):
        messages += [odom(k, flat(k / 10)), odom(k + 0.5, flat((k + 0.5) / 10, k / 200))]
    update = converted(messages)
    assert len(update.starts) == 1 and "two publishers" in " ".join(update.warnings)
    assert np.abs([runs.vector(matrix_of(p))[1] for p in update.added["pose"]]).sum() < 3.5


def test_the_second_publisher_takes_over_when_the_first_ends():
    messages = []
    for k in range(150):
        messages += [odom(k, circle(k))] * (k < 80) + [odom(k + 0.5, flat(7) @ circle(k + 0.5))]
    assert_follows(converted(messages), circle, sessions=2, metres=0.01)


def test_the_end_of_a_bag_settles_its_last_message():
    source = source_of("odometry")
    feed(source, [*line([0, 5, 10, 15, 300]), closure(0, 300)])
    source.finish()
    assert source.drain().added["target"].tolist() == [4, 4]


@pytest.mark.parametrize("begins", [0, 30])
@pytest.mark.parametrize("speed", [0, 0.5])
def test_two_publishers_that_differ_in_heading_alone_are_not_zipped(begins, speed):
    def truth(tick):
        return flat(speed * tick / 10)

    messages = []
    for k in range(100):
        messages += [odom(k, truth(k))] + [odom(k + 0.3, truth(k + 0.3) @ flat(0, 0, 0.6))] * (
            k >= begins
        )
    update = converted(messages)
    assert_follows(update, truth)
    assert len(update.added) == int(speed * 9.9 / 0.5)
    assert "two publishers" in " ".join(update.warnings)


def test_a_faster_publisher_that_comes_later_and_nearby_does_not_take_over():
    messages = [(k, odom(k, circle(k))) for k in range(200)]
    messages += [(k, odom(k, flat(0, 0.4) @ circle(k))) for k in np.arange(50.1, 200, 0.2)]
    assert_follows(converted([message for _, message in sorted(messages)]), circle)


@pytest.mark.parametrize(("speed", "copies"), [(1, 10), (2, 3), (15, 2), (30, 5)])
def test_a_timer_that_repeats_each_pose_raises_no_alarm(speed, copies):
    def truth(tick):
        return flat(3 + speed * min(tick // 1, 40) / 10)

    update = converted([odom(k / copies, truth(k / copies)) for k in range(60 * copies)])
    assert_follows(update, truth)
    assert update.added["pose"][:, 0].sum() > 4 * speed - 0.5 and not update.warnings


def test_stray_stamps_close_together_do_not_pass_for_a_clock_set_back():
    messages = line(range(80))
    for k, seconds in [(40, -2000), (41, -1000), (42, -1000)]:
        messages[k] = odom(k, flat(k / 10), stamp=stamp_of(k + 10 * seconds))
    assert_follows(converted(messages), lambda tick: flat(tick / 10))


def test_a_filters_variance_may_grow_unheard():
    ticks = [*range(30), *range(300, 330)]
    update = converted([odom(k, flat(k / 10), [0.1 + k**2 / 3] * 6) for k in ticks])
    assert update.added["stamp"][-1] == stamp_of(325) and not update.warnings


@pytest.mark.parametrize(("speed", "offset"), [(2, 0.15), (5, 0.3), (15, 0.3), (15, 1)])
@pytest.mark.parametrize(("lag", "begins"), [(0, 0), (0.1, 0), (0.1, 30), (0.5, 30)])
def test_two_publishers_less_than_a_stride_apart_are_not_zipped(speed, offset, lag, begins):
    messages = []
    for k in range(80):
        second = odom(k + lag, flat(speed * (k + lag) / 10, offset))
        messages += [odom(k, flat(speed * k / 10))] + [second] * (k >= begins)
    update = converted(messages)
    assert len(update.starts) == 1 and "two publishers" in " ".join(update.warnings)
    for tick, pose in mapped(update):  # once each has been heard a few times
        assert tick < begins + 7 or pose == pytest.approx(flat(speed * tick / 10))
