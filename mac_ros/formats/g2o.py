"""Write g2o files with full precision and whole 64-bit keys."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from mac_ros.arrays import FloatArray, KeyArray
from mac_ros.formats.atomic import write_text
from mac_ros.graph import poses
from mac_ros.graph.edges import Edges, is_planar
from mac_ros.graph.noise import NoiseSettings, in_one_dimension, planar_information
from mac_ros.graph.poses import Trajectory

_CHUNK_ROWS = 4096


def write_g2o(
    path: str | Path,
    edges: Edges,
    vertices: Trajectory | None = None,
    other_records: Sequence[str] = (),
) -> None:
    """Write a graph atomically; through gzip for a name in .gz, to standard output for "-".

    Keys are written in decimal, since neither g2o nor GTSAM reads symbols.
    """
    edges = in_one_dimension(edges, NoiseSettings())
    if vertices is None:
        vertices = Trajectory(np.zeros(0, np.uint64), np.zeros((0, 7)))
    planar = is_planar(edges).all() if len(edges) else not vertices.poses[:, 2:5].any()
    if planar:
        group, information = "SE2", planar_information(edges)
        placed, measured = _exact_planar(vertices.poses), _exact_planar(edges["pose"])
    else:
        group, information = "SE3:QUAT", edges["information"]
        placed, measured = vertices.poses, edges["pose"]
    row, column = np.triu_indices(information.shape[1])
    ends = np.column_stack([edges["source"], edges["target"]])
    declarations = ("PARAMS", "VERTEX", "FIX")  # g2o wants these before the edges that use them
    lines = chain(
        _lines(f"VERTEX_{group}", vertices.keys[:, None], placed),
        (f"{line}\n" for kind in declarations for line in other_records if line.startswith(kind)),
        _lines(f"EDGE_{group}", ends, np.hstack([measured, information[:, row, column]])),
        (f"{line}\n" for line in other_records if not line.startswith(declarations)),
    )
    write_text(path, lines)


def _lines(tag: str, keys: KeyArray, numbers: FloatArray) -> Iterator[str]:
    """repr gives the shortest text that reads back as the same float."""
    for start in range(0, len(keys), _CHUNK_ROWS):
        chunk = slice(start, start + _CHUNK_ROWS)
        rows = zip(keys[chunk].tolist(), numbers[chunk].tolist(), strict=True)
        yield "".join(f"{tag} {' '.join(map(repr, ends + values))}\n" for ends, values in rows)


def _exact_planar(pose: FloatArray) -> FloatArray:
    """(x, y, yaw) with the very angle that the quaternion was made from, where there is one.

    The arc tangent alone is often one bit off, which would turn 0.1 into 0.09999999999999999.
    """
    planar = poses.to_planar(pose)
    near = 2 * np.array([math.atan2(z, w) for z, w in pose[:, 5:].tolist()])  # NumPy's is coarser
    short = np.array([float(f"{angle:.15g}") for angle in near.tolist()])
    for yaw in (np.nextafter(near, -np.inf), np.nextafter(near, np.inf), near, short):
        exact = (np.sin(yaw / 2) == pose[:, 5]) & (np.cos(yaw / 2) == pose[:, 6])
        planar[exact, 2] = yaw[exact]
    return planar
