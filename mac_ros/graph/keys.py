"""GTSAM keys: unsigned 64-bit integers that never pass through a float."""

import re
from collections.abc import Iterator, Set
from typing import Any

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.errors import InputError

_KEY_TEXT = re.compile(r"([A-Za-z]?)([0-9]{1,20})")
_INDEX_BITS = 56  # a gtsam.Symbol is one character above a 56-bit index
TRACK_SHIFT = 48  # the top 16 bits name the robot or session
EARTH = (1 << 64) - 1  # no pose: where absolute measurements start


def parse_key(text: str) -> int:
    """Read a key written in decimal (`17`) or as a symbol (`a17`)."""
    match = _KEY_TEXT.fullmatch(text.strip())
    if match:
        letter, index = match[1], int(match[2])
        if index < 1 << (_INDEX_BITS if letter else 64):
            return (ord(letter) << _INDEX_BITS) | index if letter else index
    raise InputError(
        f"{text[:40]!r} is not a pose key: write an unsigned 64-bit integer (17) or a symbol (a17)"
    )


def as_key(key: int | str) -> int:
    """A key from a caller: an integer or its text. Floats are refused, as they lose digits."""
    return parse_key(str(key))


def as_ids(ids: Any) -> KeyArray:
    """Edge ids from a caller: one integer, or any collection of them."""
    if isinstance(ids, np.ndarray) and ids.dtype.kind in "iu":
        return ids.astype(np.uint64).ravel()
    try:
        if isinstance(ids, np.ndarray | np.void) and ids.dtype.names:
            raise TypeError("a table")  # NumPy 1.21 crashes when it makes objects of its rows
        if isinstance(ids, Set | Iterator):
            ids = list(ids)
        values = [int(str(id_)) for id_ in np.array(ids, object).ravel()]
    except (TypeError, ValueError) as error:
        raise InputError('edge ids are integers, such as the column edges["id"]') from error
    if not all(0 <= id_ < 1 << 64 for id_ in values):
        raise InputError("an edge id lies between 0 and 2⁶⁴ − 1")
    return np.array(values, np.uint64)


def format_key(key: int) -> str:
    """The shortest text that parse_key reads back as this key."""
    letter, index = divmod(int(key), 1 << _INDEX_BITS)
    if letter < 128 and chr(letter).isalpha() and index >> TRACK_SHIFT == 0:
        return f"{chr(letter)}{index}"
    return str(int(key))


def parse_session(text: str) -> int:
    """The top 16 bits of a robot's or a session's keys, from their number or their letter."""
    text = text.strip()
    if re.fullmatch("[A-Za-z]", text):
        return parse_key(f"{text}0") >> TRACK_SHIFT
    if re.fullmatch("[0-9]{1,5}", text) and int(text) <= EARTH >> TRACK_SHIFT:
        return int(text)
    raise InputError(f"{text[:40]!r} is not a session: write its number (1) or its letter (a)")


def format_session(track: int) -> str:
    text = format_key(track << TRACK_SHIFT)
    return text[0] if text[0].isalpha() else str(track)


def track_of(keys: KeyArray) -> KeyArray:
    """The robot or session that each key belongs to."""
    return keys >> np.uint64(TRACK_SHIFT)


def same_kind(one: int, other: int) -> bool:
    """Whether two keys are symbols of one letter, or neither is a symbol."""
    letters = (format_key(key)[0].strip("0123456789") for key in (one, other))
    return len(set(letters)) == 1
