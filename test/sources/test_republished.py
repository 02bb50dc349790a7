"""Stacks that send their whole graph again and again."""

from dataclasses import replace

import numpy as np
import pytest
from support import runs, stacks
from support.bags import assert_measures, feed, source_of

from mac_ros.formats.bags.definitions import blank_message
from mac_ros.sources import republished

RUN = stacks.PLANAR
WHOLE = {
    "pose_graph_tools": ("pose_graph", stacks.pose_graph),
    "rtabmap": ("mapGraph", stacks.map_graph),
    "slam_toolbox": ("slam_toolbox/pose_graph", stacks.toolbox_graph),
}


class Stack:
    def __init__(self, name):
        self.name, self.source = name, source_of(name)

    def encode(self, run):
        return WHOLE[self.name][1](run, blank_message)

    def send(self, *messages):
        return feed(self.source, [(WHOLE[self.name][0], None, 0, m) for m in messages])

    def publish(self, run):
        return self.send(self.encode(run))


@pytest.fixture(params=WHOLE)
def stack(request):
    return Stack(request.param)


def test_only_what_is_new_is_added(stack):
    stack.publish(RUN[:40])
    assert_measures(stack.publish(RUN).added, RUN[40:])
    again = stack.publish(RUN)
    assert len(again.added) == len(again.withdrawn) == 0


def test_a_withdrawn_edge_is_followed_and_may_return(stack):
    last = stack.publish(RUN).added["id"][-1]
    assert stack.publish(RUN[:-1]).withdrawn.tolist() == [last]
    assert stack.publish(RUN).added["id"].tolist() == [last]


def test_an_edge_that_comes_and_goes_between_drains_is_not_added(stack):
    stack.publish(RUN[:-1])
    assert not len(stack.send(stack.encode(RUN), stack.encode(RUN[:-1])).added)


def test_an_edge_that_goes_and_comes_between_drains_is_no_change(stack):
    stack.publish(RUN)
    update = stack.send(stack.encode(RUN[:-1]), stack.encode(RUN))
    assert len(update.added) == len(update.withdrawn) == 0


def test_a_withdrawn_node_takes_its_edges_along(stack):
    edges = stack.publish(RUN).added
    message = stack.encode(RUN)
    if stack.name == "rtabmap":
        message.poses_id = np.delete(message.poses_id, 20)
        del message.poses[20]
    else:
        del message.nodes[20]
    touching = edges["id"][(edges["source"] == 20) | (edges["target"] == 20)]
    assert sorted(stack.send(message).withdrawn) == sorted(touching)
    assert len(touching) > 2


def test_a_refined_edge_replaces_the_old_one(stack):
    old = stack.publish(RUN).added["id"][-1]
    refined = replace(RUN[-1], motion=RUN[-1].motion @ runs.matrix([0.01, 0, 0, 0, 0, 0]))
    update = stack.publish([*RUN[:-1], refined])
    assert update.withdrawn.tolist() == [old]
    assert_measures(update.added, [refined])


def test_a_bad_edge_is_refused_once(stack):
    motion = np.eye(4)
    motion[0, 3] = np.nan
    run = [*RUN[:-1], replace(RUN[-1], motion=motion)]
    assert [len(stack.publish(run).refusals) for _ in range(2)] == [1, 0]


@pytest.mark.parametrize("name", ["rtabmap", "slam_toolbox"])
def test_what_went_while_the_node_was_down_is_withdrawn(name):
    held = Stack(name).publish(RUN).added
    restarted = Stack(name)
    restarted.source.restore({}, held)
    update = restarted.publish(RUN[:-1])
    assert update.withdrawn.tolist() == [held["id"][-1]]
    assert not len(update.added)


def test_memory_is_bounded_by_the_whole_graph_and_a_fixed_number(monkeypatch):
    monkeypatch.setattr(republished, "REMEMBERED", 10)
    stack = Stack("pose_graph_tools")
    stack.publish(RUN[:30])
    feed(stack.source, stacks.kimera_incremental(RUN, blank_message))
    assert not len(stack.publish(RUN[:30]).added)
    forgotten = stack.publish(RUN).added
    assert 0 < len(RUN) - 40 <= len(forgotten)


def test_events_that_overtake_slam_toolboxs_graph_stay():
    stack = Stack("slam_toolbox")
    feed(stack.source, [m for m in stacks.slam_toolbox(RUN, blank_message) if "event" in m[0]])
    assert not len(stack.publish(RUN[:40]).withdrawn)


def test_events_repeated_after_a_restart_lose_no_edge():
    held, restarted = Stack("slam_toolbox").publish(RUN).added, source_of("slam_toolbox")
    restarted.restore({}, held)
    for message in stacks.slam_toolbox(RUN, blank_message):
        assert not np.isin(feed(restarted, [message]).withdrawn, held["id"][~held["closure"]]).any()
