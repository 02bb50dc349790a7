"""Read a pose graph from a g2o or TORO file."""

from collections import Counter
from pathlib import Path

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.errors import InputError
from mac_ros.formats.matrices import FileSettings, read_information
from mac_ros.formats.recording import Recording
from mac_ros.formats.records import LAYOUTS, Table, parse_records
from mac_ros.formats.text import damaged, name_of
from mac_ros.graph import poses
from mac_ros.graph.edges import EDGE, Edges, is_planar, make_edges, no_edges, skips_poses
from mac_ros.graph.factors import check_factors
from mac_ros.graph.keys import format_key
from mac_ros.graph.noise import covariance_of, in_one_dimension
from mac_ros.graph.poses import Trajectory

_FARTHEST = 1e9  # metres, as for a live factor
_CHUNK_ROWS = 2048  # keeps temporaries in the cache, so that time stays linear in the file


def parse_graph(path: str | Path, lines: list[str], settings: FileSettings) -> Recording:
    """The graph in the `lines` of a file. Edges keep their direction and their matrices."""
    tables, others = parse_records(path, lines)
    edge_tables = [table for table in tables if LAYOUTS[table.tag].matrix]
    vertex_tables = [table for table in tables if not LAYOUTS[table.tag].matrix]
    has_toro = any(LAYOUTS[table.tag].toro for table in edge_tables)
    if not has_toro and {settings.toro_order, settings.toro_matrix} != {"auto"}:
        raise InputError(f"{name_of(path)} has no TORO edges: leave out --toro-order/--toro-matrix")

    warnings: list[str] = []
    edges = _edges(edge_tables, settings, warnings) if edge_tables else no_edges()
    if is_planar(edges).any() and not is_planar(edges).all():
        warnings.append("2D and 3D edges are mixed; see --dimension and the default sigmas")
    edges = _in_dimension(path, edges, settings)
    if repeats := _tell_repeats_apart(edges):
        warnings.append(f"{repeats:,} edges repeat another exactly, and are kept as parallel edges")
    if tags := Counter(line.split(" ", 1)[0] for line in others if not line.startswith("FIX ")):
        listed = ", ".join(f"{count:,} {tag[:40]}" for tag, count in tags.most_common(8))
        warnings.append(
            f"{tags.total():,} other records take no part, and are carried through to g2o "
            f"output: {listed}{', …' * (len(tags) > 8)}"
        )
    vertices = _vertices(vertex_tables) if vertex_tables else None
    return Recording(edges, vertices, [f"{name_of(path)}: {text}" for text in warnings], others)


def poses_of(table: Table) -> FloatArray:
    """The table's poses as (n, 7) rows with unit quaternions."""
    numbers = table.pose
    table.refuse(np.abs(numbers).max(axis=1) > _FARTHEST, f"a pose value is above {_FARTHEST:g}")
    if numbers.shape[1] == 3:
        return poses.from_planar(numbers)
    if numbers.shape[1] == 6:  # R = Rz(yaw) Ry(pitch) Rx(roll)
        roll, pitch, yaw = poses.quaternion_of(numbers.T[3:, :, None] * np.eye(3)[:, None])
        quaternion = poses.quaternion_product(yaw, poses.quaternion_product(pitch, roll))
        return np.hstack([numbers[:, :3], quaternion])
    norm = np.linalg.norm(numbers[:, 3:], axis=1, keepdims=True)
    table.refuse(norm[:, 0] < 1e-6, "the quaternion is zero")
    norm[np.abs(norm - 1) < 1e-14] = 1  # so that our own output reads back bit for bit
    return np.hstack([numbers[:, :3], numbers[:, 3:] / norm])


def _edges(tables: list[Table], settings: FileSettings, warnings: list[str]) -> Edges:
    lines = np.sort(np.concatenate([table.lines for table in tables]))
    positions = [np.searchsorted(lines, table.lines) for table in tables]
    edges, closure = np.zeros(len(lines), EDGE), np.zeros(len(lines), bool)
    closure[np.concatenate(positions)] = skips_poses(*np.concatenate([t.keys for t in tables]).T)
    for table, position in zip(tables, positions, strict=True):
        source, target = table.keys.T
        table.refuse(source == target, "the edge joins a pose to itself")
        pose, information = poses_of(table), read_information(table, settings, warnings)
        columns = source, target, pose, information, closure[position]
        for start in range(0, len(position), _CHUNK_ROWS):
            chunk = slice(start, start + _CHUNK_ROWS)
            edges[position[chunk]] = make_edges(*(column[chunk] for column in columns))
    return edges


def _in_dimension(path: str | Path, edges: Edges, settings: FileSettings) -> Edges:
    """The tags decide under `auto`; otherwise convert as a node would."""
    if settings.dimension == "auto":
        return in_one_dimension(edges, settings)
    wrong = is_planar(edges) != (settings.dimension == "2d")
    old = edges[wrong]
    new, refusals = check_factors(
        old["source"], old["target"], old["pose"], covariance_of(old), old["closure"], 0, settings
    )
    if refusals:
        raise InputError(f"{name_of(path)}: in {settings.dimension}, {refusals[0]}")
    edges[wrong] = new
    return edges


def _tell_repeats_apart(edges: Edges) -> int:
    """Give exact repeats ids of their own, in place, and count them."""
    order = np.argsort(edges["id"])
    ids = edges["id"][order]
    earlier_copies = np.arange(len(ids)) - np.searchsorted(ids, ids)
    edges["id"][order] = ids + earlier_copies.astype(np.uint64)
    return int(np.count_nonzero(earlier_copies))


def _vertices(tables: list[Table]) -> Trajectory:
    keys = np.concatenate([table.keys[:, 0] for table in tables])
    lines = np.concatenate([table.lines for table in tables])
    stated = np.concatenate([poses_of(table) for table in tables])
    unique, first, position = np.unique(keys, return_index=True, return_inverse=True)
    for k in np.flatnonzero((stated != stated[first[position]]).any(axis=1))[:1]:
        cause = f"vertex {format_key(keys[k])} has another pose on line {lines[first[position[k]]]}"
        raise damaged(tables[0].path, lines[k], cause)
    return Trajectory(unique, stated[first])
