"""mac_ros convert: write a graph, a database or a bag in another format."""

import argparse
import dataclasses
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mac_ros.backend.settings import BackendSettings
from mac_ros.cli import flags, output
from mac_ros.cli.export import export
from mac_ros.errors import InputError, MacRosError
from mac_ros.evaluation.batch import screened
from mac_ros.evaluation.folding import at_origins, refined
from mac_ros.formats import bags
from mac_ros.formats.g2o import write_g2o
from mac_ros.formats.priors import prior_records, without_priors
from mac_ros.formats.recording import Recording
from mac_ros.formats.rtabmap.database import SUFFIX, is_database
from mac_ros.formats.rtabmap.database_writer import write_pruned
from mac_ros.formats.state_dir import is_state_dir
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.absolute import is_position, is_tilt
from mac_ros.graph.edges import Edges, concatenated, is_planar
from mac_ros.online.settings import SparsifierSettings

HELP = (
    "Turn a g2o file, a TORO file, an RTAB-Map database, a bag or a state_dir into a g2o file or a "
    "ROS 2 bag. A state_dir also gives a picture (.png), its poses (.tum) or their latitudes and "
    "longitudes (.csv)."
)
OUTPUT_HELP = (
    "a g2o file (gzip if it ends in .gz), - for standard output, a .db copy of an RTAB-Map "
    "database, or a ROS 2 bag: a .mcap or .db3 file, or a new folder if the name has no extension"
)
_EXPORTS = ".png", ".tum", ".csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_input(parser)
    parser.add_argument("output", metavar="OUT", help=OUTPUT_HELP)


def run(args: argparse.Namespace) -> int:
    if is_state_dir(args.input) and Path(args.output).suffix.lower() in _EXPORTS:
        export(args.input, Path(args.output))
        return 0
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
    tilt = is_tilt(recording.absolute)
    if tilt.any():
        output.warn(f"{path}: {tilt.sum():,} directions of gravity are left out")
        recording = dataclasses.replace(recording, absolute=recording.absolute[~tilt])
    if not _names_bag(path):
        records = recording.other_records + _prior_records(path, recording, edges)
        write_g2o(path, edges, recording.vertices, records, recording.own_records)
        return
    fixes = [fix for _, fix in recording.fixes]
    bags.write_bag(path, edges, fixes)
    if priors := len(recording.absolute) - len(fixes):
        output.warn(f"{path}: {priors:,} priors are left out, since they are no receiver's fixes")
    vertices = len(recording.vertices.keys) if recording.vertices else 0
    switches = sum(len(lines) - 1 for lines in recording.own_records.values())
    if vertices or recording.other_records or switches:
        output.warn(
            f"{path}: a bag holds factors and fixes only; {vertices:,} vertices and "
            f"{len(recording.other_records) + switches:,} other records are left out"
        )


def _prior_records(path: str, recording: Recording, edges: Edges) -> list[str]:
    """For the absolute measurements, unless the input's own records are carried through."""
    absolute, others = recording.absolute, recording.other_records
    if not len(absolute) or without_priors(others, recording.edges) != others:
        return []
    planar = bool(is_planar(edges).all())
    if planar and absolute["pose"][is_position(absolute), 3:5].any():
        try:
            absolute = at_origins(absolute, _solution(recording, edges))
        except (ImportError, MacRosError) as error:
            output.warn(
                f"{path}: {len(absolute):,} GPS fixes are left out for want of a solve: {error}"
            )
            return []
    records = prior_records(absolute, planar, others)
    if datum := recording.datum:
        origin = ", ".join(f"{name} {value!r}" for name, value in datum._asdict().items())
        records.insert(0, f"# The priors are in metres east, north and up of {origin}")
    return records


def _solution(recording: Recording, edges: Edges) -> Trajectory:
    verdict, believed = screened(edges, recording, SparsifierSettings.screen_sigmas)
    graph = verdict.edges[~verdict.false]
    evidence = concatenated([graph[graph["closure"]], believed])
    return refined(graph, evidence, verdict.noise, BackendSettings())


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
