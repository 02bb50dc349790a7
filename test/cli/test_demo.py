import json

import numpy as np
import pytest

pytest.importorskip("rclpy")

from support.command import run_command

from mac_ros.evaluation import worlds
from mac_ros.formats.g2o import write_g2o


def demo(edges, folder, *options):
    write_g2o(folder / "world.g2o", edges)
    result = run_command("demo", "world.g2o", *options, cwd=folder, text=True)
    assert result.returncode == 0, result.stderr
    assert (folder / "mac_ros_demo.png").read_bytes().startswith(b"\x89PNG")
    return result.stdout


def test_several_sessions_with_a_gap_and_a_repeated_edge(tmp_path):
    edges = worlds.sessions(2, 150).edges
    edges = np.delete(edges, np.flatnonzero(~edges["closure"])[70])
    result = json.loads(
        demo(np.concatenate([edges, edges[-5:]]), tmp_path, "--budget", 60, "--json")
    )
    assert (result["poses"], result["retained"], result["components"]) == (300, 60, 1)
    assert result["loop_closures_seen"] == edges["closure"].sum()
    assert 0 < result["lambda2"] <= result["upper_bound"]
    assert 0 < result["ate"] < 0.5


def test_false_closures_ruin_the_map_that_believes_them_and_not_ours(tmp_path):
    world = worlds.fooled(worlds.manhattan(300), 0.05)
    result = json.loads(demo(world.edges, tmp_path, "--json"))
    assert result["rejected"] == len(world.false_ids)
    assert 2 * result["ate"] < result["ate_dead_reckoning"] < result["ate_every_closure"]


def test_a_graph_without_closures_gets_its_table(tmp_path):
    table = demo(worlds.manhattan(50, closures=0).edges, tmp_path)
    rows = dict(line.rsplit(maxsplit=1) for line in table.splitlines()[2:])
    assert (rows["poses"], rows["loop closures kept"]) == ("50", "0")
