"""The folder of a report: where it goes, and its data files."""

import csv
import io
import json
import os
from collections.abc import Collection, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from mac_ros.errors import InputError
from mac_ros.formats.atomic import write_text


def claim_folder(wanted: str, names: Collection[str]) -> Path:
    """`wanted`, made if need be; or a new folder inside it, if it holds any of `names` already."""
    if not wanted:
        raise InputError("the output folder's name is empty")
    folder = Path(wanted)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(os.path.lexists(folder / name) for name in names):
            choices = (Path(wanted, f"report-{number}") for number in count(2))
            folder = next(choice for choice in choices if not os.path.lexists(choice))
            folder.mkdir()
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from error
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"cannot write in {folder}: permission denied")
    return folder


def write_json(path: Path, value: Any) -> None:
    """Strict JSON: NaN and infinities become null."""
    finite = json.loads(json.dumps(value), parse_constant=lambda _: None)
    write_text(path, json.dumps(finite, indent=2) + "\n")


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]) if rows else [])
    writer.writeheader()
    writer.writerows({name: _inert(value) for name, value in row.items()} for row in rows)
    write_text(path, text.getvalue())


def _inert(value: Any) -> Any:
    """Text that a spreadsheet will not take for a formula."""
    if not isinstance(value, str):
        return value
    value = value.encode(errors="replace").decode()
    return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value
