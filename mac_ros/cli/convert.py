"""mac_ros convert: write a graph or a bag in another format."""

import argparse
import os

from mac_ros.cli import flags, output
from mac_ros.errors import InputError
from mac_ros.formats import bags
from mac_ros.formats.g2o import write_g2o
from mac_ros.formats.recording import Recording
from mac_ros.graph.edges import Edges

HELP = "Turn a g2o file, a TORO file or a bag into a g2o file or a ROS 2 bag."
OUTPUT_HELP = (
    "a g2o file (gzip if it ends in .gz), - for standard output, or a ROS 2 bag: "
    "a .mcap or .db3 file, or a new folder if the name has no extension"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_input(parser)
    parser.add_argument("output", metavar="OUT", help=OUTPUT_HELP)


def run(args: argparse.Namespace) -> int:
    recording = flags.read_input(args)
    write_output(args.output, recording, recording.edges)
    return 0


def write_output(path: str, recording: Recording, edges: Edges) -> None:
    """Write `edges`, with whatever else of the recording the format that `path` names can hold."""
    if not path:
        raise InputError("the output's name is empty")
    if not _names_bag(path):
        write_g2o(path, edges, recording.vertices, recording.other_records)
        return
    bags.write_bag(path, edges)
    vertices = len(recording.vertices.keys) if recording.vertices else 0
    if vertices or recording.other_records:
        output.warn(
            f"{path}: a bag holds factors only; {vertices:,} vertices and "
            f"{len(recording.other_records):,} other records are left out"
        )


def _names_bag(path: str) -> bool:
    if path.lower().endswith(bags.SUFFIXES) or os.path.isdir(path):
        return True
    return path != "-" and not os.path.splitext(path)[1] and not os.path.exists(path)
