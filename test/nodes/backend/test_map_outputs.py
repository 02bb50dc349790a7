"""What a front end gets back from the back end, live."""

import sys
from pathlib import Path as File

import numpy as np
import pytest
import yaml

pytest.importorskip("rclpy")

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from support import drives, stacks
from support.generated import generated_message
from support.live import poses_of
from support.live_stacks import matrix_of, send, start
from support.loops import planar_edges

from mac_ros.sources import fields

EXAMPLE = File(__file__).parents[3] / "examples/closure_search.py"
ODOMETRY = stacks.Case("odometry", None, None)


def transform(live, transforms, parent, child):
    """The next one, as a matrix."""
    transforms.clear()
    frames = parent, child
    found = live.until(
        lambda: [t for t in transforms if (t.header.frame_id, t.child_frame_id) == frames]
    )[-1]
    return matrix_of(found.transform.translation, found.transform.rotation)


def corrected(live, frame, stamps, poses=None):
    """The stamps and the poses of the answer."""
    answers, question = live.listen("mac_backend/corrected_path", Path, 10), Path()
    question.header.frame_id, question.poses = frame, [PoseStamped() for _ in stamps]
    for k, entry in enumerate(question.poses):
        fields.fill_stamp(entry.header.stamp, stamps[k])
        entry.pose = poses[k] if poses else entry.pose
    publisher = live.publisher("mac_backend/odometry_path", Path)
    question.header.stamp = live.node.get_clock().now().to_msg()

    def answered():
        return next((each for each in answers if each.header.stamp == question.header.stamp), None)

    answer = live.until(lambda: answered() or publisher.publish(question))
    return [fields.read_stamp(each.header.stamp) for each in answer.poses], poses_of(answer)


def test_fixes_put_the_map_on_the_earth_and_scans_into_the_map(live):
    def odom_T_body(tick):
        """It stands for two seconds between two keyframes."""
        return drives.flat(3, 1, 0.5) @ drives.circle(tick - np.clip(tick - 51, 0, 20), 8)

    transforms, frame = live.transforms(), f"{live.namespace[1:]}_map"
    local_T_map, ticks = drives.flat(40, -25, 2.5), range(150)
    stream = [drives.odom(k, odom_T_body(k), make=generated_message) for k in ticks]
    places = np.array([(local_T_map @ odom_T_body(k))[:3, 3] for k in ticks])
    fixes = [drives.fix(k, places[k], 0.25, make=generated_message) for k in ticks[::5]]
    start(live, ODOMETRY, gps_topic="fix", period=0.2)
    live.start("backend_node", map_frame=frame)
    send(live, [*stream, *fixes])
    live.until(lambda: (live.backend["evidence"] or 0) > 20)
    live.reports("mac_backend", earth="known", refined="True")

    earth_T_map = drives.matrix_of(drives.DATUM.earth_T_local()) @ local_T_map
    np.testing.assert_allclose(transform(live, transforms, "earth", frame), earth_T_map, atol=0.01)
    np.testing.assert_allclose(transform(live, transforms, frame, "odom"), np.eye(4), atol=0.01)
    pose = live.latest("mac_backend/pose_with_covariance", PoseWithCovarianceStamped)
    assert pose.header.frame_id == frame and 0 < pose.pose.covariance[0] < 0.25

    *_, place, table = live.call("mac_backend/save").message.split()
    place = yaml.safe_load(File(place).read_text())
    np.testing.assert_allclose(drives.matrix_of(place["earth_T_map"]), earth_T_map, atol=0.01)
    origin = drives.DATUM.to_local([place[name] for name in ("latitude", "longitude", "altitude")])
    np.testing.assert_allclose([*origin, place["yaw"]], [40, -25, 0, 2.5], atol=0.01)
    table = np.loadtxt(table, delimiter=",", skiprows=1)
    at = np.rint((table[:, 1] * 1e9 - drives.stamp_of(0)) / drives.TICK).astype(int)
    np.testing.assert_allclose(drives.DATUM.to_local(table[:, 2:]), places[at], atol=0.01)

    stamps = [drives.stamp_of(k) for k in ticks]
    poses = [message.pose.pose for *_, message in stream]
    answered, found = corrected(live, "odom", [5, *stamps], [poses[0], *poses])
    assert answered == stamps
    np.testing.assert_allclose(found[:, :3], [odom_T_body(k)[:3, 3] for k in ticks], atol=0.01)
    answered, found = corrected(live, "", [stamps[21], stamps[-1] + 10**9])
    assert answered == [stamps[21]]
    np.testing.assert_allclose(found[0, :3], odom_T_body(21)[:3, 3], atol=0.02)
    assert corrected(live, "camera", stamps[:2])[0] == []


def test_each_robot_gets_its_own_path_and_transform(live):
    a, b = (np.uint64(ord(letter) << 56) + np.arange(6, dtype=np.uint64) for letter in "ab")
    steps = [planar_edges(keys[:-1], keys[1:], [[1, 0, 0]] * 5, False) for keys in (a, b)]
    edges = np.concatenate([*steps, planar_edges(a[:1], b[:1], [[0, 7, np.pi / 2]], True)])
    edges["stamp"] = drives.stamp_of(0) + (edges["target"] % 8).astype(int) * 10**9
    transforms, frame = live.transforms(), f"{live.namespace[1:]}_map"
    live.start("sparsifier_node", period=0.2)
    live.start("backend_node", map_frame=frame)
    live.send(edges)
    live.settle(edges)
    for robot, map_T_odom in (("a", np.eye(4)), ("b", drives.flat(0, 7, np.pi / 2))):
        odom = f"robot_{robot}/odom"
        np.testing.assert_allclose(transform(live, transforms, frame, odom), map_T_odom, atol=1e-6)
        paths = live.listen(f"mac_backend/robot_{robot}/path", Path)
        places = [(map_T_odom @ drives.flat(k))[:3, 3] for k in (*range(6), 2.25)]
        np.testing.assert_allclose(
            poses_of(live.until(paths.copy)[-1])[:, :3], places[:6], atol=1e-6
        )
    pose = PoseStamped().pose
    pose.position.x = 2.25
    found = corrected(live, odom, [drives.stamp_of(25)], [pose])[1]
    np.testing.assert_allclose(found[:, :3], places[6:], atol=1e-6)


def test_the_example_finds_its_closures_within_the_covariance(live):
    start(live, ODOMETRY, period=0.1)
    live.start("backend_node")
    example = live.run([sys.executable, EXAMPLE, "--ros-args", "-r", f"__ns:={live.namespace}"])
    assert example.wait(60) == 0
    found, matched, errors = (line.split(": ")[1].split() for line in example.log.splitlines()[-3:])
    assert int(found[0]) == 5 and int(matched[0]) < 30
    assert float(errors[0]) < float(errors[5]) / 2
