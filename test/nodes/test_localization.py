import hashlib

import numpy as np
import pytest

pytest.importorskip("rclpy")

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import NavSatFix
from support import drives
from support.drives import circle, flat, matrix_of, stamp_of
from support.live import WARN, factor

from mac_ros import Sparsifier
from mac_ros.maps import recent_poses
from mac_ros.nodes.messages import make_message
from mac_ros.sources import fields

DAY = 864_000  # ticks
VARIANCES = [1e-4, 1e-4, 0, 0, 0, 1e-5]


class Robot:
    """On a circle, with odometry that starts at its origin whenever it is switched on."""

    def __init__(self, live):
        self.live, self.transforms = live, live.transforms()
        self.noise = np.random.default_rng(0).normal
        self.switch_on(0, 0)

    def switch_on(self, tick, place):
        self.tick, self.place, self.odom_T_body = tick, place, np.eye(4)

    def drive(self, ticks, speed=1, drift=0.0, closing=0, gps=False):
        """With a closure to the first lap of the first day every `closing` ticks."""
        for _ in range(ticks):
            self.send(drives.odom(self.tick, self.odom_T_body, make=make_message))
            if gps:
                where = (flat(0, 0, 1) @ circle(self.place, 10))[:3, 3] + self.noise(0, 0.1, 3)
                self.send(drives.fix(self.tick, where, 0.01, make=make_message), NavSatFix)
            if closing and self.tick % closing == 0 and self.tick >= 200:
                self.close(self.tick, self.place)
            self.at, self.truth = self.odom_T_body, circle(self.place, 10)
            step = np.linalg.inv(self.truth) @ circle(self.place + speed, 10)
            error = speed * self.noise([0, 0, drift], [0.005, 0.005, 0.001])
            self.odom_T_body = self.odom_T_body @ step @ flat(*error)
            self.tick, self.place = self.tick + 1, self.place + speed

    def close(self, tick, place, error=0.0):
        ends = place % 200, tick
        seen = flat(*self.noise([error, 0, 0], [0.01, 0.01, 0.003]))
        self.send(drives.closure(*ends, seen, VARIANCES, make=make_message))

    def send(self, entry, *kind):
        self.live.publisher(entry[0], *kind).publish(entry[3])

    def guess(self, x, y, yaw, frame="map"):
        message = PoseWithCovarianceStamped()
        message.header.frame_id, pose = frame, message.pose.pose
        pose.position.x, pose.position.y = float(x), float(y)
        pose.orientation.z, pose.orientation.w = np.sin(yaw / 2), np.cos(yaw / 2)
        self.live.publisher("initialpose", PoseWithCovarianceStamped, 1).publish(message)

    def is_at(self, map_T_body, tolerance):
        """Wait until /tf says so."""

        def error():
            latest = [each for each in self.transforms[-4:] if each.child_frame_id == "odom"]
            map_T_odom = matrix_of(np.array(fields.read_transform(latest[-1].transform)))
            return np.abs(map_T_odom @ self.at - map_T_body).max()

        self.transforms.clear()
        self.live.until(lambda: len(self.transforms) > 3 and error() < tolerance)


def start(live, folder, **settings):
    """Once it listens to every topic."""
    settings.update(source="odometry", state_dir=folder, period=0.2, gps_topic="fix")
    settings.update(default_sigma_translation=0.01, default_sigma_rotation=0.002)
    node = live.start("sparsifier_node", **settings)
    live.until(lambda: live.sparsifier["stamp"])
    return node


def stop(live, node):
    assert node.stop() == 0
    live.until(lambda: not any(map(live.node.count_subscribers, ["odom", "initialpose"])))


def settled_path(live):
    live.cycle()
    live.solved()
    return live.path()


def contents(folder):
    return {
        path.name: (path.stat().st_mtime_ns, hashlib.sha1(path.read_bytes()).digest())
        for path in folder.iterdir()
    }


def test_a_robot_maps_comes_back_elsewhere_and_then_only_localises(live, tmp_path):
    folder, robot = tmp_path / "state", Robot(live)
    live.start("backend_node")
    node = start(live, folder)
    robot.drive(300, drift=2e-4, closing=10, gps=True)
    live.reports(poses=150, loop_closures_seen=10, pending=0)
    robot.is_at(robot.truth, 0.1)
    first_day = settled_path(live)
    stop(live, node)

    node = start(live, folder)
    robot.switch_on(DAY, 50)
    robot.guess(1, 2, 0.5, frame="odom")
    assert live.says("it is in the frame 'odom'") == WARN
    robot.guess(9, 11, 1.4)
    live.says("waits for odometry")
    robot.drive(10, speed=0)
    robot.is_at(flat(9, 11, 1.4), 1e-6)
    assert settled_path(live)[:150] == pytest.approx(first_day, abs=0.02)
    robot.close(DAY + 5, 50)
    robot.is_at(robot.truth, 0.1)
    live.reports(placement="unconfirmed")
    saved = settled_path(live)
    stop(live, node)

    before = contents(folder)
    node = start(live, folder, mode="localization")
    rejected = live.listen("mac_sparsifier/rejected_loop_closures", DiagnosticArray, 10)
    robot.switch_on(2 * DAY, 120)
    robot.drive(10, speed=0)
    robot.guess(-5, 17, -2)
    robot.is_at(flat(-5, 17, -2), 1e-6)
    fixed = settled_path(live)[: len(saved)]
    assert fixed == pytest.approx(saved, abs=0.02)
    for _ in range(4):
        robot.drive(200, drift=1e-3, closing=10, gps=True)
        robot.is_at(robot.truth, 0.15)
    robot.close(robot.tick - 5, robot.place - 5, error=8)
    [status] = live.until(lambda: rejected)[0].status
    assert [int(pair.value) for pair in status.values] == [
        stamp_of((robot.place - 5) % 200),
        stamp_of(robot.tick - 5),
    ]
    path = settled_path(live)
    assert path[: len(saved)] == pytest.approx(fixed, abs=1e-6)
    assert len(path) - len(saved) <= 1.5 * recent_poses.STEPS + 1  # of 400
    assert not live.call("mac_sparsifier/reset").success
    stop(live, node)
    assert contents(folder) == before


STUCK_PLACING = """
import os, sys, time
from mac_ros.nodes.sparsifier_node import main
from mac_ros.online.sketch import Sketch

def trajectory(sketch, real=Sketch.trajectory):
    while os.path.exists("stuck"):
        open("solving", "a").close()
        time.sleep(0.01)
    return real(sketch)

Sketch.trajectory = trajectory
sys.exit(main())
"""


def test_input_waits_neither_for_an_initial_pose_nor_for_a_cut(live, tmp_path):
    stuck, solving = live.folder / "stuck", live.folder / "solving"
    with Sparsifier(state_dir=str(tmp_path / "state")) as mapper:
        mapper.add_odometry(0, 1, (1, 0, 0))
    settings = {"mode": "localization", "state_dir": tmp_path / "state", "period": 0.2}
    live.start("sparsifier_node", script=STUCK_PLACING, **settings)

    def drive(first, last):
        for key in range(first, last):
            live.publisher("odometry_factors").publish(factor(key, key + 1))

    def takes_a_step_during(cause, key):
        stuck.touch()
        cause()
        live.until(solving.exists)
        drive(key, key + 1)
        live.reports(poses=key - 1000 + 4)  # with the map's two
        stuck.unlink()
        live.cycle()
        solving.unlink()

    drive(1000, 1010)
    live.reports(poses=13)
    takes_a_step_during(lambda: Robot(live).guess(5, 5, 0), key=1010)
    takes_a_step_during(lambda: drive(1011, 1400), key=1400)
