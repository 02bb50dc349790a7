"""The public graphs that ship with GTSAM."""

import gtsam

from mac_ros.errors import InputError


def example_graph(name: str) -> str:
    try:
        return str(gtsam.findExampleDataFile(name))
    except (ValueError, RuntimeError) as error:
        raise InputError(f"this GTSAM comes without {name}: name a graph of your own") from error
