"""mac_ros convert: write a graph, a database or a bag in another format."""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mac_ros.cli import flags, output
from mac_ros.errors import InputError
from mac_ros.formats import bags
from mac_ros.formats.g2o import write_g2o
from mac_ros.formats.recording import Recording
from mac_ros.formats.rtabmap.database import SUFFIX, is_database
from mac_ros.formats.rtabmap.database_writer import write_pruned
from mac_ros.graph.edges import Edges

HELP = "Turn a g2o file, a TORO file, an RTAB-Map database or a bag into a g2o file or a ROS 2 bag."
OUTPUT_HELP = (
    "a g2o file (gzip if it ends in .gz), - for standard output, a .db copy of an RTAB-Map "
    "database, or a ROS 2 bag: a .mcap or .db3 file, or a new folder if the name has no extension"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_input(parser)
    parser.add_argument("output", metavar="OUT", help=OUTPUT_HELP)


def run(args: argparse.Namespace) -> int:
    recording = flags.read_input(args)
    check_output(args.output, recording)
    write_output(args.output, recording, recording.edges)
    return 0


def check_output(path: str, recording: Recording) -> None:
    """Refuse a name under which writing would destroy a map."""
    if not path:
        raise InputError("the output's name is empty")
    if recording.database and os.path.exists(path) and recording.database.path.samefile(path):
        raise InputError(f"{path} is the input, which is never changed: give another name")
    if names_database(path, recording):
        return
    if path != "-" and is_database(path) and os.path.getsize(path):
        raise InputError(f"{path} is an RTAB-Map database: only a pruned .db copy may replace it")
    if path.lower().endswith(SUFFIX):
        output.warn(f"{path} will hold g2o text: only a database can be pruned into a database")


def write_output(path: str, recording: Recording, edges: Edges) -> None:
    """Write `edges`, with whatever else of the recording the format that `path` names can hold."""
    if names_database(path, recording):
        _write_database(Path(path), recording, edges)
        return
    if len(recording.absolute) and not recording.other_records:
        output.warn(f"{path}: {len(recording.absolute):,} GPS fixes or priors are left out")
    if not _names_bag(path):
        write_g2o(path, edges, recording.vertices, recording.other_records, recording.own_records)
        return
    bags.write_bag(path, edges)
    vertices = len(recording.vertices.keys) if recording.vertices else 0
    switches = sum(len(lines) - 1 for lines in recording.own_records.values())
    if vertices or recording.other_records or switches:
        output.warn(
            f"{path}: a bag holds factors only; {vertices:,} vertices and "
            f"{len(recording.other_records) + switches:,} other records are left out"
        )


def _write_database(path: Path, recording: Recording, edges: Edges) -> None:
    with _unwinding_when_ended(), output.progress(None, "copying", "page") as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        write_pruned(path, recording, edges, advance)


@contextmanager
def _unwinding_when_ended() -> Iterator[None]:
    """Have `kill` and a closed terminal act as Ctrl-C does, so that no draft of gigabytes stays."""
    main = threading.current_thread() is threading.main_thread()
    fatal = [
        number
        for number in (signal.SIGTERM, signal.SIGHUP)
        if main and signal.getsignal(number) == signal.SIG_DFL
    ]
    for number in fatal:
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


def names_database(path: str, recording: Recording) -> bool:
    """By the usual ending, or by the input's own if that stands for no other format."""
    if recording.database is None:
        return False
    suffix, own = Path(path).suffix.lower(), recording.database.path.suffix.lower()
    return suffix == SUFFIX or (suffix == own and own not in ("", ".g2o", ".gz", *bags.SUFFIXES))


def _names_bag(path: str) -> bool:
    if path.lower().endswith(bags.SUFFIXES) or os.path.isdir(path):
        return True
    return path != "-" and not os.path.splitext(path)[1] and not os.path.exists(path)
