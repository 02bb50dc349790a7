"""Ctrl-C for a command that imports libraries as it goes."""

import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_LOOK_AGAIN = 0.02  # seconds


@contextmanager
def ctrl_c_between_imports() -> Iterator[None]:
    """Put KeyboardInterrupt off while an import is under way.

    Raised inside one, compiled libraries turn it into an ImportError, print it or swallow it.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    outside = _import_depth(sys._getframe())  # a module may run the command as it loads
    repeats: list[threading.Timer] = []

    def on_signal(number: int, frame: FrameType | None) -> None:
        if _import_depth(frame) <= outside:
            raise KeyboardInterrupt
        again = threading.main_thread().ident, number
        repeats.append(threading.Timer(_LOOK_AGAIN, signal.pthread_kill, again))
        repeats[-1].start()

    signal.signal(signal.SIGINT, on_signal)
    try:
        yield
    finally:
        for repeat in repeats:
            repeat.cancel()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if repeats:  # even if the command has ended since, or failed as its children were stopped
            raise KeyboardInterrupt


def _import_depth(frame: FrameType | None) -> int:
    callers = traceback.walk_stack(frame)
    return sum(caller.f_code.co_filename.startswith("<frozen importlib") for caller, _ in callers)
