"""Edges that other tools write, through every command that takes a file."""

import json
from pathlib import Path

import numpy as np
import pytest

from mac_ros.cli.main import main
from mac_ros.formats.bags import write_bag
from mac_ros.formats.reading import read_recording

FULL = "100 0 0 100 0 100"
FULL_3D = "100 0 0 0 0 0 100 0 0 0 0 100 0 0 0 100 0 0 100 0 100"


def edge(i, j, matrix=FULL):
    return f"EDGE_SE2 {i} {j} {j - i} 0 0 {matrix}"


def switchable(i, j, switch, spatial=False):
    tag, rest = ("SE3", f"0 0 0 0 0 1 {FULL_3D}") if spatial else ("SE2", f"0 0 {FULL}")
    return [
        f"VERTEX_SWITCH {switch} 1",
        f"EDGE_SWITCH_PRIOR {switch} 1 1.0",
        f"EDGE_{tag}_SWITCHABLE {i} {j} {switch} {j - i} {rest}",
    ]


CHAIN = [edge(k, k + 1) for k in range(11)]
CHAIN_3D = [f"EDGE_SE3:QUAT {k} {k + 1} 1 0 0 0 0 0 1 {FULL_3D}" for k in range(11)]
WINDOW = [edge(i, j) for j in range(6, 20) for i in range(j - 5, j)]
NO_TILT = "100 0 0 0 0 0 100 0 0 0 0 0 0 0 0 0 0 0 0 0 100"
# The lines, the number of closures among them, and a warning.
GRAPHS = {
    "window": ([*WINDOW, edge(2, 19)], 1, ""),
    "lone pose": ([*CHAIN, edge(3, 20), edge(7, 20), edge(0, 9)], 2, "have no odometry"),
    "self edge": ([*CHAIN, edge(4, 4), edge(0, 9)], 1, "join a pose to itself"),
    "position only": ([*CHAIN, edge(0, 9, "100 0 0 100 0 0")], 1, "only some axes"),
    "heading only": ([*CHAIN, edge(0, 9, "0 0 0 0 0 100")], 1, "only some axes"),
    "computed zero": ([*CHAIN, edge(0, 9, "100 0 2e-14 100 0 -1e-13")], 1, "only some axes"),
    "corridor": ([*CHAIN, edge(0, 9, "33.3333 47.1405 0 66.6666 0 9")], 1, "only some axes"),
    "free odometry": ([*CHAIN, edge(11, 12, "100 0 0 100 0 0"), edge(0, 9)], 1, "only some axes"),
    "no tilt": ([*CHAIN_3D, f"EDGE_SE3:QUAT 0 9 9 0 0 0 0 0 1 {NO_TILT}"], 1, "only some axes"),
    "switchable": ([*CHAIN, *switchable(0, 9, 50), *switchable(3, 4, 51)], 2, ""),
    "switchable 3D": ([*CHAIN_3D, *switchable(0, 9, 50, spatial=True)], 1, ""),
    "switchable self edge": ([*CHAIN, *switchable(4, 4, 50), edge(0, 9)], 1, "to itself"),
}


def records(lines):
    return sorted((tag, *map(float, rest)) for tag, *rest in map(str.split, lines))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(lines, words):
        Path("in.g2o").write_text("\n".join(lines) + "\n")
        command, *flags = words.split()
        assert main([command, "in.g2o", *flags]) == 0
        return capsys.readouterr()

    return run


def written():
    return records(Path("out.g2o").read_text().splitlines())


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(
    "words",
    ["convert", "sparsify --budget 100% -o", "sparsify --online --every 3 --budget 100% -o"],
)
def test_the_whole_budget_returns_the_whole_graph(run, name, words):
    lines, closures, warning = GRAPHS[name]
    said = run(lines, f"{words} out.g2o").err
    assert written() == records(lines)
    assert warning in said if warning else not said
    assert read_recording("out.g2o").edges["closure"].sum() == closures


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("mode", ["", "--online"])
def test_no_pose_goes_with_the_closures(run, name, mode):
    lines, closures, _ = GRAPHS[name]
    report = json.loads(run(lines, f"sparsify --json --budget 0 -o out.g2o {mode}").out)
    before, after = read_recording("in.g2o").edges, read_recording("out.g2o").edges
    assert (report["components"], len(before) - len(after)) == (1, closures)
    assert {*after["source"], *after["target"]} == {*before["source"], *before["target"]}


@pytest.mark.parametrize("name", ["window", "free odometry", "switchable 3D"])
def test_they_are_solved(run, name):
    lines, closures, _ = GRAPHS[name]
    summary = json.loads(run(lines, "evaluate --json --methods mac --budgets 1").out)
    assert summary["loop_closures_seen"] == closures and summary["full_graph"]["converged"]
    np.testing.assert_allclose(np.diff(np.loadtxt("mac_ros_report/runs/full.tum")[:, 1]), 1, 1e-6)


def test_a_dropped_closure_takes_its_switch_along(run):
    run([*CHAIN, *switchable(2, 5, 50), *switchable(0, 11, 51)], "sparsify --budget 1 -o out.g2o")
    assert written() == records([*CHAIN, *switchable(0, 11, 51)])
    assert Path("out.g2o").read_text().split("\n")[-4].startswith("VERTEX_SWITCH")


@pytest.mark.parametrize("budget", [1, 2])
def test_a_shared_switch_stays_once_while_a_closure_needs_it(run, budget):
    first, second = switchable(0, 11, 50), switchable(2, 5, 50)[2:]
    run([*CHAIN, *first, *second], f"sparsify --budget {budget} -o out.g2o")
    assert written() == records([*CHAIN, *first, *second[: budget - 1]])


def test_odd_edges_change_their_dimension_with_the_others(run):
    loop = f"EDGE_SE3:QUAT 4 4 0 0 0 0 0 0 1 {FULL_3D}"
    spatial = [*CHAIN_3D, *switchable(0, 9, 50, spatial=True), loop]
    planar = [*CHAIN, *switchable(0, 9, 50), edge(4, 4)]
    run(spatial, "convert out.g2o --dimension 2d")
    assert written() == records(planar)
    run(planar, "convert out.g2o --dimension 3d --default-sigma-rotation 0.1")
    for found, expected in zip(written(), records(spatial), strict=True):
        assert found == pytest.approx(expected)


@pytest.mark.parametrize("words", ["sparsify", "evaluate --methods mac --budgets 2"])
def test_closures_of_a_bag_that_wait_for_ever_are_counted(run, words, capsys):
    run([*CHAIN, edge(0, 11), edge(3, 11)], "sparsify")
    write_bag("run.mcap", np.delete(read_recording("in.g2o").edges, 10))
    assert main([*words.split(), "--online", "run.mcap"]) == 0
    assert "2 closures name a pose that no odometry mentions" in capsys.readouterr().err


def test_a_pose_without_edges_is_named(run):
    said = run([*CHAIN, "VERTEX_SE2 40 0 0 0"], "sparsify -o out.g2o").err
    assert "1 poses have no edge" in said and ("VERTEX_SE2", 40, 0, 0, 0) in written()


@pytest.mark.parametrize("flags", [[], ["--toro-matrix", "sqrt-information"]])
def test_a_file_without_edges_between_poses_is_told_what_it_has(flags, tmp_path, capsys):
    (tmp_path / "in").write_text("LANDMARK 0 5 1 1 2 0 2\nLANDMARK 1 5 0 1 2 0 2\n")
    assert main(["sparsify", str(tmp_path / "in"), *flags]) == 1
    assert capsys.readouterr().err.endswith("EDGE3 records), but 2 LANDMARK\n")
