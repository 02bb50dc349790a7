import json
from pathlib import Path

import numpy as np
import pytest
from support.bags import record
from support.drives import circle, fix, laps
from support.rtabmap import add_link, blob, matrix_of, write_database

from mac_ros.backend.solver import solve
from mac_ros.cli.main import main
from mac_ros.errors import InputError
from mac_ros.evaluation import worlds
from mac_ros.formats.g2o import write_g2o
from mac_ros.formats.priors import prior_records
from mac_ros.formats.reading import InputSettings, read_recording
from mac_ros.formats.trajectories import read_trajectory
from mac_ros.geometry import poses
from mac_ros.graph.absolute import is_position

WORLD = worlds.manhattan(120, closures=6)
EARTH_T_BODY = poses.compose(poses.from_planar(np.array([4e5, 5e6, 2.0])), WORLD.truth.poses)
JUMPS = 20, 75  # keys whose priors are 30 m off


def upper(*diagonal):
    return " ".join(map(str, np.diag(diagonal)[np.triu_indices(len(diagonal))]))


def read(tmp_path, *records):
    step = f"EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 1 {upper(*[100] * 6)}"
    (path := tmp_path / "graph.g2o").write_text("\n".join([step, *records, ""]))
    return read_recording(path)


@pytest.mark.parametrize(
    ("line", "place", "precisions"),
    [
        (f"EDGE_PRIOR_SE2 1 3 4 0 {upper(2, 5, 9)}", [3, 4, 0], [2, 5, 0, 0, 0, 9]),
        (f"EDGE_PRIOR_SE2_XY 1 3 4 {upper(2, 5)}", [3, 4, 0], [2, 5, 0, 0, 0, 0]),
        (f"EDGE_SE3_PRIORXY 1 3 4 {upper(2, 5)}", [3, 4, 0], [2, 5, 0, 0, 0, 0]),
        (f"EDGE_SE3_PRIORXYZ 1 3 4 5 {upper(2, 5, 0)}", [3, 4, 0], [2, 5, 0, 0, 0, 0]),
        (f"EDGE_POINTXYZ_PRIOR 1 3 4 5 {upper(2, 5, 7)}", [3, 4, 5], [2, 5, 7, 0, 0, 0]),
        (f"EDGE_SE3_XYZ_PRIOR 1 0 3 4 5 {upper(2, 5, 7)}", [3, 4, 5], [2, 5, 7, 0, 0, 0]),
        (f"EDGE_SE3_PRIOR 1 0 3 4 5 0 0 0 1 {upper(*range(1, 7))}", [3, 4, 5], range(1, 7)),
        (f"EDGE_SE3_PRIOR 1 3 4 5 0 0 0 1 {upper(*range(1, 7))}", [3, 4, 5], range(1, 7)),
        (
            f"EDGE_SE3_PRIOR 1 3 4 5 0 0 1 1 {upper(1, 2, 3, 0, 0, 0)}",
            [3, 4, 5],
            [2, 1, 3, 0, 0, 0],
        ),
    ],
)
def test_each_kind_of_record_is_read_and_still_carried(tmp_path, line, place, precisions):
    recording = read(tmp_path, line)
    [edge] = recording.absolute
    assert edge["target"] == 1 and edge["pose"][:3] == pytest.approx(place)
    assert edge["information"].diagonal() == pytest.approx(list(precisions))
    assert (recording.other_records, recording.warnings, len(recording.edges)) == ([line], [], 1)
    planar = line.startswith("EDGE_PRIOR_SE2")
    [again] = read(tmp_path, *prior_records(recording.absolute, planar, [])).absolute
    assert again["id"] == edge["id"]


def test_a_prior_is_on_the_sensor_at_its_offset(tmp_path):
    offset = "PARAMS_SE3OFFSET 2 1 0 0 0 0 1 1"
    recording = read(tmp_path, offset, f"EDGE_SE3_PRIOR 1 2 3 4 5 0 0 1 1 {upper(*[1] * 6)}")
    assert recording.absolute["pose"][0] == pytest.approx([2, 4, 5, 0, 0, 0, 1])
    assert not recording.warnings


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("EDGE_PRIOR_SE2_XY 1 3 nan 1 0 1", "no finite number"),
        ("EDGE_PRIOR_SE2_XY 1 3 4 1 0", "5 numbers"),
        ("EDGE_PRIOR_SE2_XY 1 3 4 1 2 1", "not positive definite"),
        ("EDGE_PRIOR_SE2 1 3 4 0 0 0 0 0 0 1", "both x and y"),
        (f"EDGE_SE3_PRIOR 1 0 3 4 5 0 0 0 0 {upper(*[1] * 6)}", "quaternion"),
        (f"EDGE_POINTXYZ_PRIOR 7 3 4 5 {upper(1, 1, 1)}", "take no part"),  # on a landmark
    ],
)
def test_a_prior_that_cannot_be_used_is_named(tmp_path, line, said):
    recording = read(tmp_path, line)
    assert not len(recording.absolute) and recording.other_records == [line]
    assert [said in warning for warning in recording.warnings] == [True]


@pytest.mark.parametrize("mode", [[], ["--online", "--every", "40"]])
def test_the_commands_test_priors_and_solve_with_them(tmp_path, monkeypatch, capsys, mode):
    monkeypatch.chdir(tmp_path)
    places = {k: EARTH_T_BODY[k, :2] + 30 * (k in JUMPS) for k in range(0, 120, 5)}
    lines = [f"EDGE_PRIOR_SE2_XY {k} {x} {y} 100 0 100" for k, (x, y) in places.items()]
    write_g2o("in.g2o", WORLD.edges, other_records=lines)
    assert main(["sparsify", "in.g2o", "-o", "out.g2o", "--budget", "3", "--json", *mode]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["poses"], report["loop_closures_seen"], report["retained"]) == (120, 6, 3)
    assert {(r["from"], int(r["to"])) for r in report["rejections"]} == {
        ("earth", k) for k in JUMPS
    }
    assert read_recording("out.g2o").other_records == lines
    words = ["evaluate", "in.g2o", "-o", "report", "--budgets", "3", "--methods", "mac"]
    assert main([*words, "--no-search", *mode]) == 0
    assert "2 GPS fixes or priors were judged false" in capsys.readouterr().err
    for path in Path("report").rglob("*.tum"):
        errors = read_trajectory(path).poses[:, :2] - EARTH_T_BODY[:, :2]
        assert np.abs(errors).max() < 0.3, path
    assert path


def test_rtabmaps_priors_are_positions_unless_they_measure_the_heading(tmp_path):
    path = write_database(tmp_path / "map.db", WORLD)
    for key, rotation in [(0, 1 / 9999), (60, 1 / 9999), (119, 1e4)]:
        information = np.diag([1e4, 1e4, 1 / 9999, 1 / 9999, 1 / 9999, rotation])
        earth_T_body = matrix_of(poses.compose(WORLD.truth.poses[50], WORLD.truth.poses[key]))
        add_link(path, key + 1, key + 1, 7, blob(earth_T_body), information)
    recording = read_recording(path)
    assert is_position(recording.absolute).tolist() == [True, True, False]
    assert not recording.warnings
    solved = solve(np.concatenate([recording.edges, recording.absolute])).trajectory
    assert solved.poses[-1, :2] == pytest.approx(earth_T_body[:2, 3], abs=0.05)


def test_a_bag_brings_its_fixes_unless_there_is_a_choice(tmp_path):
    def bag(name, topics):
        fixes = [fix(k, circle(k)[:3, 3], topic=topic) for k in range(250) for topic in topics]
        return record(tmp_path / name, sorted(laps(250) + fixes, key=lambda entry: entry[2]))

    one, two = bag("one", ["gps/fix"]), bag("two", ["gps/fix", "gps/filtered"])
    recording = read_recording(one)
    assert len(recording.absolute) > 0.95 * np.count_nonzero(~recording.edges["closure"])
    assert not len(read_recording(one, InputSettings(gps_topic="none")).absolute)
    assert "--gps-topic with /gps/filtered or /gps/fix" in read_recording(two).warnings[-1]
    named = read_recording(two, InputSettings(gps_topic="gps/fix"))
    assert (named.absolute == recording.absolute).all()
    with pytest.raises(InputError, match="names no sensor_msgs/msg/NavSatFix"):
        read_recording(two, InputSettings(gps_topic="fixes"))
