"""Read trajectories from TUM, KITTI, g2o and TORO files, and write TUM."""

import re
from dataclasses import dataclass
from decimal import Context, Decimal
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.errors import InputError
from mac_ros.formats.atomic import write_text
from mac_ros.formats.graph_files import parse_graph, poses_of
from mac_ros.formats.matrices import FileSettings
from mac_ros.formats.records import LAYOUTS, Table
from mac_ros.formats.text import damaged, name_of, parse_numbers, read_lines
from mac_ros.graph import poses
from mac_ros.graph.edges import Edges, index_poses
from mac_ros.graph.poses import Trajectory
from mac_ros.graph.spanning import chain_poses

_NANOSECONDS = 10**9
_EXACT = Context(prec=40)  # a float would drop the nanoseconds of a time
_FORMATS = {8: "tum", 12: "kitti"}  # by the number of columns
_TUM_HEADER = re.compile(r"\W*(time\w*|stamp|t)\W+t?x\W+t?y\W+t?z\W+qx\W+qy\W+qz\W+qw\W*", re.I)


@dataclass(frozen=True)
class TrajectoryFile:
    """`poses` (n, 7), with whatever names them. KITTI has neither keys nor stamps."""

    format: str  # tum, kitti or g2o
    poses: FloatArray
    keys: KeyArray | None = None  # ascending; a TUM file has them if all its times are whole
    stamps: IndexArray | None = None  # ascending nanoseconds


def read_trajectory(path: str | Path) -> TrajectoryFile:
    """Detect the format. A graph gives its vertices or, with none, its edges chained."""
    lines = read_lines(path)
    rows = {number: row for number, line in enumerate(lines, 1) if (row := _split(line))}
    if any(row[0].upper() in LAYOUTS for row in rows.values()):
        graph = parse_graph(path, lines, FileSettings())
        trajectory = graph.vertices or _chained(graph.edges)
        return TrajectoryFile("g2o", trajectory.poses, trajectory.keys)
    if rows and _TUM_HEADER.fullmatch(lines[min(rows) - 1]):
        del rows[min(rows)]
    if not rows:
        raise InputError(f"{name_of(path)} holds no poses")
    width = len(rows[min(rows)])
    for number, row in rows.items():
        if len(row) != width or width not in _FORMATS:
            wanted = width if width in _FORMATS else "8 (TUM) or 12 (KITTI)"
            raise damaged(path, number, f"a pose takes {wanted} values, but this has {len(row)}")
    numbers = np.array([parse_numbers(path, number, row) for number, row in rows.items()])
    no_keys, at = np.zeros((len(rows), 0), np.uint64), np.array(list(rows))
    if _FORMATS[width] == "kitti":
        return _kitti(Table(path, "KITTI", at, no_keys, numbers, numbers[:, :0]))
    times = [_EXACT.create_decimal(row[0].replace(",", ".")) for row in rows.values()]
    return _tum(Table(path, "TUM", at, no_keys, numbers[:, 1:], numbers[:, :0]), times)


def write_tum(
    path: str | Path, trajectory: Trajectory, stamps_ns: IndexArray | None = None
) -> None:
    """Without stamps, the time of a pose is its key, or its row if a float cannot hold the keys."""
    if stamps_ns is not None:
        times = [f"{Decimal(stamp).scaleb(-9):.9f}" for stamp in np.asarray(stamps_ns).tolist()]
    else:
        keys = trajectory.keys.tolist()
        times = list(map(str, keys if max(keys, default=0) <= 2**53 else range(len(keys))))
    rows = zip(times, trajectory.poses.tolist(), strict=True)
    write_text(path, (f"{time} {' '.join(map(repr, pose))}\n" for time, pose in rows))


def _split(line: str) -> list[str]:
    """Blanks or semicolons part the fields; commas do only where they cannot be decimal ones."""
    fields = line.replace(";", " ").replace('"', "").split()
    if len(fields) == 1 or all(field.endswith(",") for field in fields[:-1]):
        return " ".join(fields).replace(",", " ").split()
    return fields


def _tum(table: Table, times: list[Decimal]) -> TrajectoryFile:
    order = sorted(range(len(times)), key=times.__getitem__)
    keys = stamps = None
    if all(0 <= time < 2**64 and time == int(time) for time in times):
        keys = np.array([int(times[k]) for k in order], np.uint64)
    beyond = np.array([abs(time) >= 2**63 // _NANOSECONDS for time in times])
    if not beyond.any():
        stamps = np.array([round(times[k] * _NANOSECONDS) for k in order], np.int64)
    elif keys is None:
        table.refuse(beyond, "the time is too large to be in seconds")
    return TrajectoryFile("tum", poses_of(table)[order], keys, stamps)


def _kitti(table: Table) -> TrajectoryFile:
    matrix = table.pose.reshape(-1, 3, 4)
    rotation = np.clip(matrix[:, :, :3], -2, 2)
    skew = np.abs(rotation @ rotation.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    table.refuse((skew > 0.05) | (np.linalg.det(rotation) < 0), "the matrix holds no rotation")
    quaternion = Rotation.from_matrix(rotation).as_quat()
    return TrajectoryFile("kitti", np.hstack([matrix[:, :, 3], quaternion]))


def _chained(edges: Edges) -> Trajectory:
    keys, i, j = index_poses(edges)
    start, known = np.tile(poses.IDENTITY, (len(keys), 1)), np.zeros(len(keys), bool)
    return Trajectory(keys, chain_poses(start, known, i, j, edges["pose"]))
