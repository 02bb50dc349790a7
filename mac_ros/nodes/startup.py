"""Guard a node's start. This module is quick to import, so that it is there for Ctrl-C."""

import os
import signal
import sys
from types import TracebackType

from mac_ros.errors import MacRosError

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM


def guard_imports() -> None:
    """End without a traceback on a signal (nothing is open yet) or a package that is unfit."""
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: os._exit(0))
    sys.excepthook = _explain


def _explain(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    if isinstance(error, MacRosError):
        print(f"mac_ros: error: {error}", file=sys.stderr)
    elif isinstance(error, ModuleNotFoundError):
        print(f"mac_ros: error: {error}: source ROS 2, and run make deps", file=sys.stderr)
    else:
        sys.__excepthook__(kind, error, trace)
