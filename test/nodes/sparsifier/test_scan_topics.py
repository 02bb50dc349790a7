"""Forgetting through the live nodes."""

import re
import signal
import sys
from pathlib import Path as File

import numpy as np
import pytest

pytest.importorskip("rclpy")

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from std_msgs.msg import String
from support.live import DEEP, OK, decode, poses_of

from mac_ros.evaluation import worlds
from mac_ros.geometry import poses
from mac_ros.graph.edges import make_edges
from mac_ros.graph.spanning import chain_poses

EXAMPLE = File(__file__).parents[3] / "examples/closure_search.py"


def test_the_example_deletes_scans_and_still_finds_the_rest_in_the_map(live, tmp_path):
    settings = {"source": "odometry", "state_dir": tmp_path / "map"}
    sparsifier = live.start(
        "sparsifier_node", place_size=1.5, settle_after=40, period=0.05, **settings
    )
    live.start("backend_node")
    words = [
        "--ros-args",
        "-r",
        f"__ns:={live.namespace}",
        "-p",
        "laps:=5",
        "-p",
        "search_every:=25",
    ]
    example = live.run([sys.executable, EXAMPLE, *words])
    live.until(lambda: example.poll() is not None, 120)
    assert example.returncode == 0
    kept, placed = map(int, re.search(r"kept: (\d+), of which (\d+)", example.log).groups())
    assert kept < 600 and placed > 0.8 * kept  # the latest release may not have reached it
    assert float(re.search(r"scans: (\S+) m in the map", example.log)[1]) < 0.25

    live.cycle()
    before = decode(live.latest("mac_sparsifier/scans"))
    assert (before["since"] <= before["stamp"]).all() and (before["stamp"] <= before["until"]).all()
    sparsifier.stop(signal.SIGKILL)
    live.start("sparsifier_node", **settings)
    live.until(lambda: live.sparsifier["poses"])
    after = decode(live.latest("mac_sparsifier/scans"))
    assert after[: len(before) - 1].tolist() == before[:-1].tolist()


def test_a_front_end_with_keys_keeps_its_odometry_frame_and_may_count_anew(live, tmp_path):
    world = worlds.laps(8, 40)
    edges = world.edges[np.abs(world.edges["target"] - world.edges["source"]) <= 40]
    edges["stamp"] = 10**9 * (1 + edges["target"])
    settings = {"place_size": 2.0, "settle_after": 40, "state_dir": tmp_path / "map"}
    nodes = live.start("sparsifier_node", **settings), live.start("backend_node")
    released = live.listen("mac_sparsifier/released", qos=DEEP)
    answers = live.listen("mac_sparsifier/answers", DiagnosticArray)
    live.publisher("mac_sparsifier/protect", String).publish(String(data="47"))
    assert ord(live.until(lambda: answers)[0].status[0].level) == OK

    def send(part, seen):
        live.send(part)
        live.reports(loop_closures_seen=seen)
        live.cycle()

    for end in range(80, 321, 80):
        arrived = edges["target"] < end
        send(edges[arrived & (edges["target"] >= end - 80)], edges["closure"][arrived].sum())
    gone = np.concatenate([decode(cloud)["key"] for cloud in released])
    scans = decode(live.latest("mac_sparsifier/scans"))
    assert sorted([*gone, *scans["key"]]) == list(range(320)) and 47 in scans["key"]
    assert live.sparsifier["poses"] < 220

    for node in nodes:
        node.stop()
    live.start("sparsifier_node", **settings), live.start("backend_node")
    corrected = live.listen("mac_backend/corrected_path", Path, DEEP)
    live.until(lambda: live.sparsifier["poses"])
    live.solved()
    steps = edges[~edges["closure"]]
    i, j = steps["source"].astype(int), steps["target"].astype(int)
    odometry = chain_poses(
        np.tile(poses.IDENTITY, (320, 1)), np.zeros(320, bool), i, j, steps["pose"]
    )
    question = path_of(odometry[1:], steps["stamp"])
    live.until(
        lambda: live.publisher("mac_backend/odometry_path", Path).publish(question) or corrected
    )
    keys = np.array([pose.header.stamp.sec - 1 for pose in corrected[0].poses])
    assert set(scans["key"][1:]) <= set(keys) and len(keys) < 220
    truth = poses.between(world.truth.poses[0], world.truth.poses[keys])
    assert np.abs(poses_of(corrected[0]) - truth)[:, :2].max() < 0.6

    held, first = live.sparsifier["poses"], steps[:10]
    columns = first["source"], first["target"], first["pose"], first["information"]
    live.send(make_edges(*columns, False, first["stamp"] + 10**12))
    live.reports(poses=held + 11)
    live.until(lambda: len(decode(live.latest("mac_sparsifier/scans"))) <= 11)


def path_of(rows, stamps):
    path = Path()
    path.header.frame_id = "odom"
    for row, stamp in zip(rows.tolist(), stamps.tolist(), strict=True):
        entry = PoseStamped()
        entry.header.stamp.sec = stamp // 10**9
        p, q = entry.pose.position, entry.pose.orientation
        p.x, p.y, p.z, q.x, q.y, q.z, q.w = row
        path.poses.append(entry)
    return path
