import numpy as np
import pytest
from support.bags import feed, source_of
from support.drives import SESSION, TICK, closure, converted, flat, lost, odom, restarted, stamp_of

from mac_ros.graph.covariances import covariance_of
from mac_ros.graph.edges import is_planar
from mac_ros.sources import timed_closures

PRINTERS = {
    "repr": lambda ns: repr(ns / 1e9),
    "product": lambda ns: f"{ns * 1e-9:.9f}",
    "microseconds": lambda ns: f"{ns / 1e9:f}",
    "milliseconds": lambda ns: f"{ns / 1e9:.3f}",
    "exponent": lambda ns: f"{ns / 1e9:.18e}",
    "nanoseconds": lambda ns: str(int(float(ns))),
    "nanoseconds as a float": lambda ns: repr(float(ns)),
}


@pytest.mark.parametrize("text", PRINTERS.values(), ids=PRINTERS)
@pytest.mark.parametrize("phase", [0.12345678, 0.71234599, 0.3333336])
def test_stamps_that_went_through_a_float_find_the_same_frames(text, phase):
    """Also at the ends of the stream and of a session, and at the moment of a keyframe."""
    stream = [lost(k + phase) if k == 20 else odom(k + phase, flat(k / 10)) for k in range(42)]
    pairs = [(a + phase, b + phase) for a, b in [(0, 41), (19, 31), (5, 21), (3, 15)]]
    exact, rounded = (
        converted([*stream, *(closure(*pair, text=printer) for pair in pairs)]).added
        for printer in (str, text)
    )
    assert exact["closure"].sum() == 4
    assert sorted(rounded["id"]) == sorted(exact["id"])


@pytest.mark.parametrize("began", [900.1, 900.2, 3000.3])
def test_simulated_time_may_go_through_single_precision(began):
    stamps = [round(began * 1e9) + k * TICK for k in range(31)]
    stream = [odom(k, flat(k / 10), stamp=stamp) for k, stamp in enumerate(stamps)]

    def single(ns):
        return repr(float(np.float32((ns - stamp_of(0)) / 1e9 + began)))

    edge = converted([*stream, closure(0, 30, flat(3), text=single)]).added[-1]
    assert (edge["source"], edge["target"], edge["pose"][0]) == (0, 6, 3)


def test_a_simulations_first_nanoseconds_may_go_through_a_float():
    stream = [odom(k, flat(k / 10), stamp=k * TICK) for k in range(42)]
    late = closure(10, 40, text=lambda ns: repr(float(ns - stamp_of(0))))
    edge = converted([*stream, late]).added[-1]
    assert (edge["source"], edge["target"]) == (2, 8)


def test_whole_seconds_need_no_point():
    stream = [odom(k, flat(k / 10)) for k in range(42)]
    edge = converted([*stream, closure(10, 40, text=lambda ns: str(ns // 10**9))]).added[-1]
    assert (edge["source"], edge["target"]) == (2, 8)


@pytest.mark.parametrize("text", ["", "nan", "-1.5", "1e999", "1.2.3", "٣"])
def test_other_text_is_no_time(text):
    [refusal] = converted([closure(0, 1, text=lambda _: text)]).refusals
    assert "not times" in refusal.cause


@pytest.mark.parametrize("huge", [1e6, np.finfo(float).max])
def test_zero_and_huge_variances_survive_the_way_to_a_keyframe(huge):
    stream = [odom(k, flat(k / 10, 0, k / 30)) for k in range(42)]
    variances = [1e-3, 0, huge, huge, huge, 1e-4]
    edges = converted([*stream, closure(2, 37, variances=variances)]).added
    assert edges["closure"][-1] and is_planar(edges).all()
    assert np.diag(covariance_of(edges)[-1]) == pytest.approx([1e-3, 1e-3, 0, 0, 0, 1e-4], rel=0.01)


def test_closures_for_the_far_future_do_not_crowd_out_the_rest(monkeypatch):
    monkeypatch.setattr(timed_closures, "MAX_WAITING", 3)
    source, far = source_of("odometry"), [closure(0, 1000 + n) for n in range(5)]
    update = feed(source, [*far, closure(0, 10), *(odom(k, flat(k / 10)) for k in range(12))])
    assert (len(update.refusals), source.pending, update.added["closure"].sum()) == (3, 2, 1)


def test_a_closure_sent_again_waits_once():
    source = source_of("odometry")
    feed(source, [closure(0, 10)] * 3)
    assert source.pending == 1


@pytest.mark.parametrize("sent_after", [1, 4, 9])
def test_a_closure_gives_a_parked_robot_its_first_step(sent_after):
    source = source_of("odometry")
    parked = [odom(1000 + k, flat(0), frame="other") for k in range(10)]
    parked.insert(sent_after + 1, closure(5, 1000))
    update = feed(source, [*(odom(k, flat(k / 10)) for k in range(11)), *parked])
    [step] = update.added[update.added["source"] == SESSION]
    assert step["target"] == SESSION + 1 and not step["pose"][:6].any()
    assert restarted(source, [update]).latest_keyframe.key == SESSION + 1


def test_a_closure_is_named_as_it_was_sent_or_else_by_its_keyframes():
    source, text = source_of("odometry"), PRINTERS["milliseconds"]
    update = feed(source, [*(odom(k, flat(k / 10)) for k in range(42)), closure(1, 39, text=text)])
    [edge] = update.added[update.added["closure"]][["id", "source", "target"]].tolist()
    assert source.names(*edge) == (text(stamp_of(1)), text(stamp_of(39)))
    assert restarted(source, [update]).names(*edge) == source.names(*edge)
    names = source.names(0, *edge[1:])  # of a closure that it does not remember
    assert [int(name.replace(".", "")) for name in names] == [stamp_of(0), stamp_of(35)]
