"""Which columns of a table of poses hold what, by its header or else by their number."""

import csv
import re
from typing import NamedTuple

NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}  # in each unit of time
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_UNITS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|milliseconds?",
    "us": "[uµμ]s|usecs?|microseconds?",
    "ns": "ns|nsecs?|nanosecs?|nanoseconds?",
    **{unit: unit for unit in _METRES},
}
# A name is matched without its unit, in lower case, and with "_" between its words.
_ROLES = {
    "time": r"t|(.*_)?(time\w*|stamp)",
    "key": r"key|id|(pose|node|vertex)_?id|node|vertex",
    **{
        axis: rf"[tp]?_?{axis}|(p|(.*_)?(pos|position|translation))_(.*_)?{axis}{more}"
        for axis, more in (("x", "|east(ing)?"), ("y", "|north(ing)?"), ("z", "|up"))
    },
    **{
        f"q{axis}": rf"q_?{axis}|(q|(.*_)?(quat|quaternion|orientation))_(.*_)?{axis}"
        for axis in "xyzw"
    },
    # These two stand in where there is no z.
    "altitude": r"((gps|gnss|ellipsoid|ellipsoidal)_)?(alt|altitude|height|elev|elevation)(_msl)?",
    "down": r"((pos|position)_)?down",
}
_NAME = re.compile(r"[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?")


class Columns(NamedTuple):
    time: int | None  # or the key
    position: tuple[int, ...]  # x, y and perhaps z
    quaternion: tuple[int, ...] = ()  # x, y, z, w
    unit: str | None = None  # of the time, where it is stated; "key" for keys
    nanoseconds: int | None = None  # a second column of the time
    metres: tuple[float, ...] = (1.0,)  # in a unit of each axis, or of all; negative for "down"


BY_WIDTH = {
    2: ("x y", Columns(None, (0, 1))),
    3: ("time x y", Columns(0, (1, 2))),
    4: ("time x y z", Columns(0, (1, 2, 3))),
    8: ("time x y z qx qy qz qw", Columns(0, (1, 2, 3), (4, 5, 6, 7))),
    17: ("EuRoC's time x y z qw qx qy qz", Columns(0, (1, 2, 3), (5, 6, 7, 4))),
}


def separator_in(header: str) -> str | None:
    """None if only blanks part its names."""
    return next((separator for separator in ";,\t" if separator in header.strip()), None)


def names_in(header: str) -> list[str]:
    """One for each column. A column may have an empty one, as pandas' index does."""
    separator = separator_in(header)
    header = header.lstrip(" ").lstrip("#%").lower()
    if separator is None:
        return _NAME.findall(header.replace('"', ""))
    cells = next(csv.reader([header], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def named_columns(names: list[str]) -> Columns | None:
    """None unless they name x and y, and all of a quaternion or none of it."""
    at: dict[str, int] = {}
    units: list[str | None] = []
    for column, name in enumerate(names):
        stem, unit = _without_unit(name)
        units.append(unit)
        role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, stem)), "")
        if unit in NANOSECONDS and (role == "time" or not stem):  # as in "sec, nsec"
            role = "nanoseconds" if "time" in at and units[at["time"]] == "s" else "time"
        if role == "time" and stem.endswith("header_stamp") and unit is None:
            at[role] = column  # when it was measured, and not when it was recorded
        at.setdefault(role, column)
    quaternion = tuple(at[f"q{axis}"] for axis in "xyzw" if f"q{axis}" in at)
    numbered = any(re.fullmatch(r"q_?\d", name) for name in names)  # w may be first or last
    if numbered or not ({"x", "y"} <= at.keys() and len(quaternion) in (0, 4)):
        return None
    time, second = at.get("time", at.get("key")), at.get("nanoseconds")
    unit = units[at["time"]] if "time" in at else "key"
    heights = [role for role in ("z", "altitude", "down") if role in at]
    axes = ["x", "y", *heights[:1]]
    metres = [_METRES.get(units[at[axis]] or units[at["x"]] or "m", 1.0) for axis in axes]
    if "down" in axes:
        metres[2] = -metres[2]
    return Columns(
        time,
        tuple(at[axis] for axis in axes),
        quaternion,
        unit if unit in (*NANOSECONDS, "key") else None,
        second if second is not None and units[second] == "ns" else None,
        tuple(metres),
    )


def _without_unit(name: str) -> tuple[str, str | None]:
    words = re.findall(r"[^\W_]+", name)
    for unit, pattern in _UNITS.items():
        if words and re.fullmatch(pattern, words[-1]):
            return "_".join(words[:-1]), unit
    return "_".join(words), None
