import numpy as np
import pytest
from support import runs, stacks
from support.bags import feed, source_of
from support.drives import flat, restarted

from mac_ros.formats.bags.definitions import blank_message

SPARE = 0x8000 << 48


def factor(source, target, motion, stamp, topic="odometry_factors"):
    message = stacks.odometry_message(blank_message, str(source), str(target), stamp, motion)
    return topic, None, 0, message


def run(count, motion, began, first=0):
    return [factor(k, k + 1, motion, began and began + k) for k in range(first, count)]


OLD, TURN = run(20, flat(1), 100), flat(0.5, 0, 0.3)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (OLD, run(10, TURN, 200)),
        (OLD, run(30, TURN, 200, first=3)),
        (OLD, run(10, flat(1.01), 200)),
        (OLD, run(10, TURN, 100)),
        (run(20, flat(1), 0), run(10, TURN, 0)),
        (OLD, run(10, flat(1.01), 200, first=1)),
        (run(20, flat(1), 0), run(10, flat(0.4, 0, 0.05), 0)),
    ],
    ids=["later", "first lost", "alike", "simulated time", "no stamps", "alike, lost", "slower"],
)
def test_a_front_end_that_counts_anew_gets_a_session_of_its_own(old, new):
    source = source_of("native")
    before, update = feed(source, old), feed(source, new)
    assert len(update.added) == len(new) and (update.added["source"] >= SPARE).all()
    assert [(start.key, start.parent) for start in update.starts] == [(update.added[0][1], 20)]
    assert ["anew" in warning for warning in update.warnings] == [True]
    for again in (source, restarted(source, [before, update])):
        repeat = feed(again, old + new)
        assert repeat.added["id"].tolist() == [*before.added["id"], *update.added["id"]]
        assert not repeat.warnings


def test_closures_go_to_their_count_and_are_echoed_under_the_front_ends_keys():
    closures = [factor(9, 2, flat(0), stamp, "loop_closure_factors") for stamp in (0, 109, 209)]
    source = source_of("native")
    edges = feed(source, [*OLD, *run(10, TURN, 200), *closures]).added[-3:]
    assert edges["source"].tolist() == [SPARE + 9, 9, SPARE + 9]
    echoed = [message for _, message in source.echo(edges, blank_message)]
    assert {(m.header.frame_id, m.child_frame_id) for m in echoed} == {("9", "2")}


@pytest.mark.parametrize(
    "more", [run(20, flat(1), 500), run(20, flat(1.05), 100)], ids=["sent again", "second sensor"]
)
def test_odometry_that_agrees_is_no_restart(more):
    update = feed(source_of("native"), OLD + more)
    assert update.added["target"].max() == 20 and not update.warnings


def test_a_contradiction_that_is_no_restart_is_taken_with_a_warning():
    update = feed(source_of("native"), [*OLD, factor(8, 7, TURN, 107)])
    assert update.added["source"][-1] == 8 and "contradicts" in update.warnings[0]


def test_odometry_that_disagrees_a_little_at_every_step_is_warned_of():
    update = feed(source_of("native"), OLD + run(20, flat(0.4, 0, 0.05), 100, first=8))
    assert update.added["target"].max() == 20 and "contradicts" in update.warnings[0]


def test_a_stack_that_counts_anew_is_warned_of():
    def messages(motion):
        steps = [
            runs.Measurement((0, k), (0, k + 1), motion, np.zeros((6, 6)), False) for k in range(9)
        ]
        return stacks.CASES["kimera_incremental"].encode(steps, blank_message)

    source = source_of("pose_graph_tools")
    assert not feed(source, messages(flat(1))).warnings
    assert "counts its keys anew" in feed(source, messages(TURN)).warnings[0]


@pytest.mark.parametrize("case", ["kimera_incremental", "slam_toolbox", "rtabmap"])
def test_a_stack_that_begins_again_much_as_before_is_warned_of_once(case):
    def messages(motion, later):
        steps = [
            runs.Measurement((0, k), (0, k + 1), motion, np.eye(6), False) for k in range(1, 13)
        ]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(runs, "START", runs.START + later * 10**9)
            graphs = [steps[:n] for n in range(1, 13)] if case == "rtabmap" else [steps]
            return [m for run in graphs for m in stacks.CASES[case].encode(run, blank_message)]

    source = source_of(stacks.CASES[case].source)
    assert not feed(source, messages(flat(1), 0)).warnings
    warnings = [w for m in messages(flat(1.1), 100) for w in feed(source, [m]).warnings]
    assert ["counts its keys anew" in warning for warning in warnings] == [True]
