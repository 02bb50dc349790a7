"""Reading against GTSAM's reader, and how it scales: python -m benchmarks.reading."""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import gtsam
import numpy as np

from mac_ros.cli.output import print_table
from mac_ros.formats.reading import read_recording

ROUNDS = 9


def write_copies(graph: Path, copies: int, path: Path) -> None:
    """The file's own lines, `copies` times over, each time with later ids."""
    records = [line.split() for line in graph.read_text().splitlines() if line]
    poses = sum(fields[0].startswith("VERTEX") for fields in records)
    with path.open("w") as file:
        for offset in range(0, copies * poses, poses):
            for tag, *values in records:
                ends = 1 if tag.startswith("VERTEX") else 2
                print(tag, *(int(key) + offset for key in values[:ends]), *values[ends:], file=file)


def peak_megabytes(path: Path) -> float:
    tracemalloc.start()
    read_recording(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", type=Path, required=True, metavar="FOLDER")
    city = parser.parse_args().graphs / "city10000.g2o"
    with tempfile.TemporaryDirectory() as scratch:
        large = Path(scratch, "large.g2o")
        write_copies(city, 10, large)
        readers = [
            lambda: gtsam.readG2o(str(city), False),
            lambda: read_recording(city),
            lambda: read_recording(large),
        ]
        seconds = np.zeros((ROUNDS, len(readers)))
        for turn, reader in np.ndindex(*seconds.shape):  # in turns, so that all share any drift
            started = time.perf_counter()
            readers[reader]()
            seconds[turn, reader] = time.perf_counter() - started
        theirs, ours, tenfold = np.median(seconds, axis=0)
        memory, tenfold_memory = peak_megabytes(city), peak_megabytes(large)
    print_table(
        [
            ("seconds, city10000 over GTSAM's readG2o", ours, theirs, ours / theirs, "≤ 1"),
            ("seconds, ten times the file over city10000", tenfold, ours, tenfold / ours, "≈ 10"),
            ("peak MB, likewise", tenfold_memory, memory, tenfold_memory / memory, "≈ 10"),
        ],
        header=("reading", "value", "over", "ratio", "target"),
    )


if __name__ == "__main__":
    main()
