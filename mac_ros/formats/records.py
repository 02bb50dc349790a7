"""Sort the lines of a g2o or TORO file into one table of keys and numbers for each tag."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.errors import InputError
from mac_ros.formats.text import damaged, parse_numbers
from mac_ros.graph.keys import parse_key


@dataclass(frozen=True)
class Layout:
    """How many fields of each kind follow a tag."""

    keys: int
    pose: int  # 3: x y yaw; 6: x y z roll pitch yaw; 7: x y z qx qy qz qw
    matrix: int = 0  # of the upper triangle
    toro: bool = False  # programs differ on what the matrix of such an edge means


LAYOUTS = {
    "VERTEX_SE2": Layout(1, 3),
    "VERTEX_SE3:QUAT": Layout(1, 7),
    "VERTEX": Layout(1, 3),
    "VERTEX2": Layout(1, 3),
    "VERTEX3": Layout(1, 6),
    "EDGE_SE2": Layout(2, 3, 6),
    "EDGE_SE3:QUAT": Layout(2, 7, 21),
    "EDGE": Layout(2, 3, 6, toro=True),
    "EDGE2": Layout(2, 3, 6, toro=True),
    "EDGE3": Layout(2, 6, 21, toro=True),
    "ODOMETRY": Layout(2, 3, 6, toro=True),
}
_TAG = re.compile(r"[A-Za-z][\w:.-]*", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_SYMBOL = re.compile(r"[A-Za-z][0-9]{1,16}")
_KEYED = ("FIX", "VERTEX", "EDGE", "BR", "LANDMARK", "EQUIV")
_CHUNK_LINES = 2048  # as text, a field takes ten times the memory of its number


@dataclass(frozen=True)
class Table:
    """All records of one tag: `lines` (n,), `keys` (n, 1 or 2), `pose` and `matrix` (n, …)."""

    path: str | Path
    tag: str
    lines: IndexArray
    keys: KeyArray
    pose: FloatArray
    matrix: FloatArray  # without columns where the file gives none

    def refuse(self, bad: BoolArray, cause: str) -> None:
        """Raise for the first bad record, if there is one."""
        if bad.any():
            more = f" ({bad.sum():,} such lines)" if bad.sum() > 1 else ""
            raise damaged(self.path, self.lines[bad].min(), cause + more)


def parse_records(path: str | Path, lines: list[str]) -> tuple[list[Table], list[str]]:
    """The tables of poses and of edges between poses, and all other records as clean lines."""
    parts = defaultdict(list)
    widths: dict[str, int] = {}
    others = []
    for start in range(0, len(lines), _CHUNK_LINES):
        groups: dict[str, tuple[list[int], list[str]]] = defaultdict(lambda: ([], []))
        for number, line in enumerate(lines[start : start + _CHUNK_LINES], start + 1):
            if not (fields := line.split()):
                continue
            tag = fields[0].upper()
            if widths.get(tag) != len(fields):
                if tag not in LAYOUTS:
                    others.append(_other_record(path, number, fields))
                    continue
                _check_width(path, number, tag, len(fields), widths.get(tag))
                widths[tag] = len(fields)
            numbers, words = groups[tag]
            numbers.append(number)
            words += fields
        for tag, (numbers, words) in groups.items():
            parts[tag].append(_parse_group(path, numbers, words, LAYOUTS[tag].keys))
    tables = []
    for tag, chunks in parts.items():
        at, keys, values = map(np.concatenate, zip(*chunks, strict=True))
        tables.append(Table(path, tag, at, keys, *np.hsplit(values, [LAYOUTS[tag].pose])))
    return tables, others


def _check_width(path: str | Path, line: int, tag: str, width: int, before: int | None) -> None:
    layout = LAYOUTS[tag]
    bare = 1 + layout.keys + layout.pose
    # TORO lets a 3D file leave out its matrices; one short line among full ones is damage.
    wanted = before or (bare if tag == "EDGE3" and width == bare else bare + layout.matrix)
    if width != wanted:
        raise damaged(path, line, f"{tag} takes {wanted - 1} values, but this has {width - 1}")


def _parse_group(
    path: str | Path, lines: list[int], fields: list[str], key_count: int
) -> tuple[IndexArray, KeyArray, FloatArray]:
    """Take the columns of tags and keys out of `fields`; the rest are numbers."""
    width = len(fields) // len(lines)
    keys = [_parse_keys(path, lines, fields[1 + k :: width]) for k in range(key_count)]
    for taken in range(1 + key_count):
        del fields[:: width - taken]
    return np.array(lines), np.column_stack(keys), parse_numbers(path, lines, fields)


def _parse_keys(path: str | Path, lines: list[int], fields: list[str]) -> KeyArray:
    if "".join(fields).isdecimal() and max(map(len, fields)) < 20:  # none can overflow
        return np.fromiter(map(int, fields), np.uint64, len(fields))
    keys = []
    for line, field in zip(lines, fields, strict=True):
        try:
            keys.append(parse_key(field))
        except InputError as error:
            raise damaged(path, line, error) from None
    return np.array(keys, np.uint64)


def _other_record(path: str | Path, line: int, fields: list[str]) -> str:
    """A record that is only carried through, spelled as the rest of the output will be."""
    tag, *values = fields
    cut_short = not values and any(known.startswith(tag.upper()) for known in LAYOUTS)
    if cut_short or not _TAG.fullmatch(tag):
        raise damaged(path, line, f"{tag[:40]!r} does not begin a g2o or TORO record")
    tag = tag.upper()
    key_count = len(values) if tag == "FIX" else 2 * tag.startswith(_KEYED)
    for k, value in enumerate(values):
        if k < key_count and _SYMBOL.fullmatch(value):
            values[k] = str(parse_key(value))
        elif "," in value and _DECIMAL_COMMA.fullmatch(value):
            values[k] = value.replace(",", ".")
    return " ".join([tag, *values])
