"""Results go to standard output; progress and warnings go to standard error."""

import json
import math
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

import numpy as np
from tqdm import tqdm


def warn(message: object) -> None:
    tqdm.write(f"mac_ros: warning: {message}", file=sys.stderr)


def warn_of_pending(count: int) -> None:
    if count:
        warn(f"{count:,} closures name a pose that no odometry mentions, and are left out online")


def progress(total: int | None, description: str, unit: str = "it") -> tqdm:
    """A progress bar, to use in a `with` block. It shows only on a terminal."""
    return tqdm(total=total, desc=description, unit=unit, disable=None, leave=False)


def print_json(value: Any) -> None:
    """One line of strict JSON: NaN and infinities become null."""
    print(json.dumps(_plain(value), allow_nan=False))


def print_prose(*paragraphs: str) -> None:
    for paragraph in paragraphs:
        print(textwrap.fill(paragraph, 100, break_long_words=False, break_on_hyphens=False))


def print_table(
    rows: Iterable[Sequence[Any]],
    header: Sequence[str] = (),
    file: TextIO | None = None,
    prose: bool = False,
) -> None:
    """Aligned columns, the first to the left and the others to the right, but a last of `prose`."""
    cells = [[_cell(value) for value in row] for row in ([header, *rows] if header else rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    if header:
        cells.insert(1, ["-" * width for width in widths])
    for first, *rest in cells:
        if prose:
            rest[-1] = rest[-1].ljust(widths[-1])
        line = "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        print(line.rstrip(), file=file)


def _cell(value: Any) -> str:
    value = _plain(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    return "-" if value is None else str(value)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
