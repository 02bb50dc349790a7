"""The nodes' executables. This module is quick to import, so that it is there for Ctrl-C."""

import os
import signal

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM


def exit_on_signal() -> None:
    """For the time of the imports, when nothing is open that would need closing."""
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: os._exit(0))


def sparsifier_node() -> int:
    exit_on_signal()
    from mac_ros.nodes.sparsifier_node import main

    return main()


def backend_node() -> int:
    exit_on_signal()
    from mac_ros.nodes.backend_node import main

    return main()
