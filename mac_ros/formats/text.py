"""From a file as people have it to lines and numbers: gzip, encodings, limits, decimal commas."""

import codecs
import gzip
import math
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mac_ros.errors import InputError
from mac_ros.formats.foreign import foreign_start

MAX_FILE_BYTES = 1 << 30  # after inflating
MAX_LINE_BYTES = 1 << 20
MAX_LINES = 20_000_000
_BLOCK_BYTES = 1 << 16

_MARKS = (  # UTF-32 first: its little-endian mark begins like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STAND_INS = (
    ("\ufeff", ""),  # a byte-order mark, also where files were joined
    ("\u200b", ""),  # zero-width space
    ("\x1a", ""),  # the end-of-file mark of DOS
    ("\u2212", "-"),
    ("\r", "\n"),
)
_COMMENT = re.compile(r"#[^\n]*")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def name_of(path: str | Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


def damaged(path: str | Path, line: int, cause: object) -> InputError:
    return InputError(f"{name_of(path)}:{line}: {cause}")


def read_lines(path: str | Path, comments: bool = False) -> list[str]:
    """Every line of a file, or of standard input for "-", by default without its comment."""
    text = _decode(_read_bytes(path))
    if "\r" in text:
        text = re.sub(r"\r+\n", "\n", text)
    for character, plain in _STAND_INS:
        text = text.replace(character, plain)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise damaged(path, line, "binary data where text was expected")
    return (_COMMENT.sub("", text) if "#" in text and not comments else text).split("\n")


def parse_numbers(path: str | Path, line: int, fields: list[str]) -> list[float]:
    """The finite numbers of one line, with decimal points or decimal commas."""
    has_points = any("." in field for field in fields)
    numbers = []
    for field in fields:
        if "," in field and has_points and _THOUSANDS.fullmatch(field):
            raise damaged(path, line, f"{field!r} is ambiguous beside decimal points: use no comma")
        try:
            numbers.append(float(field.replace(",", ".").replace("_", "?")))  # float takes 1_0
        except ValueError:
            raise damaged(path, line, f"{field[:40]!r} is not a number") from None
        if not math.isfinite(numbers[-1]):
            raise damaged(path, line, f"{field[:40]!r} is not a finite number")
    return numbers


def _read_bytes(path: str | Path) -> bytes:
    if str(path) == "-" and sys.stdin is None:
        raise InputError("cannot read standard input: it is closed")
    file: Any
    try:
        with nullcontext(sys.stdin.buffer) if str(path) == "-" else open(path, "rb") as file:
            _refuse_foreign(path, file)
            if os.path.isfile(path) and os.path.getsize(path) > MAX_FILE_BYTES:
                raise _too_large(path)
            if file.peek(1)[:1] != b"\x1f":  # gzip's first byte
                return b"".join(_blocks(path, file))
            inflated = gzip.GzipFile(fileobj=file)
            _refuse_foreign(path, inflated)
            if file.seekable():  # a dry run refuses an oversized one without holding it in memory
                sum(map(len, _blocks(path, inflated)))
                inflated.rewind()
            return b"".join(_blocks(path, inflated))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{name_of(path)}: the gzip data is damaged ({error})") from error
    except OSError as error:
        raise InputError(f"cannot read {name_of(path)}: {error.strerror or error}") from error


def _refuse_foreign(path: str | Path, stream: Any) -> None:
    if verdict := foreign_start(stream.peek(_BLOCK_BYTES)):
        raise InputError(f"{name_of(path)} {verdict}")


def _blocks(path: str | Path, stream: Any) -> Iterator[bytes]:
    """The stream's content, for as long as it stays within the limits."""
    size = lines = line_size = 0
    while block := stream.read(_BLOCK_BYTES):
        newline = b"\n" if b"\n" in block else b"\r"
        size += len(block)
        line_size += block.find(newline) if newline in block else len(block)
        if line_size > MAX_LINE_BYTES:
            cause = f"the line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB"
            raise damaged(path, lines + 1, cause)
        if newline in block:
            lines += block.count(newline)
            line_size = len(block) - 1 - block.rfind(newline)
        if size > MAX_FILE_BYTES or lines > MAX_LINES:
            raise _too_large(path)
        yield block


def _too_large(path: str | Path) -> InputError:
    return InputError(
        f"{name_of(path)}: the text is beyond the limit of {MAX_FILE_BYTES >> 20:,} MiB "
        f"or {MAX_LINES:,} lines; split the graph"
    )


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    # Without a mark, UTF-16 shows in the zero half of its ASCII characters.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:  # records are ASCII, so any code page gives the same graph
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
