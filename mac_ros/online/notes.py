"""The shapes of a store's JSON notes, which have no checksum."""

import json
import math
from collections.abc import Callable
from typing import Any, TypeAlias

_Shape: TypeAlias = Callable[[Any], bool]


def read_note(name: str, text: str) -> Any:
    """The value of a note, or a ValueError. A note that is not listed here may be any JSON."""
    try:
        value = json.loads(text)
        if name not in _SHAPES or _SHAPES[name](value):
            return value
    except (ValueError, TypeError):
        pass
    raise ValueError(f"the note {name!r} is malformed")


def _is_unsigned(value: Any) -> bool:
    return isinstance(value, int) and 0 <= value < 1 << 64


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not math.isnan(value)


def _is_positive(value: Any) -> bool:
    return _is_number(value) and 0 < value < math.inf


def _list_of(shape: _Shape) -> _Shape:
    return lambda value: isinstance(value, list) and all(map(shape, value))


def _dict_of(shape: _Shape) -> _Shape:
    return lambda value: isinstance(value, dict) and all(map(shape, value.values()))


def _row(*shapes: _Shape) -> _Shape:
    return lambda value: (
        isinstance(value, list)
        and len(value) == len(shapes)
        and all(shape(item) for shape, item in zip(shapes, value, strict=True))
    )


def _numbers(count: int) -> _Shape:
    return _row(*[_is_number] * count)


_is_guess = _row(_is_unsigned, _numbers(7), _numbers(36), _list_of(_is_unsigned))
_SHAPES: dict[str, _Shape] = {
    "counts": _dict_of(_is_unsigned),
    "pins": _list_of(_row(_is_unsigned, _is_unsigned)),
    "pinned": _list_of(_is_unsigned),
    "verdicts": _list_of(_row(_is_unsigned, lambda reason: isinstance(reason, str))),
    "rejections": _list_of(_row(*[_is_unsigned] * 3, lambda reason: isinstance(reason, str))),
    "schedule": _dict_of(_is_number),
    "loosened": _list_of(_row(_is_unsigned, _is_unsigned, _list_of(_is_unsigned))),
    "learnt": _row(
        _list_of(
            _row(
                lambda name: isinstance(name, str),
                _is_unsigned,
                *[_is_positive] * 3,
                *[_is_number] * 2,
            )
        ),
        _list_of(_row(_is_unsigned, _is_unsigned, _row(_is_positive, _is_positive))),
        _list_of(_is_unsigned),
    ),
    "wander": _row(_is_number, _is_number),
    "guess": lambda guess: guess is None or _is_guess(guess),
    "initial_pose": lambda pose: pose is None or _row(_numbers(7), _numbers(36))(pose),
    "source_settings": lambda values: isinstance(values, dict),
    "settings": lambda values: isinstance(values, dict),
    "scans": _row(_list_of(_is_unsigned), _list_of(_is_unsigned)),
    "source": lambda state: state is None or isinstance(state, dict),
}
