import numpy as np
import pytest
from support import stacks
from support.bags import feed, source_of
from support.drives import DATUM, circle, fix, flat, odom, restarted, stamp_of

from mac_ros.formats.bags.definitions import blank_message
from mac_ros.geometry import poses
from mac_ros.geometry.geodesy import Datum
from mac_ros.sources import fixes

ANTENNA = {"gps_antenna_x": 0.4, "gps_antenna_y": -0.2, "gps_antenna_z": 1.0}


def with_gps(source="odometry", **settings):
    return source_of(source, **{"gps_topic": "fix"} | settings)


def straight(count):
    return [odom(k, flat(k / 10)) for k in range(count)]


def factor(first, second, tick, metres=1.0):
    ends = str(first), str(second)
    message = stacks.odometry_message(blank_message, *ends, stamp_of(tick), flat(metres))
    return "odometry_factors", None, 0, message


def test_each_keyframe_gets_one_fix_that_is_tied_to_it_exactly():
    def antenna_at(tick):
        return (circle(tick) @ [*ANTENNA.values(), 1])[:3]

    source, stream = with_gps(**ANTENNA), []
    for k in range(200):  # each fix comes before the odometry around it
        stream += [fix(k + 0.5, antenna_at(k + 0.5)), odom(k, circle(k))]
    update = feed(source, stream)
    assert update.absolute["target"].tolist() == list(range(len(update.added) + 1))
    assert source.datum == pytest.approx(DATUM.to_geodetic(antenna_at(0.5)))
    keyframes = [poses.IDENTITY]
    for step in update.added["pose"]:
        keyframes.append(poses.compose(keyframes[-1], step))
    keyframes, measured = np.array(keyframes), update.absolute["pose"]
    predicted = keyframes[:, :3] + poses.rotate(keyframes[:, 3:], measured[:, 3:6])
    assert predicted == pytest.approx(measured[:, :3] + antenna_at(0.5), abs=1e-3)


def test_a_parked_robot_gets_another_fix_only_once_that_is_much_better():
    variances = [100, 90, 80, 20, 19, 0.01, 0.01, 50]
    stream = [m for k, v in enumerate(variances) for m in (odom(k, flat(0)), fix(k, variance=v))]
    information = feed(with_gps(), stream).absolute["information"]
    assert 1 / information[:, 0, 0] == pytest.approx([100, 20, 0.01])


@pytest.mark.parametrize(
    ("changes", "variances"),
    [
        ({}, [1, 1, 1]),
        ({"altitude": np.nan}, [1, 1, np.inf]),
        ({"position_covariance": np.diag([1, 2, -1.0]).ravel()}, [1, 2, np.inf]),
        ({"position_covariance_type": 0}, [25, 25, 100]),
        ({"position_covariance": np.zeros(9)}, [25, 25, 100]),
        ({"position_covariance": np.ones(9), "position_covariance_type": 2}, [1, 1, 1]),
    ],
)
def test_the_covariance_is_read_by_its_type(changes, variances):
    source = with_gps()
    [edge] = feed(source, [*straight(3), fix(1, **changes)]).absolute
    assert edge["information"].diagonal()[:3] == pytest.approx(1 / np.array(variances))
    assert np.isfinite(source.datum).all()


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (fix(1, latitude=np.nan), "NaN or out of range"),
        (fix(1, latitude=91.0), "NaN or out of range"),
        (fix(1, latitude=0.0, longitude=0.0), "never filled in"),
        (fix(1, variance=np.nan), "its covariance"),
        (fix(1, variance=-1), "its covariance"),
        (fix(1, status=-1), "has no fix"),
        (fix(1, status=-2), "not set"),
        (fix(-50), "no odometry"),
    ],
)
def test_a_bad_fix_is_named_and_sets_no_datum(message, cause):
    source = with_gps()
    update = feed(source, [*straight(3), message])
    [said] = [*map(str, update.refusals), *update.warnings]
    assert cause in said and not len(update.absolute) and source.datum is None


def test_fixes_wait_for_odometry_and_only_so_many(monkeypatch):
    monkeypatch.setattr(fixes, "MAX_WAITING", 20)
    source = with_gps()
    assert "before any odometry" in feed(source, [fix(k) for k in range(500)]).warnings[0]
    stamps = feed(source, straight(500)).absolute["stamp"]
    assert stamps[0] == stamp_of(0) and 1 < len(stamps) <= 20


@pytest.mark.parametrize("name", ["odometry", "native"])
def test_the_datum_and_the_matching_survive_a_restart(name):
    source = with_gps(name)
    drive = straight(31) if name == "odometry" else [factor(k, k + 1, 10 * k) for k in range(4)]
    source = restarted(source, [feed(source, [*drive, fix(10, (5, 0, 0))])])
    [edge] = feed(source, [fix(21, (7, 1, 0))]).absolute
    assert edge["pose"][:6] == pytest.approx([2, 1, 0, 0.1, 0, 0], abs=1e-4)


def test_each_robot_has_its_own_fixes_or_none_are_taken():
    steps = [factor(f"{c}{k}", f"{c}{k + 1}", 10 * k) for k in range(3) for c in "ab"]
    update = feed(with_gps("native", gps_topic="r{robot}"), [*steps, fix(10, topic="r1")])
    assert update.absolute["target"].tolist() == [(ord("b") << 56) + 2]
    source = with_gps("native")
    feed(source, steps)
    update = feed(source, [fix(10)])
    assert not len(update.absolute) and "{robot}" in update.warnings[0]


@pytest.mark.parametrize("stale", [1, 3])
def test_a_stale_first_fix_does_not_stay_the_datum(stale):
    source, standing, updates = with_gps(), {}, []
    for k in range(8):
        elsewhere = {"latitude": -33.9, "longitude": 151.2} if k < stale else {}
        updates.append(feed(source, [odom(k, flat(k)), fix(k, (k, 0, 0), **elsewhere)]))
        for edge_id in updates[-1].withdrawn.tolist():
            del standing[edge_id]
        standing.update((int(edge["id"]), edge) for edge in updates[-1].absolute)
    assert restarted(source, updates).datum == pytest.approx(DATUM.to_geodetic((stale, 0, 0)))
    assert [edge["target"] for edge in standing.values()] == list(range(8))
    east = [edge["pose"][0] for edge in standing.values()]
    assert east[stale:] == pytest.approx(range(8 - stale), abs=1e-6)


def test_the_datum_stays_on_a_long_drive_and_once_it_has_been_saved():
    source = with_gps("native")
    drive = [m for k in range(30) for m in (factor(k, k + 1, k, 500), fix(k, (500 * k, 0, 0)))]
    source = restarted(source, [feed(source, drive[:2])])
    assert not len(feed(source, drive[20:]).withdrawn) and source.datum == pytest.approx(DATUM)
    assert Datum(0, 179.5, 0).metres_to(Datum(0, -179.5, 0)) == pytest.approx(111_200, rel=1e-3)


def winding(ahead, wander=0.0, speed=2.0):
    """Two minutes at 2 Hz, with fixes from a clock that is so many seconds ahead."""
    rng = np.random.default_rng(0)
    yaw = np.cumsum(np.repeat(rng.normal(0, 0.1, 24), 10))
    places = np.cumsum(speed / 2 * np.column_stack([np.cos(yaw), np.sin(yaw)]), axis=0)
    measured = places + np.cumsum(rng.normal(0, wander, places.shape), axis=0)
    return [
        message
        for k in range(240)
        for message in (
            odom(5 * k, flat(*places[k], yaw[k] if speed else 0)),
            fix(5 * k + 10 * ahead, (*measured[k], 0)),
        )
    ]


def about_clocks(update):
    return [text for text in update.warnings if "gps_time_offset" in text]


@pytest.mark.parametrize("ahead", [-3, 18, 7200])
def test_a_clock_that_differs_is_named_and_the_setting_corrects_it(ahead):
    [warning] = about_clocks(feed(with_gps(), winding(ahead, wander=0.02)))
    assert float(warning.split()[-1]) == pytest.approx(-ahead, abs=0.15)
    assert ("ahead of" if ahead > 0 else "behind") in warning
    corrected = feed(with_gps(gps_time_offset=-ahead), winding(ahead))
    assert not corrected.warnings
    assert (corrected.absolute == feed(with_gps(), winding(0)).absolute).all()


@pytest.mark.parametrize(("wander", "speed"), [(0.3, 2.0), (2.0, 2.0), (0.3, 0.0)])
def test_a_wandering_receiver_is_not_taken_for_a_wrong_clock(wander, speed):
    assert not about_clocks(feed(with_gps(), winding(0, wander, speed)))
