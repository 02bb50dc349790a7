"""Write a file or a folder so that a reader finds the old one or the new one, never a part."""

import gzip
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mac_ros.errors import InputError


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a free path of the same name; what is made there then replaces `path` in one step.

    Missing parent folders are made. A folder that has content is never replaced.
    """
    try:
        final = Path(os.path.realpath(path))  # a symbolic link stays one
        if not final.parent.exists():
            final.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".mac_ros-", dir=final.parent) as scratch:
            draft = Path(scratch, final.name)
            yield draft
            for part in filter(Path.is_file, [draft, *draft.glob("**/*")]):
                with part.open("rb") as written:
                    os.fsync(written.fileno())
            if final.is_file() and draft.is_file():
                shutil.copymode(final, draft)
            os.replace(draft, final)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def write_text(path: str | Path, text: str | Iterable[str]) -> None:
    """Write UTF-8 atomically: through gzip if the name ends in .gz, to standard output for "-"."""
    pieces = [text] if isinstance(text, str) else text
    with ExitStack() as stack:
        stream: Any
        if str(path) == "-":
            stream = sys.stdout.buffer
        elif os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
            stream = stack.enter_context(open(path, "wb"))  # a pipe or device must not be replaced
        else:
            stream = stack.enter_context(stack.enter_context(atomic_path(path)).open("wb"))
        if str(path).lower().endswith(".gz"):  # with no name or time, equal text gives equal bytes
            stream = stack.enter_context(gzip.GzipFile("", "wb", 6, stream, mtime=0))
        for piece in pieces:
            stream.write(piece.encode())
