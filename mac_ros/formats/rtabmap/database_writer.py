"""Copy a database, without the rows of the closures that were dropped."""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from mac_ros.errors import InputError
from mac_ros.formats.atomic import atomic_path
from mac_ros.formats.recording import Database, Recording
from mac_ros.formats.rtabmap.database import has_open_log, opened, read_links, refuse_if_in_use
from mac_ros.formats.rtabmap.database_reader import identities_of
from mac_ros.graph.edges import Edges

_PAGES = 4096  # copied between two chances for Ctrl-C and the progress bar


def write_pruned(
    path: Path, recording: Recording, kept: Edges, progress: Callable[[int, int], object]
) -> None:
    """`progress` is told the pages copied so far, and how many there are.

    The cached solution stays: it rests on all closures, and the cached grid rests on it.
    """
    assert recording.database is not None
    origin, edges = recording.database.path, recording.edges
    dropped = set(identities_of(edges[edges["closure"] & ~np.isin(edges["id"], kept["id"])]))
    if path.is_file():
        refuse_if_in_use(path)
    if has_open_log(path):
        raise InputError(f"cannot write {path}: a program has it open, or left its -wal file")
    with atomic_path(path) as draft, opened(origin) as source:
        if Database.at(origin) != recording.database:
            raise InputError(f"{origin} has changed since it was read: stop RTAB-Map first")
        rows = [(link.row,) for link in read_links(origin, source)[0] if link.identity in dropped]
        try:
            with closing(sqlite3.connect(draft)) as copy:
                copy.execute("PRAGMA journal_mode = OFF")  # a draft that fails is thrown away
                source.backup(
                    copy, pages=_PAGES, progress=lambda _, left, all_: progress(all_ - left, all_)
                )
                copy.executemany("DELETE FROM Link WHERE rowid = ?", rows)
                copy.commit()
        except sqlite3.OperationalError as error:  # a full disk, as against a damaged input
            raise InputError(f"cannot write {path}: {error}") from error
