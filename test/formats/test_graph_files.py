import gzip
import random
import re
from pathlib import Path

import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.graph_files import PLANAR, SPATIAL, assert_same_factors, gtsam_factors

from mac_ros.errors import InputError
from mac_ros.formats import text
from mac_ros.formats.g2o import write_g2o
from mac_ros.formats.reading import InputSettings, read_recording
from mac_ros.graph.edges import arrival_order


def shuffled(content):
    lines = content.splitlines()
    random.Random(0).shuffle(lines)
    return "\n".join(lines)


HABITS = {
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda t: t.encode("utf-16-be"),
    "UTF-32": lambda t: t.encode("utf-32"),
    "Latin-1 comments": lambda t: ("# café \x85 1\n" + t.replace("\n", " # 5°\n")).encode("latin1"),
    "CRLF": lambda t: t.replace("\n", "\r\n"),
    "CR": lambda t: t.replace("\n", "\r"),
    "tabs and blank lines": lambda t: t.replace(" ", "\t").replace("\n", " \n\n  "),
    "lower case": str.lower,
    "decimal commas": lambda t: t.replace(".", ","),
    "shuffled": shuffled,
    "gzip": lambda t: gzip.compress(t.encode("utf-16")),
}


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("content", [PLANAR, SPATIAL], ids=["2d", "3d"])
def test_habits_give_the_clean_result(read, content, habit):
    clean, other = read(content), read(HABITS[habit](content))
    assert (
        clean.edges[arrival_order(clean.edges)] == other.edges[arrival_order(other.edges)]
    ).all()
    assert (clean.vertices.poses == other.vertices.poses).all()
    assert (other.other_records, other.warnings) == (clean.other_records, [])


@pytest.mark.parametrize(
    ("spell", "key"),
    [
        (str, int),
        (lambda n: str(7 + 10 * n), lambda n: 7 + 10 * n),
        (lambda n: f"x{n}", lambda n: gtsam.symbol("x", n)),
        (lambda n: str(2**64 - 4 + n), lambda n: 2**64 - 4 + n),
    ],
)
def test_odometry_joins_neighbouring_keys_however_they_are_spelled(read, spell, key):
    pairs = [(0, 1), (2, 1), (2, 3), (3, 0), (0, 2)]
    edges = read(
        "".join(f"EDGE_SE2 {spell(a)} {spell(b)} 1 0 0 1 0 0 1 0 1\n" for a, b in pairs)
    ).edges
    assert edges["source"].tolist() == [key(a) for a, _ in pairs]
    assert edges["closure"].tolist() == [False, False, False, True, True]


@pytest.mark.parametrize("content", [PLANAR, SPATIAL], ids=["2d", "3d"])
def test_a_repeated_edge_counts_once(read, content):
    once, thrice = read(content).edges, read(content * 3)
    assert (thrice.edges == once).all()
    assert f"{2 * len(once)} edges repeat" in thrice.warnings[0]


def test_parallel_edges_that_differ_are_kept(read):
    recording = read(PLANAR + "EDGE_SE2 0 2 2.5 0.5 1.71 40 0 0 40 0 80\n")
    assert len(recording.edges) == len(read(PLANAR).edges) + 1 and not recording.warnings


@pytest.mark.parametrize("second", [90, 91], ids=["the same switch", "its own switch"])
def test_a_repeated_switchable_closure_leaves_one_switch(read, second):
    closure = "VERTEX_SWITCH {0} 1\nEDGE_SE2_SWITCHABLE 0 3 {0} 1 2 0.5 9 0 0 9 0 9\n"
    recording = read(PLANAR + closure.format(90) + closure.format(second))
    assert recording.own_records == read(PLANAR + closure.format(90)).own_records
    assert not any("SWITCH" in line for line in recording.other_records)


def test_other_records_are_counted_and_carried_through(read, tmp_path):
    extra = "vertex_xy l9 1,5 2\nEDGE_SE2_XY 0 l9 1.5 2 1 0 1\nEDGE_SE2_XY 1 l9 1 2 1 0 1\n"
    recording = read(PLANAR + extra)
    assert re.search("3 other records.*2 EDGE_SE2_XY, 1 VERTEX_XY", recording.warnings[0])
    write_g2o(tmp_path / "out", recording.edges, recording.vertices, recording.other_records)
    lines, key = (tmp_path / "out").read_text().splitlines(), gtsam.symbol("l", 9)
    assert lines[4:6] == [f"VERTEX_XY {key} 1.5 2", "FIX 0"]
    assert lines[-2:] == [f"EDGE_SE2_XY 0 {key} 1.5 2 1 0 1", f"EDGE_SE2_XY 1 {key} 1 2 1 0 1"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("EDGE_SE2 1 3 0 0 0 1 0 0 1 0", "takes 11 values, but this has 10"),
        ("EDGE_SE2 1 3 0 0 0 1 0 0 1 0 1 1", "takes 11 values, but this has 12"),
        ("EDGE_SE2 1 3 0 O 0 1 0 0 1 0 1", "'O' is not a number"),
        ("EDGE_SE2 1 3 0 nan 0 1 0 0 1 0 1", "not a finite number"),
        ("EDGE_SE2 1 3 0.5 0 0 1,000 0 0 1 0 1", "ambiguous"),
        ("EDGE_SE2 1 3 1e300 0 0 1 0 0 1 0 1", "above"),
        ("EDGE_SE2 -1 3 0 0 0 1 0 0 1 0 1", "not a pose key"),
        (f"EDGE_SE2 {2**64} 3 0 0 0 1 0 0 1 0 1", "not a pose key"),
        ("EDGE_SE2 1 3 0 0 0 2 0 3 4 0 0", "not positive definite"),
        ("EDGE_SE2 1 3 0 0 0 1 0 0 1 0 -1", "not positive definite"),
        ("VERTEX_SE3:QUAT 9 0 0 0 0 0 0 0", "quaternion is zero"),
        ("VERTEX_SE2 1 5 5 0", "another pose on line 2"),
        ("0.5 0 1 0 1", "does not begin"),
        ("EDGE_S", "does not begin"),
        ("\0\0\0", "binary"),
    ],
)
def test_a_damaged_line_is_named(read, line, cause):
    with pytest.raises(InputError, match=rf"graph\.g2o:11: .*{cause}"):
        read((PLANAR + line + "\n" + PLANAR).replace("\n", "\r\n"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no edges"),
        ("VERTEX_SE2 0 0 0 0", "no edges"),
        (gzip.compress(PLANAR.encode())[:-20], "gzip data is damaged"),
        ("\n\n#" + "x" * text.MAX_LINE_BYTES, ":3: the line is longer"),
        (gzip.compress(b"0" * 2**21) * 1024, ":1: the line is longer"),
        (gzip.compress(b"\n" * 2**21) * 1024, "beyond the limit"),
    ],
    ids=["empty", "vertices", "cut gzip", "long line", "gzip of one line", "gzip of many lines"],
)
def test_an_unusable_file_is_refused(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_a_file_cut_short_after_a_pose_is_still_damaged(read):
    with pytest.raises(InputError, match=r":11: .*cut short"):
        read(PLANAR + "EDGE_SE2 1 3 1 0 0.2")


@given(st.sampled_from([PLANAR, SPATIAL]), st.data())
def test_any_damage_gives_a_sound_graph_or_an_input_error(read, content, data):
    start = data.draw(st.integers(0, len(content)))
    patch = data.draw(st.binary(max_size=4) | st.text("019e-., \n", max_size=4).map(str.encode))
    try:
        edges = read(content[:start].encode() + patch + content[start + 2 :].encode()).edges
    except InputError as error:
        assert "graph.g2o" in str(error)
    else:
        assert (edges["weight"] > 0).all() and np.isfinite(edges["pose"]).all()


def shipped(name):
    path = Path(gtsam.findExampleDataFile("w100.graph")).with_name(name)
    if not path.exists():
        pytest.skip(f"this gtsam does not ship {name}")
    return str(path)


@pytest.mark.parametrize(
    ("name", "spatial", "settings"),
    [
        ("noisyToyGraph.txt", False, {}),
        ("pose2example.txt", False, {}),
        ("w100_30.g2o", False, {}),
        ("victoriaPark_reduced_1k.g2o", False, {}),
        ("pose3example-offdiagonal.txt", True, {}),
        ("pose3example-grid.txt", True, {}),
        ("Klaus3.g2o", True, {}),
        ("sphere2500.txt", True, {"toro_order": "gtsam"}),
    ],
)
def test_shipped_graphs_read_as_in_gtsam(name, spatial, settings):
    edges = read_recording(shipped(name), InputSettings(**settings)).edges
    assert_same_factors(edges, gtsam_factors(gtsam.readG2o(shipped(name), spatial)[0]))


@pytest.mark.parametrize("name", ["w100.graph", "example.graph", "victoria_park.txt"])
def test_shipped_toro_graphs_read_as_in_gtsam(name):
    edges = read_recording(shipped(name)).edges
    assert_same_factors(edges, gtsam_factors(gtsam.load2D(shipped(name))[0]))


def test_toro_edges_without_a_matrix_get_the_default_sigmas():
    recording = read_recording(shipped("sphere_smallnoise.graph"))
    np.testing.assert_allclose(recording.edges["weight"], 0.5 / 0.01**2)
    assert "8,647 EDGE3 records have no matrix" in recording.warnings[0]


@pytest.mark.parametrize(
    ("name", "closures"),
    [
        ("intel", 785),
        ("sphere2500", 2450),
        ("torus3D", 4049),
        ("city10000", 10688),
        ("ais2klinik", 1614),
        ("kitti_05", 66),
        ("smallGrid3D", 173),
    ],
)
def test_benchmark_graphs_have_their_published_sizes(benchmark_graphs, name, closures):
    assert read_recording(benchmark_graphs / f"{name}.g2o").edges["closure"].sum() == closures
