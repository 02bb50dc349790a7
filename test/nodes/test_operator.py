"""The steps of docs/operator.md, on a robot that drives round a circle of 10 m."""

import json

import numpy as np
import pytest

pytest.importorskip("rclpy")

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from sensor_msgs.msg import NavSatFix
from std_msgs.msg import String
from support import drives
from support.command import run_command
from support.drives import circle, flat, matrix_of, stamp_of
from support.live import ERROR, OK, WARN, factor
from visualization_msgs.msg import MarkerArray

from mac_ros.cli.main import main
from mac_ros.formats.reading import read_recording
from mac_ros.nodes.messages import make_message
from mac_ros.sources import fields

DAY = 864_000  # ticks
VARIANCES = [1e-4, 1e-4, 0, 0, 0, 1e-5]


class Site:
    def __init__(self, live, folder):
        self.live, self.folder = live, folder
        self.answers = live.listen("mac_sparsifier/answers", DiagnosticArray)
        self.poses = live.listen("mac_backend/pose", PoseStamped)
        live.start("backend_node")

    def start(self, **settings):
        settings.update(state_dir=self.folder, period=0.2)
        self.node = self.live.start("sparsifier_node", **settings)
        self.live.until(lambda: self.live.sparsifier["stamp"])

    def stop(self):
        assert self.node.stop() == 0
        self.live.until(lambda: not self.live.node.count_subscribers("initialpose"))

    def drive(self, day, start, ticks, gps=False):
        """The odometry has its origin where the day starts."""
        for tick in ticks:
            pose = np.linalg.inv(circle(start, 10)) @ circle(start + tick, 10)
            self.send(drives.odom(day * DAY + tick, pose, make=make_message))
            if gps:
                self.send(drives.fix(tick, pose[:3, 3], 0.01, make=make_message), NavSatFix)

    def match(self, old, new, seen=(0, 0, 0)):
        self.send(drives.closure(old, new, flat(*seen), VARIANCES, make=make_message))

    def send(self, entry, *kind):
        self.live.publisher(entry[0], *kind).publish(entry[3])

    def ask(self, topic, message):
        publisher = self.live.publisher(topic, type(message), 10)
        self.answers.clear()
        publisher.publish(message)
        [status] = self.live.until(lambda: self.answers)[0].status
        return ord(status.level), status.message

    def overrule(self, verb, text):
        return self.ask(f"mac_sparsifier/{verb}", String(data=text))

    def command(self, *words):
        done = run_command(*words, "--namespace", self.live.namespace)
        assert done.returncode == 0, done.stderr
        return done.stdout.decode()

    def listing(self):
        return json.loads(self.live.call("mac_sparsifier/list_closures").message)

    def is_at(self, map_T_body):
        def error():
            pose = matrix_of(np.array(fields.read_pose(self.poses[-1].pose)))
            return np.abs(pose - map_T_body).max()

        self.live.until(lambda: self.poses and error() < 0.05)


def test_a_session_is_joined_wrongly_found_by_the_listing_and_put_right(live, tmp_path, capsys):
    site = Site(live, tmp_path / "state")
    site.start(source="odometry", gps_topic="fix")
    site.drive(0, 0, range(101), gps=True)
    live.reports(poses=51, placement="placed")
    site.drive(1, 50, range(41))
    live.reports(poses=72, placement="lost")
    site.match(10, DAY + 4, (0, 0, 1.34))
    assert live.says("placed by one unconfirmed closure") == WARN
    wrongly = circle(10, 10) @ flat(0, 0, 1.34) @ circle(36, 10)
    site.is_at(wrongly)

    listing = json.loads(site.command("closures", "--json", "--state", "retained"))
    assert [row["placement"] for row in listing["sessions"]] == ["placed", "unconfirmed"]
    [join] = listing["closures"]
    assert join["reason"] == "it alone joins sessions 0 and 1"
    name = [join["from"], join["to"]]
    assert name == [str(stamp_of(10)), str(stamp_of(DAY + 4))]
    site.match(11, DAY + 5, (0, 0, 0))  # false too, and at odds with the first
    site.match(70, DAY + 20)
    live.reports(loop_closures_seen=3)
    assert site.command("overrule", "pin", *name) == "pinned 1 closure\n"
    live.reports(pinned=1, rejected=2)
    site.is_at(wrongly)
    assert site.overrule("reject", " ".join(name)) == (ERROR, "it is pinned, so unpin first")
    assert site.overrule("unpin", join["id"])[0] == OK
    assert site.overrule("reject", f"{stamp_of(11)} {stamp_of(DAY + 5)}")[0] == OK
    assert site.overrule("reject", " -> ".join(name)) == (OK, "rejected 1 closure")
    site.is_at(circle(90, 10))  # by the true match, which had been outvoted
    site.match(80, DAY + 30)
    live.reports(placement="placed", retained=2, rejected=2)

    late = live.latest("mac_sparsifier/closures", DiagnosticArray).status
    assert [status.message[:8] for status in late] == 2 * ["rejected"] + 2 * ["retained"]
    markers = {m.ns: m for m in live.latest("mac_sparsifier/markers", MarkerArray).markers}
    assert len(markers["rejected"].points) == 4 and markers["sessions"].text == "session_1"
    for point in (*markers["odometry"].points, *markers["fixes"].points):
        assert np.hypot(point.x, point.y - 10) == pytest.approx(10, abs=0.02)
    assert live.set("growth_rate", 0.5).successful
    live.says("growth_rate has no effect while policy is budget")
    before = [(row["from"], row["to"], row["state"]) for row in site.listing()["closures"]]
    site.stop()

    def saved(*words):
        assert main([*words, "--state-dir", str(site.folder)]) == 0
        return capsys.readouterr().out

    after = json.loads(saved("closures", "--json"))["closures"]
    assert [(row["from"], row["to"], row["state"]) for row in after] == before
    assert "rejected by the operator" in saved("closures")
    assert read_recording(site.folder).edges["closure"].sum() == 2
    for ending in ("png", "csv"):
        assert main(["convert", str(site.folder), str(tmp_path / f"map.{ending}")]) == 0
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    first = drives.fix(0, np.zeros(3), 0.01, make=make_message)[3]
    table = np.loadtxt(tmp_path / "map.csv", delimiter=",", skiprows=1)
    assert table[0, 2:4] == pytest.approx([first.latitude, first.longitude], abs=1e-6)
    assert saved("overrule", "drop_session", "1") == "dropped 20 odometry edges and 2 closures\n"
    saved("overrule", "place", "10", "10", str(np.pi / 2))

    site.start(source="odometry")
    assert "source odometry" in site.node.log and "51 poses" in site.node.log
    site.drive(2, 50, range(21))
    site.match(10, 2 * DAY + 4)  # 12 m from the initial pose
    live.reports(poses=62, rejected=1, placement="lost")
    site.is_at(circle(70, 10))
    site.match(60, 2 * DAY + 10)
    live.reports(placement="unconfirmed")
    assert "new session" in site.command("overrule", "place", "-3", "4", "0")  # it was carried off
    site.drive(2, 50, range(21, 32))
    site.is_at(flat(-3, 4, 0) @ circle(10, 10))
    assert site.overrule("drop_session", "3")[0] == OK  # the one that it is in
    site.drive(2, 50, range(32, 43))
    site.is_at(flat(-3, 4, 0) @ circle(21, 10))
    assert site.overrule("drop_session", "0")[0] == OK
    live.cycle()
    live.solved(poses=17)
    assert live.path()[0, :2] == pytest.approx([10, 10], abs=0.05)
    site.is_at(flat(-3, 4, 0) @ circle(21, 10))


def test_with_keys_an_initial_pose_rejects_the_join_that_contradicts_it(live, tmp_path):
    site, day = Site(live, tmp_path / "state"), 1 << 48
    site.start()
    for key in (*range(30), *range(day, day + 5)):
        live.publisher("odometry_factors").publish(factor(key, key + 1))
    live.publisher("loop_closure_factors").publish(factor(20, day + 1))
    site.is_at(flat(25, 0, 0))
    guess = PoseWithCovarianceStamped()
    guess.pose.pose.position.x, guess.pose.pose.position.y = 7.0, 2.0
    guess.pose.covariance = np.full(36, np.nan)  # which tests nothing
    level, text = site.ask("initialpose", guess)
    assert level == ERROR and "closures already place this session" in text
    guess.pose.covariance = np.diag([0.25, 0.25, 0, 0, 0, 0.07]).ravel()
    assert site.ask("initialpose", guess)[0] == OK
    site.is_at(flat(7, 2, 0))
    assert site.overrule("unreject", f"20 {day + 1}")[0] == OK
