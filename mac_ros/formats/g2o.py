"""Write g2o files with full precision and whole 64-bit keys."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from mac_ros.arrays import FloatArray, KeyArray
from mac_ros.formats.atomic import write_text
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.covariances import NoiseSettings, in_one_dimension, planar_information
from mac_ros.graph.edges import Edges, is_planar

_CHUNK_ROWS = 4096


def write_g2o(
    path: str | Path,
    edges: Edges,
    vertices: Trajectory | None = None,
    other_records: Sequence[str] = (),
    own_records: Mapping[int, Sequence[str]] | None = None,
) -> None:
    """Write a graph atomically; through gzip for a name in .gz, to standard output for "-".

    Keys are written in decimal, since neither g2o nor GTSAM reads symbols. An edge whose id is in
    `own_records` is written as those lines: its own last, after any that it depends on.
    """
    edges = in_one_dimension(edges, NoiseSettings())
    if vertices is None:
        vertices = Trajectory(np.zeros(0, np.uint64), np.zeros((0, 7)))
    planar = is_planar(edges).all() if len(edges) else not vertices.poses[:, 2:5].any()
    placed = _exact_planar(vertices.poses) if planar else vertices.poses
    declarations = ("PARAMS", "VERTEX", "FIX")  # g2o wants these before the edges that use them
    lines = chain(
        _lines(f"VERTEX_{_group(planar)}", vertices.keys[:, None], placed),
        (f"{line}\n" for kind in declarations for line in other_records if line.startswith(kind)),
        _edge_text(edges, bool(planar), own_records or {}, set(other_records)),
        (f"{line}\n" for line in other_records if not line.startswith(declarations)),
    )
    write_text(path, lines)


def edge_lines(
    keys: KeyArray, pose: FloatArray, information: FloatArray, planar: bool
) -> Iterator[str]:
    """Text for edges with `keys` (n, 2), or (n, 3) where the last is that of a switch.

    `information` is (n, 3, 3) if planar, or else (n, 6, 6).
    """
    tag = f"EDGE_{_group(planar)}"
    if keys.shape[1] == 3:
        tag = tag.removesuffix(":QUAT") + "_SWITCHABLE"
    row, column = np.triu_indices(information.shape[1])
    measured = _exact_planar(pose) if planar else pose
    return _lines(tag, keys, np.hstack([measured, information[:, row, column]]))


def _edge_text(
    edges: Edges, planar: bool, own_records: Mapping[int, Sequence[str]], written: set[str]
) -> Iterator[str]:
    ends = np.column_stack([edges["source"], edges["target"]])
    information = planar_information(edges) if planar else edges["information"]
    text = edge_lines(ends, edges["pose"], information, planar)
    if not own_records:
        yield from text
        return
    lines = chain.from_iterable(map(str.splitlines, text))
    for edge_id, line in zip(edges["id"].tolist(), lines, strict=True):
        *needed, own = own_records.get(edge_id, [line])
        yield "".join(f"{record}\n" for record in needed if record not in written) + f"{own}\n"
        written.update(needed)  # closures may share a switch


def _group(planar: object) -> str:
    return "SE2" if planar else "SE3:QUAT"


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
