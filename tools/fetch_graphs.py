"""Fetch the public pose graphs that the tests read, each from its repository at a fixed commit.

    python3 tools/fetch_graphs.py FOLDER && MAC_ROS_GRAPHS=FOLDER make test

The graphs are their authors' work. This file needs only the standard library.
"""

import sys
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

HOST = "https://raw.githubusercontent.com"
# Distributed with SE-Sync, by David M. Rosen.
SE_SYNC = "david-m-rosen/SE-Sync/9b631b6b82d8aa7d32ab846412ae1c070412b7b6/data"
# Latif, Cadena and Neira's front end, on RAWSEEDS data.
RRR = "ylatif/rrr/9f55500836d6fea8d7db38272c50fbad9793d07d/datasets"
# Simulated by Niko Sünderhauf.
VERTIGO = "OpenSLAM-org/openslam_vertigo/e57e88cbc1756070f37c6c32f87be947e7a72bb8/datasets"

BENCHMARKS = "intel", "ais2klinik", "kitti_05", "city10000", "sphere2500", "torus3D", "smallGrid3D"
LONGEST_GAP = 2.0  # seconds without a true position, beyond which none is interpolated

Position = tuple[int, float, float]  # a key, x and y


def truth_file(positions: Iterable[Position]) -> bytes:
    return "".join(f"{key} {x:.3f} {y:.3f}\n" for key, x, y in positions).encode()


def vertices(graph: bytes, stride: int = 1) -> bytes:
    """The truth from a g2o file that has a vertex for every `stride` poses."""
    rows = (line.split() for line in graph.splitlines() if line.startswith(b"VERTEX_SE2"))
    return truth_file((stride * int(key), float(x), float(y)) for _, key, x, y, _ in rows)


def interpolated(stamps: bytes, track: bytes) -> bytes:
    """The truth at each key's time, from a track with the columns time, x, y and heading."""
    rows = [tuple(map(float, line.split(b",")[:3])) for line in track.strip().splitlines()]

    def positions() -> Iterator[Position]:
        for key, time in enumerate(map(float, stamps.split())):
            time = min(max(time, rows[0][0]), rows[-1][0])  # the first and the last position hold
            after = min(bisect(rows, time, key=lambda row: row[0]), len(rows) - 1)
            (t0, x0, y0), (t1, x1, y1) = rows[after - 1], rows[after]
            if t1 - t0 < LONGEST_GAP:
                share = (time - t0) / (t1 - t0)
                yield key, x0 + share * (x1 - x0), y0 + share * (y1 - y0)

    return truth_file(positions())


# For each of our files: the function that makes it, and the files that this takes.
FILES: dict[str, tuple[Callable[..., bytes], list[str]]] = {
    **{f"{name}.g2o": (bytes, [f"{SE_SYNC}/{name}.g2o"]) for name in BENCHMARKS},
    "false_closures/bicocca_300.g2o": (bytes, [f"{RRR}/B25b/B25b_0.300.g2o"]),
    "false_closures/bicocca_truth.txt": (
        interpolated,
        [
            f"{RRR}/B25b/timestamps/B25b_timestamps.txt",
            f"{RRR}/B25b/timestamps/Bicocca_2009-02-25b-GT-extended.csv",
        ],
    ),
    "false_closures/bovisa06.g2o": (bytes, [f"{RRR}/Bovisa/Bovisa06_odometry_bow_tr.g2o"]),
    "false_closures/bovisa06_truth.txt": (
        partial(vertices, stride=10),
        [f"{RRR}/Bovisa/Bovisa06_GT_GPS.g2o"],
    ),
    "false_closures/ringcity.g2o": (bytes, [f"{VERTIGO}/ringCity/originalDataset/ringCity.g2o"]),
    "false_closures/ringcity_truth.txt": (
        vertices,
        [f"{VERTIGO}/ringCity/groundTruth/ringCity.g2o"],
    ),
}


def download(address: str) -> bytes:
    try:
        with urlopen(address, timeout=60) as response:
            return response.read()
    except (OSError, HTTPException) as error:
        sys.exit(f"cannot fetch {address}: {error}. Run this again to fetch what is missing.")


def fetch(folder: Path, host: str = HOST) -> None:
    """Files that the folder already holds are left as they are."""
    for name, (make, sources) in FILES.items():
        if not (path := folder / name).exists():
            content = make(*(download(f"{host}/{source}") for source in sources))
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(".part")
            draft.write_bytes(content)
            draft.replace(path)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    fetch(Path(sys.argv[1]))
