import json
import lzma
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from support.rtabmap import START, add_link, contents, execute, write_database

from mac_ros.cli import convert
from mac_ros.cli.main import main
from mac_ros.errors import InputError
from mac_ros.evaluation import worlds
from mac_ros.formats.reading import read_recording
from mac_ros.formats.rtabmap.database_writer import write_pruned
from mac_ros.formats.trajectories import read_trajectory
from mac_ros.graph.edges import is_planar

FLOOR, SESSIONS = worlds.manhattan(120, closures=30), worlds.sessions(3, 60)
every_mode = pytest.mark.parametrize("mode", ["", "--online --no-screen --no-judge-closures"])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(words, status=0):
        assert main(words.split()) == status
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in words else err

    return run


def closures_gone(original, pruned):
    """The pairs whose rows are gone, once it is sure that all theirs are and nothing else is."""
    before, after = contents(original), contents(pruned)
    rows, left = before.pop("Link"), after.pop("Link")
    assert after == before
    gone = {frozenset(row[:2]) for row in set(rows) - set(left)}
    assert left == [row for row in rows if frozenset(row[:2]) not in gone or row[2] not in (1, 2)]
    return gone


@every_mode
@pytest.mark.parametrize("both_ways", [True, False])
def test_only_the_rows_of_dropped_closures_go(run, mode, both_ways):
    path = write_database(Path("map.db"), FLOOR, both_ways=both_ways)
    add_link(path, 3, 3, 7)
    add_link(path, 9, 2, 1, transform=b"")
    before = path.read_bytes()
    report = run(f"sparsify map.db -o sparse.db --budget 20% --json {mode}")
    assert path.read_bytes() == before and sorted(os.listdir()) == ["map.db", "sparse.db"]
    assert len(closures_gone("map.db", "sparse.db")) == 24
    assert execute("sparse.db", "PRAGMA integrity_check") == [("ok",)]
    again = run("sparsify sparse.db --budget 100% --json")
    assert again["lambda2"] == pytest.approx(report["lambda2"], rel=1e-5)


@every_mode
@pytest.mark.parametrize("budget", [0, 1, 4])
def test_a_users_closures_are_pinned_and_count_against_the_budget(run, mode, budget):
    path = write_database("map.db", FLOOR)
    for source, target in [(2, 4), (4, 2), (7, 5)]:
        add_link(path, source, target, 4)
    said = run(f"sparsify map.db -o sparse.db --budget {budget} {mode}")
    assert len(closures_gone("map.db", "sparse.db")) == 30 - max(budget - 2, 0)
    assert ("a user added 2" in said) == (budget < 2)


@every_mode
@pytest.mark.parametrize("flags", ["--budget 0", "--budget 1", "--budget 2 --method naive"])
def test_sessions_stay_joined_under_any_budget(run, mode, flags):
    write_database("map.db", SESSIONS)
    report = run(f"sparsify map.db -o sparse.db --json {flags} {mode}")
    again = run("sparsify sparse.db --json")
    assert (again["components"], again["retained"], report["retained"]) == (1, 2, 2)
    assert report["lambda2"] == pytest.approx(again["lambda2"], rel=1e-5)


@pytest.mark.parametrize("name", ["map.db", "./link.db", "link.g2o"])
def test_the_input_is_never_the_output(run, name):
    before = write_database(Path("map.db"), FLOOR).read_bytes()
    for link in ("link.db", "link.g2o"):
        os.symlink("map.db", link)
    assert "is the input" in run(f"sparsify map.db -o {name} --budget 1", status=1)
    assert Path("map.db").read_bytes() == before


def test_text_never_replaces_a_database(run):
    write_database("map.db", FLOOR)
    run("convert map.db map.g2o")
    assert "is an RTAB-Map database" in run("sparsify map.g2o -o map.db", status=1)
    assert "will hold g2o text" in run("sparsify map.g2o -o new.db")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_copy_leaves_the_old_output_and_no_draft(run, monkeypatch, number):
    write_database("map.db", FLOOR)
    Path("sparse.db").write_text("old")

    def interrupted(path, recording, kept, _):
        write_pruned(path, recording, kept, lambda *_: signal.raise_signal(number))

    monkeypatch.setattr(convert, "write_pruned", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    try:
        status = main(["sparsify", "map.db", "-o", "sparse.db", "--budget", "1"])
    except SystemExit as ended:
        status = ended.code
    finally:
        signal.signal(signal.SIGINT, before)
    assert status == 128 + number and Path("sparse.db").read_text() == "old"
    assert sorted(os.listdir()) == ["map.db", "sparse.db"]


def test_a_map_that_grew_meanwhile_is_not_pruned(tmp_path):
    path = write_database(tmp_path / "map.db", FLOOR)
    recording = read_recording(path)
    execute(path, "INSERT INTO Data VALUES (2, randomblob(20000))")
    with pytest.raises(InputError, match="has changed"):
        write_pruned(tmp_path / "sparse.db", recording, recording.edges, print)
    assert list(tmp_path.iterdir()) == [path]


def test_evaluate_and_convert_keep_stamps_pins_and_joins(run):
    path = write_database("map.db", SESSIONS)
    add_link(path, 2, 4, 4)
    edges = read_recording(path).edges
    run("convert map.db run.mcap")
    assert sorted(read_recording("run.mcap").edges["stamp"]) == sorted(edges["stamp"])
    [figures] = run("evaluate map.db --methods mac --budgets 0 -o report --json")["runs"]
    assert (figures["retained"], figures["components"]) == (3, 1)
    stamps = read_trajectory("report/runs/full.tum").stamps
    np.testing.assert_array_equal(stamps // 10**6, (START + np.arange(1, 181)) * 1000)


def test_a_database_that_rtabmap_wrote(run, benchmark_graphs):
    packed = benchmark_graphs / "rtabmap" / "room_2d.db.xz"
    if not packed.exists():
        pytest.skip("the folder of benchmark graphs has no rtabmap/room_2d.db.xz")
    Path("map.db").write_bytes(lzma.decompress(packed.read_bytes()))
    report = run("sparsify map.db -o sparse.db --budget 20% --json")
    assert (report["poses"], report["loop_closures_seen"], report["retained"]) == (240, 221, 44)
    assert len(closures_gone("map.db", "sparse.db")) == 177
    assert is_planar(read_recording("sparse.db").edges).all()
