from dataclasses import replace

import numpy as np
from support import runs, stacks
from support.bags import assert_measures, feed, source_of
from support.drives import restarted

from mac_ros import Sparsifier
from mac_ros.formats.bags.definitions import blank_message
from mac_ros.graph.edges import is_planar

RUN = stacks.SPATIAL


def send(source, run, information=None):
    """`information` replaces that of the last measurement."""
    message = stacks.map_graph(run, blank_message)
    if information is not None:
        message.links[len(run) - 1].information = information.ravel()
    return feed(source, [("mapGraph", None, 0, message)])


def test_identity_information_gets_the_default_sigmas():
    update = send(source_of("rtabmap"), RUN, np.eye(6))
    assert_measures(update.added, [*RUN[:-1], *runs.without_noise(RUN[-1:])])


def test_a_link_marked_to_be_ignored_is_no_edge():
    assert_measures(send(source_of("rtabmap"), RUN, np.eye(6) / 9999).added, RUN[:-1])


def test_singular_information_is_refused():
    update = send(source_of("rtabmap"), RUN, np.ones((6, 6)))
    assert_measures(update.added, RUN[:-1])
    assert len(update.refusals) == 1


def test_information_may_span_twelve_orders_of_magnitude():
    information = np.diag([1e8, 1e8, 2e-4, 1e-3, 1e2, 1e8])
    edge = send(source_of("rtabmap"), RUN, information).added[-1]
    np.testing.assert_allclose(edge["information"], information)


def test_a_link_turned_round_is_the_same_link():
    source, last = source_of("rtabmap"), RUN[-1]
    send(source, RUN)
    inverse = np.linalg.inv(last.motion).astype(np.float32).astype(float)
    turned = replace(last, source=last.target, target=last.source, motion=inverse)
    update = send(source, [*RUN[:-1], turned])
    assert len(update.added) == len(update.withdrawn) == 0


def test_the_latest_keyframe_is_given_in_the_odometry_frame():
    source = source_of("rtabmap")
    send(source, RUN)
    assert source.latest_keyframe.key == 47
    expected = runs.dead_reckoning(RUN)[0, 47]
    np.testing.assert_allclose(source.latest_keyframe.odom_T_body[:3], expected[:3, 3])


def floor_map(height=0.0):
    """As the ROS wrapper has it under Reg/Force3DoF. The last link rises by `height`."""
    message = stacks.map_graph(stacks.PLANAR, blank_message)
    for link, m in zip(message.links, stacks.PLANAR, strict=False):
        diagonal = [3e3, 3e3, 3e3, 200, 200, 200] if m.closure else [1e4, 1e4, 1, 1, 1, 4e4]
        link.information = np.diag(diagonal).ravel()
    message.links[len(stacks.PLANAR) - 1].transform.translation.z = height
    return [("mapGraph", None, 0, message)]


def test_a_flat_map_is_weighted_by_its_yaw():
    edges = feed(source_of("rtabmap"), floor_map()).added
    assert is_planar(edges).all() and len(edges) == len(stacks.PLANAR)
    np.testing.assert_allclose(edges["weight"], np.where(edges["closure"], 200, 4e4))
    assert not is_planar(feed(source_of("rtabmap", dimension="3d"), floor_map()).added).any()


def test_a_map_that_leaves_the_plane_is_read_anew():
    source = source_of("rtabmap")
    flat = feed(source, floor_map()).added
    update = feed(source, floor_map(height=0.01))
    with Sparsifier(screen=False) as sparsifier:
        sparsifier.add(flat)
        sparsifier.cycle()
        sparsifier.withdraw(update.withdrawn)
        sparsifier.add(update.added)
        sparsifier.cycle()
        assert sorted(sparsifier.graph()["id"]) == sorted(update.added["id"])
    assert sorted(update.withdrawn) == sorted(flat["id"])
    assert len(update.added) == len(flat) and not is_planar(update.added).any()


def test_a_flat_map_that_was_stored_as_stated_stays_so_over_restarts():
    """As the first stores of format 1 hold it. Other ids would bring back what was rejected."""
    stored = feed(source_of("rtabmap", dimension="3d"), floor_map())
    source = source_of("rtabmap")
    source.restore({}, stored.added)
    for resumed in (source, restarted(source, [stored])):
        update = feed(resumed, floor_map())
        assert len(update.added) == len(update.withdrawn) == 0


def test_a_restart_leaves_a_flat_map_flat():
    source = source_of("rtabmap")
    update = feed(restarted(source, [feed(source, floor_map())]), floor_map())
    assert len(update.added) == len(update.withdrawn) == 0
