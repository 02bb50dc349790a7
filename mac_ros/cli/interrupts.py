"""Ctrl-C for a command that imports libraries as it goes."""

import signal
import sys
import threading
import time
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
    repeater = _Repeater()

    def on_signal(_: int, frame: FrameType | None) -> None:
        if _import_depth(frame) <= outside:
            repeater.stop()
            raise KeyboardInterrupt
        repeater.start()

    signal.signal(signal.SIGINT, on_signal)
    try:
        yield
    finally:
        try:
            repeater.stop()
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if repeater.started:  # even if the command has ended since, or failed with its children
            raise KeyboardInterrupt


class _Repeater:
    """Sends Ctrl-C again and again, since one that comes just before a read does not end it."""

    def __init__(self) -> None:
        self.started = self._stopped = False
        self._thread = threading.Thread(target=self._repeat, daemon=True)

    def start(self) -> None:
        if not self.started:
            self.started = True
            self._thread.start()

    def stop(self) -> None:
        """No repeat comes once this has returned, so none can cut a clean-up short."""
        self._stopped = self.started
        if self._thread.is_alive():
            self._thread.join()

    def _repeat(self) -> None:
        time.sleep(_LOOK_AGAIN)
        while not self._stopped:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
            time.sleep(_LOOK_AGAIN)


def _import_depth(frame: FrameType | None) -> int:
    callers = traceback.walk_stack(frame)
    return sum(caller.f_code.co_filename.startswith("<frozen importlib") for caller, _ in callers)
