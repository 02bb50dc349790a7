import json
from dataclasses import replace

import numpy as np
import pytest
from support import runs, stacks
from support.bags import assert_measures, feed, source_of

from mac_ros.errors import InputError
from mac_ros.formats.bags.definitions import blank_message

RUN = stacks.CASES["swarm_slam"].run


def keyframes(*ids_and_stamps):
    return [
        stacks.swarm_keyframe(blank_message, 1, index, stamp, runs.matrix([stamp, 0, 0, 0, 0, 0]))
        for index, stamp in ids_and_stamps
    ]


def test_inverted_closures_can_be_turned_back():
    sent = [replace(m, motion=np.linalg.inv(m.motion)) if m.closure else m for m in RUN]
    source = source_of("swarm_slam", invert_closures=True)
    assert_measures(feed(source, stacks.swarm_slam(sent, blank_message)).added, RUN)


def test_a_lost_keyframe_is_bridged_and_a_repeated_one_skipped():
    edges = feed(source_of("swarm_slam"), keyframes((0, 1), (1, 2), (1, 2), (0, 1), (3, 4))).added
    assert (edges["target"] - np.uint64(2**48)).tolist() == [1, 3]
    assert edges["pose"][:, 0].tolist() == [1, 2]


def test_a_restarted_robot_gets_keys_of_its_own():
    update = feed(source_of("swarm_slam"), keyframes((0, 1), (1, 2), (0, 3), (1, 4)))
    assert len({*update.added["source"], *update.added["target"]}) == 4
    assert "anew" in update.warnings[0]


def test_a_restarted_node_carries_on():
    messages = list(stacks.swarm_slam(RUN, blank_message))
    before, after = source_of("swarm_slam"), source_of("swarm_slam")
    held = feed(before, messages[:100]).added
    after.restore(json.loads(json.dumps(before.state())), held)
    assert_measures(np.concatenate([held, feed(after, messages[100:]).added]), RUN)


def test_a_robot_beyond_the_setting_is_named():
    messages = [m for m in stacks.swarm_slam(RUN, blank_message) if not m[0].startswith("/r2")]
    refusals = feed(source_of("swarm_slam", robots=2), messages).refusals
    assert refusals
    assert all("raise the setting robots" in refusal.cause for refusal in refusals)


def test_the_topic_must_have_a_place_for_the_robot():
    with pytest.raises(InputError, match=r"must hold \{robot\}"):
        source_of("swarm_slam", odometry_topic="/keyframes")
