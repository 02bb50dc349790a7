import json

import pytest

pytest.importorskip("rclpy")

from support import drives
from support.bags import record
from support.command import COMMAND, run_command
from support.live import Live
from support.rtabmap import write_database

from mac_ros.cli.main import main
from mac_ros.evaluation import worlds
from mac_ros.formats.g2o import write_g2o
from mac_ros.formats.reading import read_recording


@pytest.fixture
def sparsify(capsys):
    def report(*words):
        capsys.readouterr()
        assert main(["sparsify", "--json", *map(str, words)]) == 0
        return json.loads(capsys.readouterr().out)

    return report


def test_a_live_run_of_a_bag_ends_where_its_offline_replay_does(
    sparsify, benchmark_graphs, tmp_path
):
    bag = tmp_path / "intel.mcap"
    assert main(["convert", str(benchmark_graphs / "intel.g2o"), str(bag)]) == 0
    offline = sparsify(bag, "--online", "--budget", 157)
    with Live(tmp_path) as live:
        live.start("sparsifier_node", budget=157, period=0.2)
        replay = live.run([*COMMAND, "replay", bag, "--rate", 700, "--namespace", live.namespace])
        live.arrived(read_recording(bag).edges)
        assert live.call("mac_sparsifier/solve_full").success  # as the offline run's last cycle
        live.cycle()
        assert replay.wait(60) == 0 and "1,727 odometry factors and 785 loop closures" in replay.log
        assert live.sparsifier["lambda2"] == pytest.approx(offline["lambda2"], rel=0.03)


def test_a_file_goes_out_on_the_topics_given(tmp_path):
    edges = worlds.manhattan(100).edges
    write_g2o(tmp_path / "world.g2o", edges)
    with Live(tmp_path) as live:
        options = ["--rate", 0, "--namespace", live.namespace, "--topics", "steps", "loops"]
        replay = live.run([*COMMAND, "replay", "world.g2o", *options])  # it waits for the node
        live.start("sparsifier_node", odometry_topic="steps", loop_closure_topic="loops")
        live.arrived(edges)
        assert replay.wait(60) == 0


def test_a_database_goes_out_with_its_weights(sparsify, tmp_path):
    path = write_database(tmp_path / "map.db", worlds.manhattan(100, closures=20))
    offline = sparsify(path)
    with Live(tmp_path) as live:
        live.start("sparsifier_node", screen=False)
        replay = live.run([*COMMAND, "replay", path, "--namespace", live.namespace])
        live.arrived(read_recording(path).edges)
        live.cycle()
        assert replay.wait(60) == 0
        assert live.sparsifier["lambda2"] == pytest.approx(offline["lambda2"], rel=1e-3)


@pytest.mark.parametrize("option", [("--rate", "-1"), ("--topics", "a b", "c")])
def test_a_bad_option_is_one_line(option, tmp_path):
    write_g2o(tmp_path / "world.g2o", worlds.manhattan(20).edges)
    result = run_command("replay", tmp_path / "world.g2o", *option)
    assert result.returncode != 0 and len(result.stderr.splitlines()) == 1


def test_a_bag_s_fixes_go_to_the_topic_that_the_sparsifier_takes_them_on(tmp_path):
    record(tmp_path / "in", drives.lap_with_fixes((0, 0, 0))[0])
    with Live(tmp_path) as live:
        live.start("sparsifier_node", gps_topic="gnss", period=0.2)
        live.start("backend_node")
        options = ["--source", "odometry", "--rate", 0, "--namespace", live.namespace]
        replay = live.run([*COMMAND, "replay", "in", *options])
        assert replay.wait(60) == 0 and "50 GPS fixes" in replay.log
        live.reports("mac_backend", earth="known", evidence=49)  # no factor dates the first pose
