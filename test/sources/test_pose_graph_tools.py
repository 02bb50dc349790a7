import gtsam
import numpy as np
import pytest
from support import runs, stacks
from support.bags import feed, source_of
from support.drives import restarted

from mac_ros.evaluation import worlds
from mac_ros.formats.bags.definitions import blank_message
from mac_ros.sources.pose_graph_tools import encode_pose_graph

RUN = stacks.SPATIAL


def send(source, topic, *messages):
    return feed(source, [(topic, None, 0, message) for message in messages])


@pytest.mark.parametrize("topic", ["pose_graph", "pose_graph_incremental"])
@pytest.mark.parametrize("restart", [False, True])
def test_a_closure_that_the_stack_rejects_is_withdrawn(topic, restart):
    source = source_of("pose_graph_tools")
    edges = feed(source, stacks.kimera_incremental(RUN, blank_message)).added
    if restart:
        source = source_of("pose_graph_tools")
        source.restore({}, edges)
    message = stacks.pose_graph(RUN if topic == "pose_graph" else RUN[-1:], blank_message)
    message.edges[-1].type = 3
    assert send(source, topic, message).withdrawn.tolist() == [edges["id"][-1]]


def test_increments_on_any_topic_withdraw_nothing():
    source = source_of("pose_graph_tools")
    messages = [message for *_, message in stacks.kimera_incremental(RUN, blank_message)]
    update = send(source, "pose_graph", *messages, *messages)
    assert (len(update.added), len(update.withdrawn)) == (len(RUN), 0)


def test_a_whole_graph_withdraws_increments_unless_they_have_overtaken_it():
    source = source_of("pose_graph_tools")
    edges = feed(source, stacks.kimera_incremental(RUN, blank_message)).added
    update = send(source, "pose_graph", stacks.pose_graph([*RUN[:30], *RUN[31:60]], blank_message))
    assert update.withdrawn.tolist() == [edges["id"][30]]


def test_closures_from_a_topic_of_their_own_outlive_a_whole_graph():
    source = source_of("pose_graph_tools", odometry_topic="graph", loop_closure_topic="closures")
    send(source, "closures", stacks.pose_graph([m for m in RUN if m.closure], blank_message))
    whole = stacks.pose_graph([m for m in RUN if not m.closure], blank_message)
    assert not len(send(source, "graph", whole, whole).withdrawn)


def test_whole_graphs_of_two_robots_share_a_topic():
    own = [[m for m in stacks.TEAM if m.source[0] == m.target[0] == robot] for robot in (0, 1)]
    messages = [stacks.pose_graph(run[:n], blank_message) for n in (20, 30, 40) for run in own]
    update = send(source_of("pose_graph_tools"), "pose_graph", *messages)
    assert (len(update.added), len(update.withdrawn)) == (80, 0)


def test_covariance_goes_out_in_the_order_that_gtsam_reads():
    edges = feed(source_of("native"), stacks.native(RUN[:1], blank_message)).added
    [edge] = encode_pose_graph(edges, worlds.laps(1, 9).truth, blank_message).edges
    noise = gtsam.noiseModel.Gaussian.Covariance(edge.covariance.reshape(6, 6))
    shift, turn = np.array([1e-5, -2e-5, 3e-5]), np.array([2e-5, 1e-5, -1e-5])
    values = gtsam.Values()
    values.insert(0, gtsam.Pose3())
    values.insert(1, gtsam.Pose3(gtsam.Rot3.Rodrigues(turn), shift))
    error = np.concatenate([shift, turn])
    assert gtsam.BetweenFactorPose3(0, 1, gtsam.Pose3(), noise).error(values) == pytest.approx(
        error @ np.linalg.solve(RUN[0].covariance, error) / 2, rel=1e-3
    )


@pytest.mark.parametrize("world", [worlds.sessions(2, 60), worlds.grid3d(3)])
def test_the_output_reads_back_as_the_same_graph(world):
    message = encode_pose_graph(world.edges, world.truth, blank_message)
    assert len(message.nodes) == len(world.truth.keys)
    assert all(np.linalg.eigvalsh(e.covariance.reshape(6, 6))[0] > 0 for e in message.edges)
    edges = send(source_of("pose_graph_tools"), "pose_graph", message).added
    assert edges["id"].tolist() == world.edges["id"].tolist()


@pytest.mark.parametrize("restarted", [False, True])
def test_an_admitted_closure_follows_its_odometry_and_carries_its_nodes(restarted):
    source = source_of("pose_graph_tools")
    graph = stacks.pose_graph(stacks.TEAM, blank_message)
    added = send(source, "pose_graph", graph).added[::-1]
    sender = source_of("pose_graph_tools") if restarted else source
    messages = [message for _, message in sender.echo(added, blank_message)]
    types = [message.edges[0].type for message in messages]
    assert types == sorted(types) and sum(types) == added["closure"].sum() > 0
    for message in messages[types.index(1) :]:
        [edge] = message.edges
        ends = [(edge.robot_from, edge.key_from), (edge.robot_to, edge.key_to)]
        assert [(node.robot_id, node.key) for node in message.nodes] == ends
        assert restarted or all(any(node is n for n in graph.nodes) for node in message.nodes)


def test_the_map_starts_in_the_frame_of_the_first_node():
    messages = list(stacks.kimera_incremental(stacks.SPATIAL[:4], blank_message))
    tilted = runs.matrix([1, 2, 3, 0, 1.5, 0])
    for node in (node for *_, message in messages for node in message.nodes):
        stacks.put(node.pose, tilted @ runs.matrix([node.key - 1, 0, 0, 0, 0, 0]))
    source = source_of("pose_graph_tools")
    first = feed(source, messages[1:2])
    [start] = first.starts
    assert (start.key, start.stamp) == (1, runs.stamp_of(1))
    np.testing.assert_allclose(start.pose, runs.row(tilted))
    assert not feed(restarted(source, [first]), messages[2:]).starts
