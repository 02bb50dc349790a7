"""Durable state in one SQLite file. docs/online.md gives the format."""

import fcntl
import json
import logging
import os
import shutil
import sqlite3
import tempfile
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.errors import StoreError
from mac_ros.forgetting.past import Past
from mac_ros.graph.edges import EDGE, Edges
from mac_ros.graph.rows import check_rows
from mac_ros.online.notes import read_note
from mac_ros.online.table import State

FORMAT_VERSION = 2  # format 1 is the same, less the state EVIDENCE and absolute measurements
_FORGETFUL_FORMAT = 3  # from the first merger on: an earlier release would take summaries for steps
_PAST = "past"  # the kind of journal record that forgetting keeps
_APPLICATION_ID = 0x4D414352  # "MACR"
VETO = "veto"  # the kind of journal record that is no source's
FILE = "state.sqlite3"
_RETRY = 1.0  # seconds between attempts to write a backlog
_UPGRADE = f"PRAGMA user_version = {FORMAT_VERSION}"
_SCHEMA = f"""
PRAGMA auto_vacuum = FULL;
PRAGMA application_id = {_APPLICATION_ID};
{_UPGRADE};
CREATE TABLE edges (
    id INTEGER NOT NULL UNIQUE, state INTEGER NOT NULL, record BLOB NOT NULL, crc INTEGER NOT NULL
);
CREATE TABLE forgotten (id INTEGER NOT NULL, rejected INTEGER NOT NULL);
CREATE TABLE notes (name TEXT PRIMARY KEY, json TEXT NOT NULL);
"""
# Made when it is first needed. A store without it is whole, so the format's number stays.
_JOURNAL = """
CREATE TABLE IF NOT EXISTS journal (
    kind TEXT, number INTEGER, record BLOB NOT NULL, crc INTEGER NOT NULL,
    PRIMARY KEY (kind, number)
) WITHOUT ROWID
"""
_SIGNS_OF_DAMAGE = (
    sqlite3.Error,
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    OverflowError,
    zlib.error,
)

Records: TypeAlias = dict[tuple[str, int], bytes | None]  # by kind and number; None deletes one


class Saved(NamedTuple):
    edges: Edges
    states: np.ndarray
    forgotten: KeyArray  # oldest first
    banned: KeyArray
    notes: dict[str, Any]
    vetoes: Records
    past: Past


class Store:
    """Changes queue up until commit() writes them in one transaction. Not thread-safe.

    If that fails they stay queued, so nothing is lost while the process lives. flush() then
    tries again from a timer, which takes `guard`: the lock that callers hold to use the store.
    """

    def __init__(self, folder: str, guard: AbstractContextManager[Any]) -> None:
        self.error = ""  # why the last flush failed
        self._guard, self._open = guard, True
        self._retry: threading.Timer | None = None
        self._path = Path(folder).expanduser() / FILE
        self._queue: list[tuple[str, list[Sequence[Any]]]] = []
        self._notes: dict[str, str] = {}
        self._has_journal = self._needs_journal = False
        with ExitStack() as resources:
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                lock = resources.enter_context(open(self._path.with_name("lock"), "a"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if not self._path.exists():
                    self._create()
                self._db = sqlite3.connect(self._path, check_same_thread=False, timeout=0.2)
                resources.callback(self._db.close)
            except BlockingIOError as error:
                raise StoreError(
                    f"state_dir {folder} is in use by another sparsifier: give each its own folder"
                ) from error
            except (OSError, sqlite3.Error) as error:
                raise StoreError(f"cannot use state_dir {folder}: {error}") from error
            self._resources = resources.pop_all()

    def load(self) -> Saved:
        """All that is saved, less any edge that would be refused if it came now."""
        with self.reading():
            return self._without_unsound(self._read())

    def load_journal(self) -> Records:
        """A source's history. Call it after load().

        An earlier release kept its working state under the kind `memory`.
        """
        with self.reading():
            return self._journal(f"kind NOT IN ('memory', '{VETO}', '{_PAST}')")

    def record(self, changes: Records) -> None:
        """Change the journal, at a cost that does not depend on its length."""
        self._needs_journal |= bool(changes)
        written = [(*key, record, zlib.crc32(record)) for key, record in changes.items() if record]
        deleted = [key for key, record in changes.items() if not record]
        self._push(
            "INSERT OR REPLACE INTO journal VALUES (?, ?, ?, ?)", *zip(*written, strict=True)
        )
        self._push("DELETE FROM journal WHERE kind = ? AND number = ?", *zip(*deleted, strict=True))

    def keep_past(self, records: list[bytes]) -> None:
        self.record({(_PAST, number): record for number, record in enumerate(records)})
        self._queue.append((f"PRAGMA user_version = {_FORGETFUL_FORMAT}", [()]))

    def insert(self, edges: Edges) -> None:
        states = np.where(edges["closure"], State.UNTESTED, State.ODOMETRY)
        records = [edge.tobytes() for edge in edges]
        columns = _signed(edges["id"]), states.tolist(), records, map(zlib.crc32, records)
        self._push("INSERT OR REPLACE INTO edges VALUES (?, ?, ?, ?)", *columns)

    def restate(self, ids: KeyArray, states: np.ndarray) -> None:
        self._push("UPDATE edges SET state = ? WHERE id = ?", states.tolist(), _signed(ids))

    def delete(self, ids: KeyArray | list[int]) -> None:
        self._push("DELETE FROM edges WHERE id = ?", _signed(ids))

    def forget(self, ids: list[int], rejected: bool, expired: int) -> None:
        """Append to one of the two lists of ids, then drop its `expired` oldest."""
        self._push("INSERT INTO forgotten VALUES (?, ?)", _signed(ids), [rejected] * len(ids))
        if expired:
            oldest = "SELECT rowid FROM forgotten WHERE rejected = ? ORDER BY rowid LIMIT ?"
            self._push(f"DELETE FROM forgotten WHERE rowid IN ({oldest})", [rejected], [expired])

    def recall(self, ids: list[int]) -> None:
        """Take these off the lists of ids."""
        self._push("DELETE FROM forgotten WHERE id = ?", _signed(ids))

    def note(self, name: str, value: Any) -> None:
        if (text := json.dumps(value)) != self._notes.get(name):
            self._notes[name] = text
            self._push("INSERT OR REPLACE INTO notes VALUES (?, ?)", [name], [text])

    def noted(self, name: str) -> Any:
        return json.loads(self._notes.get(name, "null"))

    def clear(self) -> None:
        self._notes = {}
        tables = "edges", "forgotten", "notes", *["journal"] * self._has_journal
        statements = [_UPGRADE, *(f"DELETE FROM {name}" for name in tables)]
        self._queue = [(statement, [()]) for statement in statements]

    def commit(self) -> None:
        try:
            if self._needs_journal and not self._has_journal:
                self._db.execute(_JOURNAL)
                self._has_journal = True
            with self._db:
                for statement, rows in self._queue:
                    if rows == [()]:  # executemany takes no pragma
                        self._db.execute(statement)
                    else:
                        self._db.executemany(statement, rows)
        except sqlite3.Error as error:
            raise StoreError(
                f"cannot write {self._path} ({error}): what it holds is safe, and newer input is "
                "kept in memory until it can be written. Is the disk full?"
            ) from error
        self._queue = []

    def flush(self) -> None:
        """Commit. A failure is logged once and kept in `error`, until a later attempt succeeds."""
        try:
            self.commit()
            self.error = ""
        except StoreError as error:
            if not self.error:
                logging.getLogger("mac_ros").error("%s", error)
            self.error = str(error)
            if self._open and not self._retry:
                self._retry = threading.Timer(_RETRY, self._flush_again)
                self._retry.daemon = True
                self._retry.start()

    def close(self) -> None:
        self._open = False
        if self._retry:
            self._retry.cancel()
        self._resources.close()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """For code that interprets what was saved: if it fails, the store is named as damaged."""
        try:
            yield
        except _SIGNS_OF_DAMAGE as error:
            raise StoreError(
                f"{self._path} is damaged ({error}) and was left as it is: restore it from a "
                "backup, or choose another state_dir to start afresh"
            ) from error

    def _flush_again(self) -> None:
        with self._guard:
            self._retry = None
            if self._open:
                self.flush()

    def _without_unsound(self, saved: Saved) -> Saved:
        """Earlier releases stored a caller's table unchecked. The next commit deletes bad rows."""
        edges, sound, refusals = check_rows(saved.edges)
        if not refusals:
            return saved._replace(edges=edges)
        logging.getLogger("mac_ros").warning(
            "%s: left out %d unusable edges, such as %s", self._path, len(refusals), refusals[0]
        )
        self.delete(saved.edges["id"][~sound])
        counts = saved.notes.setdefault("counts", {})
        closures = int(np.count_nonzero(saved.edges["closure"][~sound]))
        counts["invalid"] = counts.get("invalid", 0) + len(refusals)
        counts["loop_closures_seen"] = max(counts.get("loop_closures_seen", 0) - closures, 0)
        return saved._replace(edges=edges, states=saved.states[sound])

    def _journal(self, condition: str) -> Records:
        query = f"SELECT kind, number, record, crc FROM journal WHERE {condition}"
        rows = self._db.execute(query).fetchall() if self._has_journal else []
        if any(zlib.crc32(record) != crc for _, _, record, crc in rows):
            raise ValueError("a record of the journal does not match its checksum")
        return {(kind, number): record for kind, number, record, _ in rows}

    def _push(self, statement: str, *columns: Any) -> None:
        if rows := list(zip(*columns, strict=True)):
            self._queue.append((statement, list(rows)))

    def _create(self) -> None:
        """Under another name first, so that a file with the real name is always whole."""
        draft = self._path.with_suffix(".new")
        draft.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as db:
            db.executescript("PRAGMA journal_mode = OFF;" + _SCHEMA)
        os.replace(draft, self._path)

    def _read(self) -> Saved:
        query = self._db.execute
        if query("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise ValueError("it is empty, or no mac_ros store")
        version = query("PRAGMA user_version").fetchone()[0]
        if version not in (1, FORMAT_VERSION, _FORGETFUL_FORMAT):
            raise StoreError(
                f"{self._path} has format version {version}, and this release reads "
                f"{_FORGETFUL_FORMAT}: upgrade mac_ros, or choose another state_dir"
            )
        if (finding := query("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise ValueError(" ".join(finding.split()))
        rows = query("SELECT state, record, crc FROM edges ORDER BY rowid").fetchall()
        if any(
            zlib.crc32(record) != crc or not 0 <= s <= State.EVIDENCE for s, record, crc in rows
        ):
            raise ValueError("an edge does not match its checksum")
        listed = "SELECT id FROM forgotten WHERE rejected = ? ORDER BY rowid"
        forgotten, rejected = (
            np.array(query(listed, [kind]).fetchall(), np.int64).ravel().view(np.uint64)
            for kind in (False, True)
        )
        if version < FORMAT_VERSION:  # with the first commit, so reading changes nothing
            self._queue.append((_UPGRADE, [()]))
        self._has_journal = bool(query("PRAGMA table_info(journal)").fetchall())
        self._notes = dict(query("SELECT name, json FROM notes"))
        past = self._journal(f"kind = '{_PAST}'")
        if version == _FORGETFUL_FORMAT and not past:
            raise ValueError("it lacks the record of what was forgotten")
        return Saved(
            np.frombuffer(b"".join(row[1] for row in rows), EDGE),
            np.array([row[0] for row in rows], np.int8),
            forgotten,
            rejected,
            {name: read_note(name, text) for name, text in self._notes.items()},
            self._journal(f"kind = '{VETO}'"),
            Past.of([record for _, record in sorted(past.items()) if record]),
        )


@contextmanager
def copy_of(folder: str) -> Iterator[str]:
    """A temporary state_dir with the same content. The original is only opened for reading.

    SQLite itself would have to write there, to undo a transaction that a crash broke off.
    """
    original = Path(folder).expanduser()
    with tempfile.TemporaryDirectory(prefix="mac_ros_") as copy:
        try:
            with ExitStack() as held:
                with suppress(FileNotFoundError):
                    lock = held.enter_context(open(original / "lock"))
                    fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
                shutil.copyfile(original / FILE, Path(copy, FILE))
                with suppress(FileNotFoundError):
                    shutil.copyfile(original / f"{FILE}-journal", Path(copy, f"{FILE}-journal"))
        except BlockingIOError as error:
            raise StoreError(f"state_dir {folder} is in use by a sparsifier that maps") from error
        except FileNotFoundError as error:
            raise StoreError(f"state_dir {folder} holds no map: it has no {FILE}") from error
        except OSError as error:
            raise StoreError(f"cannot read state_dir {folder}: {error}") from error
        try:
            yield copy
        except StoreError as error:
            raise StoreError(str(error).replace(copy, str(original))) from error


def _signed(ids: KeyArray | list[int]) -> list[int]:
    """SQLite's integers are signed."""
    return np.asarray(ids, np.uint64).astype(np.int64).tolist()
