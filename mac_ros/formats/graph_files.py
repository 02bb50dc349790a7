"""Read a pose graph from a g2o or TORO file."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.errors import InputError
from mac_ros.formats.g2o import edge_lines
from mac_ros.formats.matrices import FileSettings, read_information
from mac_ros.formats.priors import read_priors
from mac_ros.formats.recording import Recording, sole_ties_warning, untied_vertices
from mac_ros.formats.records import LAYOUTS, Table, parse_records
from mac_ros.formats.text import damaged, name_of
from mac_ros.geometry import poses
from mac_ros.geometry.groups import PLANE
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.checks import check_factors
from mac_ros.graph.classification import find_closures, sole_ties
from mac_ros.graph.covariances import covariance_of, in_one_dimension, planar_information
from mac_ros.graph.edges import EDGE, Edges, is_planar, make_edges, no_edges
from mac_ros.graph.keys import format_key

_FARTHEST = 1e9  # metres, as for a live factor
_CHUNK_ROWS = 2048  # keeps temporaries in the cache, so that time stays linear in the file
_SWITCH_TAGS = ("VERTEX_SWITCH", "EDGE_SWITCH_PRIOR")


class _Measured(NamedTuple):
    """A table of edges with its poses, and its information as used and as stated."""

    table: Table
    pose: FloatArray
    used: FloatArray
    stated: FloatArray

    def take(self, rows: BoolArray) -> "_Measured":
        return _Measured(self.table.take(rows), self.pose[rows], self.used[rows], self.stated[rows])


def parse_graph(path: str | Path, lines: list[str], settings: FileSettings) -> Recording:
    """The graph in the `lines` of a file. Edges keep their direction and their matrices."""
    tables, others = parse_records(path, lines)
    edge_tables = [table for table in tables if LAYOUTS[table.tag].matrix]
    vertex_tables = [table for table in tables if not LAYOUTS[table.tag].matrix]
    has_toro = any(LAYOUTS[table.tag].toro for table in edge_tables)
    if edge_tables and not has_toro and {settings.toro_order, settings.toro_matrix} != {"auto"}:
        raise InputError(f"{name_of(path)} has no TORO edges: leave out --toro-order/--toro-matrix")

    warnings: list[str] = []
    measured = [
        _Measured(table, poses_of(table), *read_information(table, settings, warnings))
        for table in edge_tables
    ]
    measured, looped = _without_loops(measured, warnings)
    positions = _positions([each.table for each in measured])
    edges = _edges(measured, positions, warnings) if measured else no_edges()
    if is_planar(edges).any() and not is_planar(edges).all():
        warnings.append("2D and 3D edges are mixed; see --dimension and the default sigmas")
    edges = _in_dimension(path, edges, settings)
    repeats = _tell_repeats_apart(edges)
    own_records = _own_records(edges, measured, positions, others)
    planar = bool(is_planar(edges).all())
    loops = [line for each in looped for line in _loop_lines(each, planar, settings)]
    others = _without_switches(others, own_records, loops)
    if repeats.any():  # only now, so that a repeat takes its own switch with it
        warnings.append(f"{repeats.sum():,} edges repeat an earlier one, and are left out")
        for repeat in edges["id"][repeats].tolist():
            own_records.pop(repeat, None)
        edges = edges[~repeats]
    absolute, read, unusable = read_priors(others, edges)
    warnings += unusable
    if idle := [line for line in others if not (line.startswith("FIX ") or line in read)]:
        warnings.append(
            f"{len(idle):,} other records take no part, and are carried through to g2o "
            f"output: {count_tags(idle)}"
        )
    vertices = _vertices(vertex_tables) if vertex_tables else None
    if vertices is not None and len(edges):
        warnings += untied_vertices(vertices, edges)
    named = [f"{name_of(path)}: {text}" for text in warnings]
    return Recording(
        edges, vertices, named, others + loops, own_records=own_records, absolute=absolute
    )


def count_tags(records: list[str]) -> str:
    """As in "90 EDGE_SE2_XY, 2 VERTEX_XY"."""
    tags = Counter(line.split(" ", 1)[0] for line in records)
    listed = ", ".join(f"{count:,} {tag[:40]}" for tag, count in tags.most_common(8))
    return listed + ", …" * (len(tags) > 8)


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


def _without_loops(
    measured: list[_Measured], warnings: list[str]
) -> tuple[list[_Measured], list[_Measured]]:
    """The edges between two poses, and those from a pose to itself."""
    between, loops = [], []
    for each in measured:
        table, loop = each.table, each.table.keys[:, 0] == each.table.keys[:, 1]
        if loop.any():
            warnings.append(
                f"{loop.sum():,} {table.tag} edges join a pose to itself (first on line "
                f"{table.lines[loop][0]}): they take no part, and are carried through to g2o output"
            )
            loops.append(each.take(loop))
            each = each.take(~loop)
        if not loop.all():
            between.append(each)
    return between, loops


def _loop_lines(loops: _Measured, planar: bool, settings: FileSettings) -> list[str]:
    """Edges from a pose to itself as g2o lines, in the dimension of the vertices beside them."""
    information, block = loops.stated, (slice(None), PLANE[:, None], PLANE)
    if planar and information.shape[1] == 6:
        information = information[block]
    elif not planar and information.shape[1] == 3:
        information = np.tile(np.diag(1 / settings.default_variances), (len(information), 1, 1))
        information[block] = loops.stated
    return "".join(edge_lines(loops.table.keys, loops.pose, information, planar)).splitlines()


def _positions(tables: list[Table]) -> list[IndexArray]:
    """For each table, where its records stand among those of all."""
    lines = np.sort(np.concatenate([np.zeros(0, int), *(table.lines for table in tables)]))
    return [np.searchsorted(lines, table.lines) for table in tables]


def _edges(measured: list[_Measured], positions: list[IndexArray], warnings: list[str]) -> Edges:
    count = sum(map(len, positions))
    ends, switchable = np.zeros((2, count), np.uint64), np.zeros(count, bool)
    for (table, *_), position in zip(measured, positions, strict=True):
        ends[:, position], switchable[position] = table.keys.T[:2], LAYOUTS[table.tag].switchable
    source, target = ends
    closure = find_closures(source, target, switchable)
    ties = sole_ties(source, target, closure)
    warnings += sole_ties_warning(source[ties], target[ties])
    edges = np.zeros(count, EDGE)
    for (_, pose, used, _), position in zip(measured, positions, strict=True):
        for start in range(0, len(position), _CHUNK_ROWS):
            chunk = slice(start, start + _CHUNK_ROWS)
            rows = position[chunk]
            edges[rows] = make_edges(
                source[rows], target[rows], pose[chunk], used[chunk], closure[rows]
            )
    edges["closure"][ties] = False  # the ids stay: they must not depend on the rest of the graph
    return edges


def _own_records(
    edges: Edges, measured: list[_Measured], positions: list[IndexArray], others: list[str]
) -> dict[int, list[str]]:
    """The lines of each edge that has a switch, with that switch's, or that leaves axes free."""
    switches = defaultdict(list)
    for tag in _SWITCH_TAGS:
        for line in dict.fromkeys(others):
            if line.startswith(f"{tag} "):
                switches[line.split()[1]].append(line)
    records, planar = {}, bool(is_planar(edges).all())
    for (table, _, used, stated), position in zip(measured, positions, strict=True):
        switchable = LAYOUTS[table.tag].switchable
        rows = (used != stated).any(axis=(1, 2)) | switchable
        own = edges[position[rows]]
        information = planar_information(own) if planar else own["information"]
        if information.shape[1] == stated.shape[1]:  # or else it has changed its dimension
            information = stated[rows]
        text = "".join(edge_lines(table.keys[rows], own["pose"], information, planar))
        for edge_id, line in zip(own["id"].tolist(), text.splitlines(), strict=True):
            records[edge_id] = [*(switches[line.split()[3]] if switchable else ()), line]
    return records


def _without_switches(
    others: list[str], own_records: dict[int, list[str]], loops: list[str]
) -> list[str]:
    """A switch goes with its closures, unless a line that is always carried needs it too."""
    needed = {line.split()[3] for line in loops if "_SWITCHABLE " in line}
    needed.update(key for line in others if line.startswith("FIX ") for key in line.split()[1:])
    owned = {line for lines in own_records.values() for line in lines[:-1]}
    return [line for line in others if line not in owned or line.split()[1] in needed]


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


def _tell_repeats_apart(edges: Edges) -> BoolArray:
    """Which edges repeat an earlier one. They get ids of their own, in place."""
    order = np.argsort(edges["id"], kind="stable")
    ids = edges["id"][order]
    earlier_copies = np.arange(len(ids)) - np.searchsorted(ids, ids)
    edges["id"][order] = ids + earlier_copies.astype(np.uint64)
    repeats = np.zeros(len(edges), bool)
    repeats[order] = earlier_copies > 0
    return repeats


def _vertices(tables: list[Table]) -> Trajectory:
    keys = np.concatenate([table.keys[:, 0] for table in tables])
    lines = np.concatenate([table.lines for table in tables])
    stated = np.concatenate([poses_of(table) for table in tables])
    unique, first, position = np.unique(keys, return_index=True, return_inverse=True)
    for k in np.flatnonzero((stated != stated[first[position]]).any(axis=1))[:1]:
        cause = f"vertex {format_key(keys[k])} has another pose on line {lines[first[position[k]]]}"
        raise damaged(tables[0].path, lines[k], cause)
    return Trajectory(unique, stated[first])
