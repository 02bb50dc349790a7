"""ROS 1 and ROS 2 bags, with no ROS installed. rosbags is imported only once a bag is used."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from mac_ros.errors import MacRosError
from mac_ros.graph.edges import Edges
from mac_ros.sources.fixes import Fix
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.source import Update

MAGIC = {
    "mcap": b"\x89MCAP",
    "sqlite": b"SQLite format 3\0",
    "ros1": b"#ROSBAG V",
    "zstd": b"\x28\xb5\x2f\xfd",
}
SUFFIXES = (".mcap", ".db3", ".bag", ".mcap.zstd", ".db3.zstd")
_ROSBAGS = (0, 11, 6), (0, 12)  # the first release that will do, and the first that may not


def storage_of(path: Path) -> str | None:
    """The key in MAGIC of what a file begins with."""
    with path.open("rb") as file:
        start = file.read(16)
    return next((kind for kind, magic in MAGIC.items() if start.startswith(magic)), None)


def is_bag(path: str | Path) -> bool:
    """True of any folder, and of a file with a bag's name or content. A pipe is left unread."""
    name = os.path.basename(path).lower()
    if not os.path.isfile(path):
        return os.path.isdir(path)
    if name == "metadata.yaml" or name.endswith(SUFFIXES):
        return True
    return os.access(path, os.R_OK) and storage_of(Path(path)) not in (None, "zstd")


def check_rosbags() -> None:
    """Refuse a release outside setup.py's bounds, which colcon does not enforce.

    We use private parts of its MCAP reader. With 0.11.5, some valid files would seem empty.
    """
    from importlib import metadata  # slow to import

    try:
        version = metadata.version("rosbags")
    except metadata.PackageNotFoundError:
        return
    if not _ROSBAGS[0] <= tuple(map(int, re.findall(r"[0-9]+", version))) < _ROSBAGS[1]:
        least, beyond = (".".join(map(str, bound)) for bound in _ROSBAGS)
        raise MacRosError(
            f"bags cannot be used with rosbags {version}: "
            f"run pip install --no-deps 'rosbags>={least},<{beyond}' apsw, "
            "and then make deps for whatever else it needs"
        )


def read_bag(path: str | Path, settings: SourceSettings | None = None) -> Iterator[Update]:
    """Stream what arrived when. Topics and source that `settings` leaves open are looked for."""
    check_rosbags()
    from mac_ros.formats.bags.bag_reader import read_updates

    return read_updates(Path(path), settings or SourceSettings())


def write_bag(path: str | Path, edges: Edges, fixes: Sequence[Fix] = ()) -> None:
    """Write native factors and fixes as a ROS 2 bag: a .mcap or .db3 file, or else a folder."""
    check_rosbags()
    from mac_ros.formats.bags.bag_writer import write_factors

    write_factors(Path(path), edges, fixes)
