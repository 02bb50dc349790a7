"""Read trajectories from TUM, EuRoC, KITTI, g2o and TORO files or named columns, and write TUM."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Context, Decimal
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.errors import InputError
from mac_ros.formats.atomic import write_text
from mac_ros.formats.columns import (
    BY_WIDTH,
    NANOSECONDS,
    Columns,
    named_columns,
    names_in,
    separator_in,
)
from mac_ros.formats.graph_files import parse_graph, poses_of
from mac_ros.formats.matrices import FileSettings
from mac_ros.formats.records import LAYOUTS, Table
from mac_ros.formats.text import damaged, name_of, parse_numbers, read_lines
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges, index_poses
from mac_ros.graph.spanning import chain_poses

_EXACT = Context(prec=40)  # a float would drop the nanoseconds of a time
_KITTI_WIDTH = 12
_NO_FIX = "nan", "na", ""  # as motion capture and GNSS, R, and pandas write a missing number
_NUMBER = re.compile(r"[+.,-]*(\d|nan$|inf$)", re.I)  # how one starts
_LATITUDE = re.compile(r"(.*[\W_])?lat(itude)?([\W_].*)?")
_HEADER_HELP = "name them in a header, such as 'time x y z qx qy qz qw'"


@dataclass(frozen=True)
class TrajectoryFile:
    """`poses` (n, 7), with whatever names them. KITTI has neither keys nor stamps.

    The quaternions are NaN if the file has positions alone.
    """

    format: str  # tum for any table of columns, kitti or g2o
    poses: FloatArray
    keys: KeyArray | None = None  # ascending; a table has them if its times could be keys
    stamps: IndexArray | None = None  # ascending nanoseconds
    unit: str = "s"  # in which the times were read
    notes: tuple[str, ...] = ()  # what was guessed or left out, for the user


def read_trajectory(path: str | Path) -> TrajectoryFile:
    """Detect the format. A graph gives its vertices or, with none, its edges chained."""
    whole_lines = read_lines(path, comments=True)
    lines = [line.partition("#")[0] for line in whole_lines]
    rows = {number: row for number, line in enumerate(lines, 1) if (row := _split(line))}
    if any(row[0].upper() in LAYOUTS for row in rows.values()):
        graph = parse_graph(path, lines, FileSettings())
        trajectory = graph.vertices or chained(graph.edges)
        return TrajectoryFile("g2o", trajectory.poses, trajectory.keys)
    try:
        return _as_csv(path, whole_lines, rows) or _as_words(path, whole_lines, rows)
    except csv.Error as error:
        raise InputError(f"{name_of(path)} is no table: {error}") from error


def _as_csv(
    path: str | Path, lines: list[str], words: dict[int, list[str]]
) -> TrajectoryFile | None:
    """A table whose header and rows have one separator, so that a cell may hold anything."""
    for number, header in enumerate(lines, 1):
        if _is_data(words.get(number, [])):
            break
        separator, names = separator_in(header), names_in(header)
        columns = named_columns(names)
        if separator and columns:
            rows = _cells(lines, number, separator, len(names))
            if rows and len(next(iter(rows.values()))) == len(names):
                _check_width(path, rows, len(names))
                return _by_columns(path, rows, columns, [])
    return None


def _cells(lines: list[str], header: int, separator: str, width: int) -> dict[int, list[str]]:
    """The rows below the header, by the numbers of their lines."""
    body = ("\n" if line.lstrip().startswith("#") else f"{line}\n" for line in lines[header:])
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True)
    rows = {}
    for cells in reader:
        if len(cells) >= width and "#" in cells[width - 1]:  # a comment ends the line
            cells[width - 1 :] = [cells[width - 1].partition("#")[0]]
        row = [cell.strip() for cell in cells]
        if any(row):
            rows[header + reader.line_num] = row if any(row[width:]) else row[:width]
    return rows


def _check_width(path: str | Path, rows: dict[int, list[str]], width: int) -> None:
    for number, row in rows.items():
        if len(row) != width:
            raise damaged(path, number, f"a pose takes {width} values, but this has {len(row)}")


def _as_words(
    path: str | Path, whole_lines: list[str], rows: dict[int, list[str]]
) -> TrajectoryFile:
    """A table of which every cell is one word."""
    first = next((number for number, row in rows.items() if _is_data(row)), None)
    if first is None:
        raise InputError(f"{name_of(path)} holds no poses")
    rows, width = {number: row for number, row in rows.items() if number >= first}, len(rows[first])
    columns = _header(path, whole_lines[: first - 1], width)
    if not (columns or width in (*BY_WIDTH, _KITTI_WIDTH)):
        known = "8 (TUM), 12 (KITTI), 17 (EuRoC) or 2 to 4 (positions)"
        raise damaged(path, first, f"a pose takes {known} values, not {width}: {_HEADER_HELP}")
    _check_width(path, rows, width)
    if columns:
        return _by_columns(path, rows, columns, [])
    if width == _KITTI_WIDTH:
        return _kitti(_table(path, rows, range(width)))
    reading, columns = BY_WIDTH[width]
    if width == 3 and not _could_be_times(_table(path, rows, [0]).pose[:, 0]):
        reading, columns = "x y z", Columns(None, (0, 1, 2))
    guess = f"its columns were read as {reading}; if that is wrong, {_HEADER_HELP}"
    result = _by_columns(path, rows, columns, [guess])
    usual = width == 8 and result.unit == "s"  # in nanoseconds it may be EuRoC's, with w first
    return replace(result, notes=result.notes[usual:])


def chained(edges: Edges) -> Trajectory:
    """The poses that the edges give when they are laid end to end."""
    keys, i, j = index_poses(edges)
    start, known = np.tile(poses.IDENTITY, (len(keys), 1)), np.zeros(len(keys), bool)
    return Trajectory(keys, chain_poses(start, known, i, j, edges["pose"]))


def write_tum(
    path: str | Path, trajectory: Trajectory, stamps_ns: IndexArray | None = None
) -> None:
    """Without stamps, the time of a pose is its key, or its row if a float cannot hold the keys."""
    if stamps_ns is not None:
        times = [f"{Decimal(stamp).scaleb(-9):.9f}" for stamp in np.asarray(stamps_ns).tolist()]
    else:
        keys = trajectory.keys.tolist()
        times = list(map(str, keys if max(keys, default=0) <= 2**53 else range(len(keys))))
    known = np.where(np.isnan(trajectory.poses), poses.IDENTITY, trajectory.poses)
    rows = zip(times, known.tolist(), strict=True)
    write_text(path, (f"{time} {' '.join(map(repr, pose))}\n" for time, pose in rows))


def _split(line: str) -> list[str]:
    """Blanks or semicolons part the fields; commas do only where they cannot be decimal ones."""
    fields = line.replace(";", " ").replace('"', "").split()
    if len(fields) == 1 or all(field.endswith(",") for field in fields[:-1]):
        return " ".join(fields).replace(",", " ").split()
    return fields


def _is_data(row: list[str]) -> bool:
    """Unlike a title or a header. A damaged pose is data too, so that it is not passed over."""
    return 2 * sum(bool(_NUMBER.match(field)) for field in row) > len(row)


def _header(path: str | Path, lines: list[str], width: int) -> Columns | None:
    """From the lines above the first pose, of which the others are titles and comments."""
    for number, line in reversed(list(enumerate(lines, 1))):
        names = [name for name in names_in(line) if name]
        columns = named_columns(names)
        if not columns and len(names) == width and any(map(_LATITUDE.fullmatch, names)):
            cause = "latitude and longitude are not read: convert them to metres, east and north"
            raise damaged(path, number, cause)
        if columns and len(names) == width:
            for below, text in enumerate(lines[number:], number + 1):
                if _split(text.partition("#")[0]):
                    raise damaged(path, below, f"{text.strip()[:40]!r} is not a pose")
            return columns
        comment = line.lstrip().startswith("#")
        standard = comment and width in (8, _KITTI_WIDTH)  # which a comment may describe loosely
        if columns and not (standard and columns.quaternion in ((), BY_WIDTH[8][1].quaternion)):
            cause = f"the header names {len(names)} columns, but the first pose has {width} values"
            raise damaged(path, number, cause)
        prose = comment and not {"x", "tx", "qw", "q1"}.intersection(names)
        if len(names) == width > 4 and not prose:
            raise damaged(path, number, f"these columns are unknown: {_HEADER_HELP}")
    return None


def _table(path: str | Path, rows: dict[int, list[str]], columns: Sequence[int]) -> Table:
    numbers = np.array(
        [parse_numbers(path, n, [row[k] for k in columns]) for n, row in rows.items()]
    )
    no_keys = np.zeros((len(rows), 0), np.uint64)
    return Table(path, "pose", np.array(list(rows)), no_keys, numbers, numbers[:, :0])


def _could_be_times(values: FloatArray) -> bool:
    steps = np.diff(values)
    keys = (values == np.rint(values)).all() and len(np.unique(values)) == len(values)
    return bool(keys or (steps >= 0).all() or (steps <= 0).all())


def _by_columns(
    path: str | Path, rows: dict[int, list[str]], columns: Columns, notes: list[str]
) -> TrajectoryFile:
    used = [*columns.position, *columns.quaternion]
    fixed = {n: row for n, row in rows.items() if all(row[k].lower() not in _NO_FIX for k in used)}
    if fixed and columns.time is not None and len(fixed) < len(rows):
        notes, rows = (
            [*notes, f"{len(rows) - len(fixed):,} rows without a pose were left out"],
            fixed,
        )
    clock = [k for k in (columns.time, columns.nanoseconds) if k is not None]
    table, axes = _table(path, rows, used + clock), len(columns.position)
    values = np.tile(poses.IDENTITY, (len(rows), 1))
    values[:, :axes], given = table.pose[:, :axes] * columns.metres, table.pose[:, axes : len(used)]
    oriented = bool(columns.quaternion)
    if oriented and len(rows) > 1 and not given[:, :3].any():  # as converters fill them in
        notes, oriented = [*notes, "no row has a rotation, so only its positions count"], False
    if oriented and columns.metres[-1] < 0:  # the body's axes may or may not point down as well
        notes, oriented = [*notes, "its heights point down, so only its positions count"], False
    if oriented:
        values[:, 3:] = given
    values = poses_of(replace(table, pose=values))
    values[:, 3:] *= 1.0 if oriented else np.nan
    if columns.time is None:
        return TrajectoryFile("tum", values, notes=tuple(notes))

    def exact(column: int) -> list[Decimal]:
        return [_EXACT.create_decimal(row[column].replace(",", ".")) for row in rows.values()]

    times = exact(columns.time)
    if columns.nanoseconds is not None:
        times = [t + n.scaleb(-9) for t, n in zip(times, exact(columns.nanoseconds), strict=True)]
    order = sorted(range(len(times)), key=times.__getitem__)
    keys = stamps = None
    if columns.unit in (None, "key") and all(0 <= t < 2**64 and t == int(t) for t in times):
        keys = np.array([int(times[k]) for k in order], np.uint64)
    unit = columns.unit or _unit_of(np.array([times[k] for k in order], float))
    if unit != "key":
        beyond = np.array([abs(time) >= 2**63 // NANOSECONDS[unit] for time in times])
        if not beyond.any():
            stamps = np.array([round(times[k] * NANOSECONDS[unit]) for k in order], np.int64)
        elif keys is None:
            table.refuse(beyond, f"the time is too large to be in {unit}")
    return TrajectoryFile("tum", values[order], keys, stamps, unit, tuple(notes))


def _unit_of(times: FloatArray) -> str:
    """By the size of a date since 1970, or by the steps of a clock that starts at zero."""
    step = np.median(np.diff(times)) if len(times) > 1 else 0
    if 1e14 <= times[0] < 1e17:
        return "us"
    if times[0] >= 1e17 or step >= 1e6:
        return "ns"
    return "ms" if times[0] >= 1e11 else "s"


def _kitti(table: Table) -> TrajectoryFile:
    matrix = table.pose.reshape(-1, 3, 4)
    rotation = np.clip(matrix[:, :, :3], -2, 2)
    skew = np.abs(rotation @ rotation.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    table.refuse((skew > 0.05) | (np.linalg.det(rotation) < 0), "the matrix holds no rotation")
    quaternion = Rotation.from_matrix(rotation).as_quat()
    return TrajectoryFile("kitti", np.hstack([matrix[:, :, 3], quaternion]))
