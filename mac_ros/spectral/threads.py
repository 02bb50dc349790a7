"""Keep BLAS on one thread: our blocks are too thin to gain from more, and a robot shares cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_lifted: list[tuple[Any, int]] = []  # each library that had more threads, and how many
_users = 0


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers  # takes milliseconds


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is process-wide, so the first caller in sets it and the last one out lifts it."""
    global _users
    with _lock:
        if _users == 0:
            counts = [(library, library.get_num_threads()) for library in _libraries()]
            _lifted[:] = [(library, count) for library, count in counts if count != 1]
            for library, _ in _lifted:
                library.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                for library, count in _lifted:
                    library.set_num_threads(count)
