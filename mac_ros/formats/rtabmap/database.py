"""Open a database without changing it, and list the links that its graph consists of."""

import os
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mac_ros.errors import InputError
from mac_ros.formats.bags import storage_of
from mac_ros.sources.rtabmap import IS_CLOSURE, MERGED_NEIGHBOUR

SUFFIX = ".db"
_DISCARDED = -9  # a node's weight
POSE_PRIOR = 7  # a link's type
_PATIENCE = 1.0  # seconds to wait for a lock, as long as a short write takes
_LOCK_BYTES = 1 << 30, 2  # SQLite's pending and reserved bytes, which a writer holds
_LOCKED = "is locked by another program: stop RTAB-Map or its viewer, and try again"
# For each schema, what gives the information: from version 0.13, 0.8.4 and 0.7.4.
_NOISE_COLUMNS = (("information_matrix",), ("trans_variance", "rot_variance"), ("variance",) * 2)


class Link(NamedTuple):
    """One row. `transform` is 12 float32, [R|t] by rows; `information` is 36 float64."""

    row: int
    source: int
    target: int
    type: int
    transform: bytes
    information: bytes

    @property
    def identity(self) -> tuple[int, int, bool]:
        """What the rows of one link share, whichever way they point."""
        return min(self.source, self.target), max(self.source, self.target), IS_CLOSURE[self.type]


def is_database(path: str | Path) -> bool:
    """By its tables or, where damage hides them, by what is left. A pipe is left unread."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    file = Path(path)
    named, storage = file.suffix.lower() == SUFFIX, storage_of(file)
    with file.open("rb") as stream:
        start = stream.read(1 << 16)
    if storage != "sqlite":
        return named and storage is None and (not start or bytes(16) in start)
    try:  # immutable: a lock must not keep us from seeing what the file is
        with closing(sqlite3.connect(_uri(file, "immutable=1"), uri=True)) as database:
            if columns_of(database, "messages"):
                return False
            return named or bool(columns_of(database, "Link"))
    except (sqlite3.Error, UnicodeDecodeError):
        return named or b"CREATE TABLE Node" in start


@contextmanager
def opened(path: Path) -> Iterator[sqlite3.Connection]:
    """Read-only and in one transaction, so that all queries see the same map."""
    if storage_of(path) != "sqlite":
        raise damaged(path, "it does not begin as an SQLite file does")
    refuse_if_in_use(path)
    with path.open("rb") as file:
        logged = file.read(19)[18:] == b"\2"  # then even reading would leave files beside it
    settled = logged and not _beside(path, "-wal").exists()
    try:
        uri = _uri(path, "immutable=1" if settled else "mode=ro")
        with closing(sqlite3.connect(uri, _PATIENCE, uri=True)) as database:
            database.text_factory = lambda text: text.decode(errors="replace")
            database.execute("BEGIN")
            pages, size = (
                database.execute(f"PRAGMA page_{name}").fetchone()[0] for name in ("count", "size")
            )
            if not logged and path.stat().st_size < pages * size:
                raise damaged(path, "it is cut short")
            yield database
    except (sqlite3.Error, UnicodeDecodeError) as error:
        if "locked" in str(error):
            raise InputError(f"{path} {_LOCKED}") from error
        raise damaged(path, error) from error


def refuse_if_in_use(path: Path) -> None:
    """Raise if a program is writing the database, or was ended while it did."""
    with path.open("rb") as file:
        os.lseek(file.fileno(), _LOCK_BYTES[0], os.SEEK_SET)
        try:
            os.lockf(file.fileno(), os.F_TEST, _LOCK_BYTES[1])
        except (BlockingIOError, PermissionError):
            raise InputError(f"{path} {_LOCKED}") from None
        except OSError:  # a file system without locks
            pass
    if (journal := _beside(path, "-journal")).is_file():
        with journal.open("rb") as file:
            if any(file.read(8)):  # a journal that is done with is empty or zeroed
                raise InputError(
                    f"{path} has an unfinished write in {journal.name}: open it once with "
                    "RTAB-Map or sqlite3, which undoes that write"
                )


def has_open_log(path: Path) -> bool:
    """Whether a write-ahead log lies beside it, which SQLite would apply to any file there."""
    log = _beside(path, "-wal")
    return log.is_file() and log.stat().st_size > 0


def damaged(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path} is a damaged RTAB-Map database ({cause}); `rtabmap-recovery` may save it"
    )


def columns_of(database: sqlite3.Connection, table: str) -> set[str]:
    """Empty where there is no such table."""
    return {row[1].lower() for row in database.execute(f"PRAGMA table_info({table})")}


def read_links(path: Path, database: sqlite3.Connection) -> tuple[list[Link], list[int], int]:
    """The rows of the graph's odometry and closures, its nodes, and the number of other rows."""
    columns = columns_of(database, "Link")
    if not columns or not columns_of(database, "Node"):
        raise InputError(f"{path} is an SQLite file, but neither RTAB-Map's nor a bag")
    if "transform" not in columns or "pose" not in columns_of(database, "Node"):
        raise InputError(
            f"{path} is from an RTAB-Map that stored no poses: version 0.7.4 or later is needed"
        )
    noise = next((names for names in _NOISE_COLUMNS if columns.issuperset(names)), ("1", "1"))
    query = f"SELECT id FROM Node WHERE ifnull(weight, 0) > {_DISCARDED}"
    nodes = {node for (node,) in database.execute(query) if isinstance(node, int) and node >= 0}
    links, others = [], 0
    query = f"SELECT rowid, from_id, to_id, type, transform, {', '.join(noise)} FROM Link"
    for row, source, target, kind, transform, *values in database.execute(query):
        if kind not in IS_CLOSURE or source == target or not nodes.issuperset((source, target)):
            others += 1
        elif transform and not (isinstance(transform, bytes) and len(transform) == 48):
            raise damaged(path, f"link {source} -> {target} has no 3 × 4 transform")
        elif not transform or not np.frombuffer(transform, "<f4").any():
            others += 1
        elif (information := _information(values)) is None:
            raise damaged(path, f"link {source} -> {target} has no 6 × 6 information matrix")
        else:
            links.append(Link(row, source, target, kind, transform, information))
    merged = _merged_away(links)
    standing = [link for link in links if merged.isdisjoint((link.source, link.target))]
    return standing, sorted(nodes - merged), others + len(links) - len(standing)


def read_priors_of(database: sqlite3.Connection, link_type: int) -> list[Link]:
    """Links from a node to itself that hold a pose and a matrix. Call it after read_links."""
    if "information_matrix" not in columns_of(database, "Link"):
        return []
    query = "SELECT rowid, from_id, to_id, type, transform, information_matrix FROM Link"
    rows = database.execute(f"{query} WHERE type = {link_type} AND from_id = to_id")
    return [
        link
        for link in map(Link._make, rows)
        if isinstance(link.transform, bytes)
        and len(link.transform) == 48
        and _information([link.information])
    ]


def _information(values: list[object]) -> bytes | None:
    if len(values) == 1:
        return values[0] if isinstance(values[0], bytes) and len(values[0]) == 288 else None
    if not all(isinstance(value, int | float) for value in values):
        return None
    with np.errstate(divide="ignore"):  # what is not finite gets refused
        return np.diag(1 / np.repeat(np.array(values, float), 3)).astype("<f8").tobytes()


def _merged_away(links: list[Link]) -> set[int]:
    """Nodes that Mem/ReduceGraph has taken out. They keep their rows, but no row leads to them.

    RTAB-Map never reaches them, so they must not seem to hold the map together. Before 0.23.4 such
    a node keeps only its closures; otherwise it may keep its odometry too.
    """
    if not any(link.type == MERGED_NEIGHBOUR for link in links):
        return set()
    pairs = {(link.source, link.target) for link in links}
    leading_to = Counter(target for _, target in pairs)
    mirrored = [(target, source) in pairs for source, target in pairs if leading_to[source]]
    if 2 * sum(mirrored) <= len(mirrored):  # one row a link, which tells nothing
        return set()
    targets = defaultdict(list)
    for source, target in pairs:
        targets[source].append(target)
    # Odometry, and rows that all point one way: the end of a session with one row a link.
    with_odometry = {link.source for link in links if not IS_CLOSURE[link.type]}
    ends = {node for node in with_odometry if len({each > node for each in targets[node]}) == 1}
    merged = [node for node in targets if not leading_to[node] and node not in ends]
    for node in merged:  # grows, as the rows of one merged node may lead to another
        leading_to.subtract(targets[node])
        merged += [each for each in targets[node] if not leading_to[each] and each not in ends]
    return set(merged)


def _beside(path: Path, ending: str) -> Path:
    return Path(f"{path.resolve()}{ending}")


def _uri(path: Path, option: str) -> str:
    return f"{path.resolve().as_uri()}?{option}"
