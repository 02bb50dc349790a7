import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from support.rtabmap import START, add_link, blob, execute, matrix_of, write_database

from mac_ros.errors import InputError
from mac_ros.evaluation import worlds
from mac_ros.formats.reading import InputSettings, read_recording
from mac_ros.graph.edges import is_planar

FLOOR, CUBE = worlds.manhattan(120, closures=30), worlds.grid3d(3)


@pytest.fixture
def path(tmp_path):
    return write_database(tmp_path / "map.db", FLOOR)


@pytest.mark.parametrize("world", [FLOOR, CUBE], ids=["2d", "3d"])
@pytest.mark.parametrize("both_ways", [True, False])
def test_each_link_is_one_edge_with_its_motion_and_stamp(world, both_ways, tmp_path):
    recording = read_recording(write_database(tmp_path / "any #1?", world, both_ways=both_ways))
    found = {(int(e["source"]) - 1, int(e["target"]) - 1): e for e in recording.edges}
    assert len(found) == len(world.edges) and not recording.warnings
    for edge in world.edges:
        ends, motion = (int(edge["source"]), int(edge["target"])), matrix_of(edge["pose"])
        if ends not in found:
            ends, motion = ends[::-1], np.linalg.inv(motion)
        np.testing.assert_allclose(matrix_of(found[ends]["pose"]), motion, atol=1e-5)
        assert found[ends]["closure"] == edge["closure"]
        assert found[ends]["stamp"] == int((START + max(ends) + 1) * 1000) * 10**6
    assert is_planar(recording.edges).all() == (world is FLOOR)
    np.testing.assert_allclose(recording.vertices.poses[:, :3], world.truth.poses[:, :3], atol=1e-5)


@pytest.mark.parametrize(
    ("world", "parameters", "dimension", "planar"),
    [
        (FLOOR, "", "auto", True),
        (FLOOR, "Icp/Force4DoF:false;Reg/Force3DoF:true;", "auto", True),
        (CUBE, "Reg/Force3DoF:true", "auto", True),
        (FLOOR, "RGBD/ForceOdom3DoF:true;Reg/Force3DoF:false", "auto", False),
        (FLOOR, "Reg/Force3DoF:true", "3d", False),
    ],
)
def test_a_2d_map_is_weighted_by_its_yaw(world, parameters, dimension, planar, tmp_path):
    path = write_database(tmp_path / "map.db", world, parameters=parameters)
    edges = read_recording(path, InputSettings(dimension=dimension)).edges
    np.testing.assert_allclose(edges["weight"][~edges["closure"]], 4e4 if planar else 0.75, 1e-4)


@pytest.mark.parametrize(
    ("version", "diagonal"), [("0.11.8", [50] * 3 + [200] * 3), ("0.7.4", [100] * 6)]
)
def test_older_schemas_give_variances(version, diagonal, tmp_path):
    path = write_database(tmp_path / "map.db", CUBE, version)
    execute(path, "DROP TABLE Info")
    execute(path, "ALTER TABLE Node RENAME stamp TO absent")
    edges = read_recording(path).edges
    np.testing.assert_allclose(edges["information"], [np.diag(diagonal)] * len(CUBE.edges))


def test_a_schema_without_poses_names_the_version_needed(path):
    execute(path, "ALTER TABLE Link RENAME transform TO absent")
    with pytest.raises(InputError, match=r"version 0\.7\.4 or later"):
        read_recording(path)


def test_links_that_are_no_edges_are_counted(path):
    clean = read_recording(path).edges
    execute(path, "INSERT INTO Node VALUES (500, 0, -9, 0, NULL)")
    for source, target, kind in [(500, 3, 1), (3, 900, 1), (3, 3, 7), (3, 3, 9), (3, -1, 8)]:
        add_link(path, source, target, kind)
    add_link(path, 1, 7, 5)
    add_link(path, 1, 8, 1, transform=bytes(48))
    add_link(path, 1, 9, 1, transform=b"")
    add_link(path, 1, 10, 1, information=np.eye(6) / 9999)
    add_link(path, 1, 11, 1, information=np.ones((6, 6)))
    add_link(path, 1, 12, 1, transform=blob(np.ones((4, 4))))
    recording = read_recording(path)
    assert (recording.edges == clean).all() and len(recording.vertices.keys) == 120
    said = " ".join(recording.warnings)
    assert (
        len(recording.absolute) == 1
        and "8 links take no part" in said
        and "1 -> 11" in said
        and "1 -> 12" in said
    )


def test_a_node_that_graph_reduction_took_out_is_left_out(path):
    execute(path, "DELETE FROM Link WHERE to_id = 5")
    add_link(path, 4, 6, 6)
    add_link(path, 6, 4, 6)
    edges = read_recording(path).edges
    assert 5 not in {*edges["source"], *edges["target"]}
    assert (4, 6, False) in edges[["source", "target", "closure"]].tolist()


@pytest.mark.parametrize("count", [1, 900], ids=["one", "more than remain"])
def test_so_is_one_that_an_old_release_left_only_its_closures(path, count):
    add_link(path, 4, 6, 6)
    add_link(path, 6, 4, 6)
    clean = read_recording(path)
    nodes = f"WITH new(id) AS (SELECT 1000 UNION SELECT id + 1 FROM new WHERE id < {1000 + count})"
    execute(path, f"{nodes} INSERT INTO Node SELECT id, 0, 0, 0, NULL FROM new")
    row = "SELECT information_matrix, transform FROM Link LIMIT 1"
    execute(path, f"INSERT INTO Link SELECT id, 3, 1, r.* FROM Node, ({row}) r WHERE id >= 1000")
    add_link(path, 1000, 1001, 2)  # left behind when 1000 was merged, before 1001 was
    recording = read_recording(path)
    assert (recording.edges == clean.edges).all()
    assert f"{count + 2} links take no part" in recording.warnings[0]


def test_a_session_with_one_row_a_link_is_not_taken_for_merged(path):
    add_link(path, 4, 6, 6)
    add_link(path, 6, 4, 6)
    for node in (500, 501, 502):
        execute(path, "INSERT INTO Node VALUES (?, 1, 0, 0, NULL)", node)
    for source, target, kind in [(500, 3, 1), (501, 500, 0), (502, 501, 0)]:
        add_link(path, source, target, kind)
    assert {500, 501, 502} <= set(read_recording(path).edges["source"].tolist())


def test_a_session_of_one_node_keeps_a_link(path):
    execute(path, "INSERT INTO Node VALUES (500, 1, 0, 0, NULL)")
    add_link(path, 500, 3, 1)
    add_link(path, 500, 9, 1)
    recording = read_recording(path)
    assert recording.edges["closure"][recording.edges["source"] == 500].tolist() == [True, False]
    assert "always kept" in recording.warnings[0]


def test_images_are_not_read(path):
    clean = read_recording(path).edges
    [(page,)] = execute(path, "SELECT rootpage FROM sqlite_master WHERE name = 'Data'")
    [(size,)] = execute(path, "PRAGMA page_size")
    with path.open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)
    assert (read_recording(path).edges == clean).all()


@pytest.mark.parametrize("mode", ["IMMEDIATE", "EXCLUSIVE"])
def test_a_database_that_is_being_written_is_refused(path, mode):
    script = (
        f"import sqlite3; d = sqlite3.connect({str(path)!r}); d.execute('BEGIN {mode}'); "
        "print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="is locked by another program"):
            read_recording(path)
        writer.communicate(b"\n")


def test_an_unfinished_write_is_refused_and_not_undone(path):
    script = (
        f"import os, sqlite3; d = sqlite3.connect({str(path)!r}); "
        "d.execute('PRAGMA cache_size = 1'); "
        "d.execute('UPDATE Data SET image = randomblob(900000)'); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    before = path.read_bytes()
    with pytest.raises(InputError, match="unfinished write"):
        read_recording(path)
    assert path.read_bytes() == before


def test_a_write_ahead_log_is_read_and_none_is_left(path):
    execute(path, "PRAGMA journal_mode = WAL")
    assert read_recording(path).edges["closure"].sum() == 30
    assert list(path.parent.iterdir()) == [path]
    with closing(sqlite3.connect(path)) as database:
        database.executescript("DELETE FROM Link WHERE type = 1")
        assert not read_recording(path).edges["closure"].any()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: b"",
        lambda data: data[:50],
        lambda data: data[: len(data) // 2],
        lambda data: data[:-100],
        lambda data: bytes(100) + data[100:],
        lambda data: data[:4096] + b"\xff" * (len(data) - 4096),
    ],
)
def test_a_damaged_database_is_called_so(path, spoil):
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(InputError, match=r"map\.db is a damaged RTAB-Map database"):
        read_recording(path)


@pytest.mark.parametrize("column", ["transform", "information_matrix"])
def test_a_link_of_the_wrong_size_is_named(path, column):
    execute(path, f"UPDATE Link SET {column} = x'0101' WHERE from_id = 3 AND to_id = 4")
    with pytest.raises(InputError, match=r"damaged .*link 3 -> 4"):
        read_recording(path)


def test_other_sqlite_files_and_other_inputs_flags_are_refused(path):
    with pytest.raises(InputError, match="--toro-order does not apply"):
        read_recording(path, InputSettings(toro_order="g2o"))
    execute(path, "DROP TABLE Link")
    with pytest.raises(InputError, match="neither RTAB-Map's nor a bag"):
        read_recording(path)
