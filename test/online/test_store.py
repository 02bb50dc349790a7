import json
import random
import resource
import sqlite3
import subprocess
import sys
import time
import zlib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support.command import environment
from support.online import batches, ids, play

from mac_ros import MacRosError, Sparsifier
from mac_ros.evaluation import worlds
from mac_ros.online.node_sparsifier import NodeSparsifier
from mac_ros.sources import make_source
from mac_ros.sources.settings import SourceSettings

WORLD = worlds.fooled(worlds.sessions(2, 200), 0.03)


@pytest.fixture
def stored(tmp_path):
    with Sparsifier(budget=20, reserve=0.2, state_dir=str(tmp_path)) as sparsifier:
        play(sparsifier, WORLD.edges)
    return tmp_path / "state.sqlite3"


def test_a_restart_resumes_with_everything(tmp_path):
    settings = {"budget": 20, "reserve": 0.2, "state_dir": str(tmp_path / "new" / "folder")}
    with Sparsifier(**settings) as first:
        first.pin(*WORLD.edges[WORLD.edges["closure"]][0][["source", "target"]].tolist())
        play(first, WORLD.edges)
        first.reject(first.retained()["id"][-1:])
        first.cycle()
    with Sparsifier(**settings) as second:
        assert ids(second.graph()) == ids(first.graph())
        second.add(WORLD.edges)
        cycle, before = second.cycle(), first.status()
        assert not len(cycle.added) and not len(cycle.removed)
        assert second.rejections() == first.rejections() != []
        for name in ("poses", "loop_closures_seen", "rejected", "reserve", "pinned", "lambda2"):
            assert getattr(cycle.status, name) == pytest.approx(getattr(before, name))
        second.reset()
    with Sparsifier(**settings) as third:
        assert third.status().poses == third.status().loop_closures_seen == 0


@pytest.mark.parametrize(
    "settings",
    [{"budget": 15, "reserve": 0.2}, {"policy": "fraction"}, {"policy": "connectivity"}],
    ids=lambda settings: settings.get("policy", "budget"),
)
def test_restarts_cost_no_verdict_and_little_connectivity(tmp_path, settings):
    """Also with false closures, a full reserve, and input that no cycle had seen."""
    steady = Sparsifier(**settings)
    for count, batch in enumerate(batches(WORLD.edges, 16)):
        steady.add(batch)
        steady.cycle()
        if count % 3 == 1:
            with Sparsifier(state_dir=str(tmp_path), **settings) as restarted:
                restarted.add(batch)
        with Sparsifier(state_dir=str(tmp_path), **settings) as restarted:
            restarted.add(batch)
            restarted.cycle()
    assert {r.id for r in restarted.rejections()} == {r.id for r in steady.rejections()}
    assert restarted.status().lambda2 >= 0.8 * steady.status().lambda2


def test_a_restart_notices_what_was_withdrawn_or_set_since_the_last_cycle(stored):
    settings = {"reserve": 0.2, "state_dir": str(stored.parent)}
    with Sparsifier(budget=20, **settings) as first:
        first.withdraw(gone := first.retained()["id"][:5])
    with Sparsifier(budget=20, **settings) as second:
        assert second.cycle().status.retained == 20 and not ids(second.graph()) & set(gone.tolist())
    with Sparsifier(budget=12, **settings) as third:
        assert third.cycle().status.retained == 12


def test_a_rejection_is_there_after_a_close_that_no_cycle_preceded(stored):
    settings = {"budget": 20, "state_dir": str(stored.parent)}
    with Sparsifier(**settings) as first:
        false, pardoned = first.retained()[:1], first.retained()[1:2]
        first.reject([false["id"], pardoned["id"]], "seen by eye")
        first.withdraw([*pardoned["id"], withdrawn := first.rejections()[0].id])
        first.add(pardoned)
    with pytest.raises(MacRosError, match="closed"):
        first.reject(pardoned["id"])
    for _ in range(2):
        with Sparsifier(**settings) as again:
            again.cycle()
            reasons = {rejection.id: rejection.reason for rejection in again.rejections()}
            assert {id_ for id_ in reasons if reasons[id_] == "seen by eye"} == ids(false)
            assert withdrawn not in reasons and not ids(false) & ids(again.graph())


def test_format_1_opens(tmp_path):
    with closing(sqlite3.connect(tmp_path / "state.sqlite3")) as db:
        db.executescript((Path(__file__).parent / "format_1.sql").read_text())
    with Sparsifier(budget=2, state_dir=str(tmp_path)) as sparsifier:
        sparsifier.add_odometry("a0", "a1", (1, 0, 0))  # its id must still be what it was
        status = sparsifier.cycle().status
        assert (status.poses, status.retained, status.pinned, status.duplicates) == (5, 2, 1, 1)
        assert (status.loop_closures_seen, status.pending, status.rejected) == (5, 1, 1)


def test_format_1_gains_a_journal_that_is_checked_and_reset_with_the_rest(tmp_path):
    path, folder, nothing = tmp_path / "state.sqlite3", str(tmp_path), WORLD.edges[:0]
    with closing(sqlite3.connect(path)) as db:
        db.executescript((Path(__file__).parent / "format_1.sql").read_text())
    with NodeSparsifier(state_dir=folder) as first:
        _, held, journal = first.source_state()
        assert journal == {}
        for change in (
            {("a", 1): b"one", ("a", 2): b"two", ("memory", 0): b"of an earlier release"},
            {("a", 1): None, ("b", 1): b"three"},
        ):
            first.receive(nothing, nothing["id"], 0, {}, change)
    with NodeSparsifier(state_dir=folder) as second:
        _, again, journal = second.source_state()
        assert journal == {("a", 2): b"two", ("b", 1): b"three"} and ids(again) == ids(held)
    path.write_bytes(path.read_bytes().replace(b"three", b"tree!"))
    with NodeSparsifier(state_dir=folder) as third:
        with pytest.raises(MacRosError, match="is damaged"):
            third.source_state()
        third.reset()
        assert third.source_state()[2] == {}


def test_the_store_does_not_grow_with_forgotten_candidates(tmp_path):
    sizes = []
    with Sparsifier(budget=20, reserve=0, screen=False, state_dir=str(tmp_path)) as sparsifier:
        edges = worlds.laps(6, 50).edges
        for _ in range(80):
            sparsifier.add(edges)
            sparsifier.cycle()
            edges = edges[edges["closure"]]
            edges["id"] += np.uint64(1)
            sizes.append(sum(file.stat().st_size for file in tmp_path.iterdir()))
    assert sparsifier.status().loop_closures_seen == 48_000 and sizes[-1] < 1.1 * sizes[20]


def flip_a_measurement(data):
    """In every copy, since SQLite without secure_delete leaves old ones in its free pages."""
    pose = WORLD.edges["pose"][5].tobytes()
    return data.replace(pose, bytes([pose[0] ^ 0x55]) + pose[1:])


@pytest.mark.parametrize(
    "damage", [lambda d: b"", lambda d: d[: len(d) // 2], lambda d: b"x" * 9999, flip_a_measurement]
)
def test_a_damaged_store_is_named_and_left_alone(stored, damage):
    stored.write_bytes(data := damage(stored.read_bytes()))
    for _ in range(2):  # the first failure must not keep the lock
        with pytest.raises(MacRosError, match=r"state\.sqlite3 is damaged"):
            Sparsifier(state_dir=str(stored.parent))
    assert stored.read_bytes() == data


def test_a_newer_format_and_a_second_user_are_refused(stored):
    with Sparsifier(state_dir=str(stored.parent)), pytest.raises(MacRosError, match="in use"):
        Sparsifier(state_dir=str(stored.parent))
    with closing(sqlite3.connect(stored)) as db:
        db.execute("PRAGMA user_version = 4")
    with pytest.raises(MacRosError, match="format version 4"):
        Sparsifier(state_dir=str(stored.parent))


def test_a_full_disk_is_reported_and_caught_up_with(tmp_path):
    first, second = batches(WORLD.edges, 2)
    with Sparsifier(budget=20, state_dir=str(tmp_path)) as sparsifier:
        play(sparsifier, first)
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        size = (tmp_path / "state.sqlite3").stat().st_size
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            status = play(sparsifier, second)[-1].status
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert status.poses == 400 and "cannot write" in status.store_error
    with Sparsifier(budget=20, state_dir=str(tmp_path)) as again:
        assert ids(again.graph()) == ids(sparsifier.graph())


def test_a_backlog_is_written_without_another_call(tmp_path):
    with Sparsifier(state_dir=str(tmp_path)) as sparsifier:
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
        try:
            sparsifier.add(WORLD.edges)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert "cannot write" in sparsifier.status().store_error
        deadline = time.monotonic() + 30
        while sparsifier.status().store_error and time.monotonic() < deadline:
            time.sleep(0.02)
        with closing(sqlite3.connect(tmp_path / "state.sqlite3")) as db:
            assert db.execute("SELECT count(*) FROM edges").fetchone()[0] == len(WORLD.edges)


def spoiled():
    """The world's edges with five unusable rows, one of them odometry; and those rows."""
    edges = WORLD.edges.copy()
    rows = [*np.flatnonzero(edges["closure"])[:4], np.flatnonzero(~edges["closure"])[50]]
    edges["information"][rows[0]] = 0
    edges["weight"][rows[1]] = 0
    edges["target"][rows[2]] = edges["source"][rows[2]]
    edges["pose"][rows[3:], 0] = np.nan
    return edges, rows


def test_unusable_rows_never_reach_the_store_and_may_come_again_mended(tmp_path, caplog):
    edges, rows = spoiled()
    with Sparsifier(budget=20, state_dir=str(tmp_path)) as first:
        assert len(first.add(edges)) == first.cycle().status.invalid == 5
    with Sparsifier(budget=20, state_dir=str(tmp_path)) as second:
        assert not second.add(WORLD.edges[rows]) and not second.status().duplicates
    assert not caplog.records


def test_a_store_with_unusable_rows_opens_with_the_others(tmp_path, caplog):
    edges, rows = spoiled()
    with Sparsifier(state_dir=str(tmp_path)) as first:
        first.add(WORLD.edges)
    with closing(sqlite3.connect(tmp_path / "state.sqlite3")) as db, db:
        for edge in edges[rows]:
            values = edge.tobytes(), zlib.crc32(edge.tobytes()), int(edge["id"].view(np.int64))
            db.execute("UPDATE edges SET record = ?, crc = ? WHERE id = ?", values)
    expected = Sparsifier(budget=20)
    expected.add(edges)
    status = expected.cycle().status
    for _ in range(2):
        with Sparsifier(budget=20, state_dir=str(tmp_path)) as again:
            assert again.cycle().status.loop_closures_seen == status.loop_closures_seen
            assert ids(again.graph()) == ids(expected.graph()) and again.status().invalid == 5
    [warning] = caplog.messages
    assert "left out 5 unusable edges" in warning


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("counts", 7),
        ("counts", {"cycles": "many"}),
        ("pins", [[1, -2]]),
        ("pins", None),
        ("rejections", [[1, 2]]),
        ("schedule", {"poses": None}),
        ("schedule", {"no such field": 1}),
        ("loosened", [[1, 2, 3]]),
        ("source", []),
        ("source", {"keyframe": 5}),
    ],
)
def test_a_damaged_note_is_named_and_left_alone(tmp_path, name, value):
    path = tmp_path / "state.sqlite3"
    with closing(sqlite3.connect(path)) as db, db:
        db.executescript((Path(__file__).parent / "format_1.sql").read_text())
        db.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", (name, json.dumps(value)))
    data, source = path.read_bytes(), make_source(SourceSettings(source="rtabmap"))
    for _ in range(2):  # the first failure must not keep the lock
        with pytest.raises(MacRosError, match=r"state\.sqlite3 is damaged"):
            NodeSparsifier(state_dir=str(tmp_path)).resume(source.restore)
    assert path.read_bytes() == data


WRITER = """
import sys
from mac_ros import Sparsifier
sparsifier = Sparsifier(budget=5, state_dir=sys.argv[1])
for k in range(max(sparsifier.status().poses - 1, 0), 10**6):
    sparsifier.add_loop_closure(k + 1, max(k - 7, 0), (-min(k + 1, 8), 0, 0))
    sparsifier.add_odometry(k, k + 1, (1, 0, 0))
    print(k + 2, flush=True)
    if k % 3 == 0:
        sparsifier.cycle()
"""


def test_what_a_call_has_returned_from_survives_a_kill(tmp_path):
    rng = random.Random(0)
    for _ in range(6):
        command = [sys.executable, "-c", WRITER, tmp_path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment()) as writer:
            lines = [writer.stdout.readline() for _ in range(rng.randint(1, 20))]
            writer.kill()
            poses = int([*lines, *writer.stdout][-1])
        with Sparsifier(budget=5, state_dir=str(tmp_path)) as sparsifier:
            status = sparsifier.status()
            assert status.poses >= poses and status.loop_closures_seen >= poses - 1
