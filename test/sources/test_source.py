"""One run, encoded as each stack encodes it, gives what the native topics give."""

import numpy as np
import pytest
from support import stacks
from support.bags import assert_measures, feed, record, record_as_humble, source_of

import mac_ros
from mac_ros.backend.solver import solve
from mac_ros.formats.bags.definitions import blank_message, known_types
from mac_ros.formats.reading import InputSettings, read_recording
from mac_ros.graph.edges import arrival_order

every_case = pytest.mark.parametrize("case", stacks.CASES.values(), ids=list(stacks.CASES))


def select_and_solve(edges):
    edges = edges[arrival_order(edges)]
    odometry, closures = edges[~edges["closure"]], edges[edges["closure"]]
    fixed, candidates = ((e["source"], e["target"], e["weight"]) for e in (odometry, closures))
    kept = closures[np.sort(mac_ros.select_edges(fixed, candidates, 8).indices)]
    return kept[["source", "target"]].tolist(), solve(np.concatenate([odometry, kept])).trajectory


@pytest.fixture(scope="module")
def native():
    """The selection and the trajectory that a run gives on the native topics."""
    outcomes = {}

    def of(run):
        if id(run) not in outcomes:
            edges = feed(source_of("native"), stacks.native(run, blank_message)).added
            outcomes[id(run)] = select_and_solve(edges)
        return outcomes[id(run)]

    return of


@every_case
@pytest.mark.parametrize("write", [record, record_as_humble])
def test_a_bag_gives_the_factors_selection_and_trajectory_of_native_topics(
    case, write, native, tmp_path
):
    bag = write(tmp_path / "bag", case.encode(case.run, blank_message), namespace="/robot")
    recording = read_recording(bag, InputSettings(**case.settings))  # it is not told the source
    assert recording.warnings == []
    assert_measures(recording.edges, case.run)
    assert sum(len(update.added) for update in recording.log) == len(case.run)

    (kept, trajectory), (expected, reference) = select_and_solve(recording.edges), native(case.run)
    assert kept == expected
    assert trajectory.keys.tolist() == reference.keys.tolist()
    np.testing.assert_allclose(trajectory.poses[:, :3], reference.poses[:, :3], atol=1e-5)


@every_case
def test_it_does_not_matter_when_a_source_is_drained(case):
    messages = list(case.encode(case.run, blank_message))
    at_once = feed(source_of(case.source, **case.settings), messages).added
    source = source_of(case.source, **case.settings)
    one_by_one = np.concatenate([feed(source, [message]).added for message in messages])
    assert one_by_one["id"].tolist() == at_once["id"].tolist()
    assert not len(source.drain().added)


@every_case
def test_echoed_closures_read_back_as_the_same_closures(case):
    messages = list(case.encode(case.run, blank_message))
    source = source_of(case.source, **case.settings)
    echoes = source.echo(feed(source, messages).added, blank_message)
    assert {topic for topic, _ in echoes} <= set(source.echo_topics())

    again = source_of(case.source, **case.settings)
    feed(again, [message for message in messages if message[0] == "odom"])
    inputs = {(topic.type, topic.robot): topic for topic in again.topics()}
    for topic, message in echoes:
        data = known_types().serialize_cdr(message, topic.type)
        again.receive(
            inputs[topic.type, topic.robot], known_types().deserialize_cdr(data, topic.type)
        )
    edges = again.drain().added
    with_odometry = case.source == "pose_graph_tools"
    assert_measures(edges, [m for m in case.run if m.closure or with_odometry])
