"""Gravity and the first pose, from each source's messages or file to the map."""

from itertools import pairwise

import numpy as np
import pytest
from support import rtabmap, runs, stacks
from support.bags import feed, source_of
from support.drives import matrix_of, odom

from mac_ros import Sparsifier
from mac_ros.backend.estimator import Estimator
from mac_ros.evaluation import worlds
from mac_ros.formats.bags.definitions import blank_message
from mac_ros.formats.rtabmap.database_reader import read_database
from mac_ros.geometry import poses
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.maps.map_frame import MapFrame
from mac_ros.maps.saved_map import solve_map

FIRST = runs.matrix([4, 1, 2, 0, 0, 1]) @ runs.matrix([0, 0, 0, 0, 0.3, 0])
TRUTH = [runs.matrix([0.6 * key, 0, 0, 0, 0, 0]) @ FIRST for key in range(60)]


def native(frame, key, pose, variances=(0,) * 6):
    covariance = np.diag(np.array(variances, float))
    message = stacks.odometry_message(blank_message, frame, str(key), 0, pose, covariance)
    return "odometry_factors", None, 0, message


def mapped(update):
    """The path, having checked that the newest pose and a saved map agree with it."""
    sparsifier, estimator = Sparsifier(), Estimator()
    assert not update.refusals
    assert not sparsifier.add(np.concatenate([update.added, update.absolute]))
    graph, evidence = sparsifier.cycle().whole()
    frame = MapFrame(estimator)
    frame.change(True, graph, graph["id"][:0], None, update.starts, evidence)
    frame.solve()
    estimator.catch_up()
    frame.moved()
    path = frame.view().trajectory.matrices()
    np.testing.assert_allclose(matrix_of(frame.correction.map_T_body), path[-1], atol=1e-6)
    saved = solve_map(graph, evidence, frame.starts, NoiseSettings())
    np.testing.assert_allclose(saved.trajectory.matrices(), path, atol=1e-3)
    return path


def steps(drift=0.0):
    error = runs.matrix([0, 0, 0, 0, drift, 0])
    motions = (np.linalg.inv(a) @ b @ error for a, b in pairwise(TRUTH))
    return [native(str(key), key + 1, motion) for key, motion in enumerate(motions)]


def test_a_front_end_states_its_first_pose_once():
    messages = [native("start", 0, FIRST), *steps(), native("start", 0, np.eye(4))]
    np.testing.assert_allclose(mapped(feed(source_of("native"), messages)), TRUTH, atol=1e-6)


def test_gravity_overrules_the_tilt_of_a_start_and_the_drift():
    start = native("start", 0, FIRST @ runs.matrix([0, 0, 0, 0, 0.05, 0]))
    gravity = [
        native("gravity", key, pose, [0, 0, 0, 1e-6, 1e-6, 0]) for key, pose in enumerate(TRUTH)
    ]
    path = mapped(feed(source_of("native"), [start, *gravity, *steps(drift=0.002)]))
    np.testing.assert_allclose(path[0], FIRST, atol=1e-3)
    np.testing.assert_allclose(path[:, 2], np.array(TRUTH)[:, 2], atol=0.01)


@pytest.mark.parametrize(
    ("frame", "w", "variance"),
    [
        ("start", 0, 0),
        ("gravity", 0, 0),
        ("gravity", np.inf, 0),
        ("gravity", 1, -1),
        ("gravity", 1, np.nan),
    ],
)
def test_an_unusable_one_harms_no_factor(frame, w, variance):
    bad = native(frame, 0, np.eye(4), [variance] * 6)
    bad[3].pose.pose.orientation.w = float(w)
    update = feed(source_of("native"), [bad, *steps()])
    assert (len(update.added), len(update.absolute), update.starts) == (59, 0, [])
    assert [frame in str(refusal) for refusal in update.refusals] == [True]


@pytest.mark.parametrize("aligned", [False, True])
def test_odometry_measures_gravity_at_each_keyframe_if_it_is_said_to_know_it(aligned):
    messages = [odom(10 * tick, pose) for tick, pose in enumerate(TRUTH)]
    update = feed(source_of("odometry", gravity_aligned=aligned), messages)
    assert update.absolute["target"].tolist() == (list(range(60)) if aligned else [])
    np.testing.assert_allclose(mapped(update), TRUTH, atol=1e-4)


def test_rtabmaps_gravity_links_come_once_and_go_with_their_nodes():
    source, attitude = source_of("rtabmap"), runs.matrix([0, 0, 0, 0.2, -0.1, 2])

    def send(run):
        message, link = stacks.map_graph(run, blank_message), blank_message("rtabmap_msgs/msg/Link")
        link.from_id, link.to_id, link.type = 47, 47, 9
        stacks.put(link.transform, attitude)
        message.links = [*message.links[: len(run)], link]
        return feed(source, [("mapGraph", None, 0, message)])

    [tilt] = send(stacks.SPATIAL).absolute
    np.testing.assert_allclose(matrix_of(tilt["pose"])[2], attitude[2], atol=1e-12)
    assert not len(send(stacks.SPATIAL).absolute)
    assert tilt["id"] in send(stacks.SPATIAL[:10]).withdrawn


def test_the_gravity_links_of_a_database_level_its_map(tmp_path):
    world = worlds.grid3d(3)
    path = rtabmap.write_database(tmp_path / "map.db", world)
    truth = poses.compose(runs.row(FIRST), world.truth.poses)
    for node, pose in enumerate(truth, 1):
        rtabmap.add_link(path, node, node, 9, rtabmap.blob(matrix_of(pose)), np.eye(6))
    recording, estimator = read_database(path, NoiseSettings()), Estimator()
    estimator.replace(np.concatenate([recording.edges, recording.absolute]))
    assert not recording.warnings
    np.testing.assert_allclose(
        poses.up_in(estimator.trajectory().poses), poses.up_in(truth), atol=0.05
    )
