"""Keep the loop closures that hold a pose graph together best.

The names here are the package's Python interface. Importing it needs neither ROS nor GTSAM.
"""

import importlib
from typing import TYPE_CHECKING

from mac_ros.errors import MacRosError

if TYPE_CHECKING:
    from mac_ros.formats.g2o import write_g2o
    from mac_ros.online.sparsifier import Sparsifier
    from mac_ros.selection.methods import Selection
    from mac_ros.selection.select import fewest_edges, select_edges

__all__ = ["MacRosError", "Selection", "Sparsifier", "fewest_edges", "select_edges", "write_g2o"]

_HOMES = {
    "Selection": "selection.methods",
    "Sparsifier": "online.sparsifier",
    "fewest_edges": "selection.select",
    "select_edges": "selection.select",
    "write_g2o": "formats.g2o",
}


def __getattr__(name: str) -> object:
    """Import on first use, so that a program can take charge of Ctrl-C before NumPy loads."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
