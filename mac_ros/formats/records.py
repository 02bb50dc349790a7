"""Sort the lines of a g2o or TORO file into one table of keys and numbers for each tag."""

import re
import warnings
from dataclasses import dataclass, replace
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

    @property
    def switchable(self) -> bool:
        """A closure of Vertigo's, whose third key is that of its switch."""
        return self.keys == 3


LAYOUTS = {
    "VERTEX_SE2": Layout(1, 3),
    "VERTEX_SE3:QUAT": Layout(1, 7),
    "VERTEX": Layout(1, 3),
    "VERTEX2": Layout(1, 3),
    "VERTEX3": Layout(1, 6),
    "EDGE_SE2": Layout(2, 3, 6),
    "EDGE_SE3:QUAT": Layout(2, 7, 21),
    "EDGE_SE2_SWITCHABLE": Layout(3, 3, 6),
    "EDGE_SE3_SWITCHABLE": Layout(3, 7, 21),
    "EDGE": Layout(2, 3, 6, toro=True),
    "EDGE2": Layout(2, 3, 6, toro=True),
    "EDGE3": Layout(2, 6, 21, toro=True),
    "ODOMETRY": Layout(2, 3, 6, toro=True),
}
_TAG = re.compile(r"[A-Za-z][\w:.-]*", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_SYMBOL = re.compile(r"[A-Za-z][0-9]{1,16}")
_KEYED = ("FIX", "VERTEX", "EDGE", "BR", "LANDMARK", "EQUIV")


@dataclass(frozen=True)
class Table:
    """All records of one tag: `lines` (n,), `keys` (n, 1 to 3), `pose` and `matrix` (n, …)."""

    path: str | Path
    tag: str
    lines: IndexArray
    keys: KeyArray
    pose: FloatArray
    matrix: FloatArray  # without columns where the file gives none

    def take(self, rows: BoolArray) -> "Table":
        columns = ("lines", "keys", "pose", "matrix")
        return replace(self, **{name: getattr(self, name)[rows] for name in columns})

    def refuse(self, bad: BoolArray, cause: str) -> None:
        """Raise for the first bad record, if there is one."""
        if bad.any():
            more = f" ({bad.sum():,} such lines)" if bad.sum() > 1 else ""
            raise damaged(self.path, self.lines[bad].min(), cause + more)


def parse_records(path: str | Path, lines: list[str]) -> tuple[list[Table], list[str]]:
    """The tables of poses and of edges between poses, and all other records as clean lines."""
    found: dict[str, list[int]] = {tag: [] for tag in LAYOUTS}
    others = []
    beginning = "\n"  # of the last known record: the next line most often has the same
    numbers: list[int] = []
    for number, line in enumerate(lines, 1):
        if line.startswith(beginning):
            numbers.append(number)
        elif head := line.split(None, 1):
            if head[0].upper() in found:
                beginning, numbers = head[0] + " ", found[head[0].upper()]
                numbers.append(number)
            else:
                others.append(_other_record(path, number, line.split()))
    tables = [table for tag in found for table in _tables_of(path, tag, found[tag], lines)]
    return tables, others


def _tables_of(path: str | Path, tag: str, numbers: list[int], lines: list[str]) -> list[Table]:
    """The records on these lines: a table of those with a matrix, and one of those without."""
    layout, texts = LAYOUTS[tag], [lines[number - 1] for number in numbers]
    whole = layout.pose + layout.matrix
    if texts and (plain := _parse_plain(texts, layout.keys, whole)):
        return [Table(path, tag, np.array(numbers), plain[0], *np.hsplit(plain[1], [layout.pose]))]
    bare = np.array([len(text.split()) == 1 + layout.keys + layout.pose for text in texts], bool)
    if layout.matrix and bare.sum() == 1 < len(bare) and bare[-1] and numbers[-1] == len(lines):
        cause = f"this {tag} alone has no matrix, and no newline: the file seems to be cut short"
        raise damaged(path, numbers[-1], f"{cause} (if it is whole, end the line)")
    return [
        _parse_table(path, tag, np.array(numbers)[rows].tolist(), lines, count)
        for rows, count in ((~bare, whole), (bare, layout.pose))
        if rows.any()
    ]


def _parse_table(
    path: str | Path, tag: str, numbers: list[int], lines: list[str], count: int
) -> Table:
    """Each record holds `count` values after its keys."""
    layout, texts = LAYOUTS[tag], [lines[number - 1] for number in numbers]
    start = 1 + layout.keys
    if plain := _parse_plain(texts, layout.keys, count):
        keys, values = plain
    else:  # line by line, to take symbols and decimal commas or else to name what is wrong
        keys, values = np.empty((len(texts), layout.keys), np.uint64), np.empty((len(texts), count))
        for k, (line, fields) in enumerate(zip(numbers, map(str.split, texts), strict=True)):
            if len(fields) != start + count:
                cause = f"{tag} takes {layout.keys + count} values, but this has {len(fields) - 1}"
                raise damaged(path, line, cause)
            try:
                keys[k] = np.array([parse_key(field) for field in fields[1:start]], np.uint64)
            except InputError as error:
                raise damaged(path, line, error) from None
            values[k] = parse_numbers(path, line, fields[start:])
    return Table(path, tag, np.array(numbers), keys, *np.hsplit(values, [layout.pose]))


def _parse_plain(texts: list[str], keys: int, numbers: int) -> tuple[KeyArray, FloatArray] | None:
    """All lines at once, or None unless each has just decimal keys and finite numbers."""
    columns = np.dtype([("tag", "U1"), ("keys", "i8", (keys,)), ("numbers", "f8", (numbers,))])
    try:
        with warnings.catch_warnings():  # some NumPy versions only warn of a key read as a float
            warnings.simplefilter("error", DeprecationWarning)
            rows = np.loadtxt(texts, columns, comments=None, ndmin=1)
    except (ValueError, OverflowError):
        return None
    if rows["keys"].min() < 0 or not np.isfinite(rows["numbers"]).all():
        return None
    return rows["keys"].astype(np.uint64), rows["numbers"].copy()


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
