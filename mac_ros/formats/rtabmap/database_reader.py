"""The pose graph of a database. Only its small tables are read: no image, scan or feature."""

import re
import sqlite3
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from mac_ros.arrays import FloatArray
from mac_ros.formats.priors import Prior, absolute_edges
from mac_ros.formats.recording import (
    Database,
    Recording,
    refusal_warnings,
    sole_ties_warning,
    untied_vertices,
)
from mac_ros.formats.rtabmap.database import (
    POSE_PRIOR,
    Link,
    columns_of,
    opened,
    read_links,
    read_priors_of,
)
from mac_ros.geometry.poses import Trajectory, up_in
from mac_ros.graph.absolute import tilt_edges
from mac_ros.graph.checks import Refusal, check_factors
from mac_ros.graph.classification import sole_ties
from mac_ros.graph.covariances import NoiseSettings, in_one_dimension
from mac_ros.graph.edges import Edges, concatenated, index_poses, is_planar, no_edges
from mac_ros.sources.rtabmap import (
    GRAVITY_LINK,
    IS_CLOSURE,
    USER_CLOSURE,
    covariances_of,
    flattened,
    is_flat,
    measures,
    measures_axes,
)

_SKEW = 1e-2  # far above the drift of single precision, far below what a stray matrix has
_LATEST = 9e9  # seconds; beyond it nanoseconds overflow


def read_database(path: Path, settings: NoiseSettings) -> Recording:
    """One edge for each link, under the ids of its nodes. A user's closures are pinned."""
    origin = Database.at(path)
    with opened(path) as database:
        rows, nodes, others = read_links(path, database)
        vertices, stamps = _nodes(database, set(nodes))
        planar, priors = _forces_three_dof(database), read_priors_of(database, POSE_PRIOR)
        gravity = read_priors_of(database, GRAVITY_LINK)
    links: dict[tuple[int, int, bool], Link] = {}
    for link in sorted(rows, key=lambda link: (link.identity, link.source)):
        links.setdefault(link.identity, link)  # RTAB-Map too takes the older node's row
    used = [link for link in links.values() if measures(np.frombuffer(link.information, "<f8"))]
    others += len(links) - len(used)
    edges, refusals = _edges(used, stamps, planar, settings) if used else (no_edges(), [])

    keys = set(index_poses(edges)[0].tolist())
    priors = [link for link in priors if link.source in keys]
    absolute, unsound = absolute_edges(_priors(priors, bool(is_planar(edges).all())), edges)
    others -= len(priors)
    if not is_planar(edges).all():
        tilts = _tilts([link for link in gravity if link.source in keys], settings)
        absolute, others = concatenated([absolute, tilts]), others - len(tilts)

    warnings = refusal_warnings(refusals + unsound)
    if others:
        warnings.append(
            f"{others:,} links take no part, and stay in a pruned copy: landmarks, gravity "
            "in 2D, and those without a measurement or on a discarded node"
        )
    ties = sole_ties(edges["source"], edges["target"], edges["closure"])
    edges["closure"][ties] = False
    warnings += sole_ties_warning(edges["source"][ties], edges["target"][ties])
    warnings += untied_vertices(vertices, edges) if len(edges) else []
    added = {link.identity for link in rows if link.type == USER_CLOSURE}
    return Recording(
        in_one_dimension(edges, settings),
        vertices,
        [f"{path}: {text}" for text in warnings],
        pinned=edges["id"][[identity in added for identity in identities_of(edges)]],
        stamps=stamps,
        database=origin,
        absolute=absolute,
    )


def identities_of(edges: Edges) -> list[tuple[int, int, bool]]:
    """For each edge, the Link.identity of its rows."""
    columns = (edges[name].tolist() for name in ("source", "target", "closure"))
    return [(min(a, b), max(a, b), closure) for a, b, closure in zip(*columns, strict=True)]


def _edges(
    links: list[Link], stamps: dict[int, int], planar: bool | None, settings: NoiseSettings
) -> tuple[Edges, list[Refusal]]:
    _, source, target, kind, transform, information = zip(*links, strict=True)
    pose = _poses(list(transform))
    if settings.dimension == "auto" and (is_flat(pose) if planar is None else planar):
        settings = replace(settings, dimension="2d")
    noise = np.frombuffer(b"".join(information), "<f8").reshape(-1, 36)
    noise = flattened(noise) if settings.dimension == "2d" else noise
    closure = [IS_CLOSURE[each] for each in kind]
    stamp = [stamps.get(max(ends), 0) for ends in zip(source, target, strict=True)]
    with np.errstate(all="ignore"):  # what is not finite gets refused
        covariance = covariances_of(noise)
        return check_factors(source, target, pose, covariance, closure, stamp, settings)


def _priors(links: list[Link], planar: bool) -> Iterator[Prior]:
    """As in RTAB-Map's solvers, one that leaves out any rotation is a position, such as GPS."""
    for link, pose in zip(links, _poses([link.transform for link in links]), strict=True):
        information = np.frombuffer(link.information, "<f8").reshape(6, 6)
        measured = measures_axes(information.diagonal())
        if not measured[5 if planar else 3 :].all():
            measured[3:] = False
        yield Prior(link.source, pose, np.where(np.outer(measured, measured), information, 0))


def _tilts(links: list[Link], settings: NoiseSettings) -> Edges:
    """One for each node."""
    attitudes = {link.source: link.transform for link in links}
    keys, up = np.array(list(attitudes), np.uint64), up_in(_poses(list(attitudes.values())))
    rigid = np.isfinite(up).all(axis=1)
    variances = np.full(len(keys), settings.default_sigma_gravity**2)
    return tilt_edges(keys[rigid], up[rigid], variances[rigid])


def _nodes(database: sqlite3.Connection, nodes: set[int]) -> tuple[Trajectory, dict[int, int]]:
    """Where odometry puts the nodes, each session in its own frame, and their nanoseconds."""
    dated = "stamp" if "stamp" in columns_of(database, "Node") else "NULL"  # from version 0.8.5
    placed, stamps = {}, {}
    for node, pose, stamp in database.execute(f"SELECT id, pose, {dated} FROM Node ORDER BY id"):
        if node in nodes and isinstance(pose, bytes) and len(pose) == 48:
            placed[node] = pose
        if node in nodes and isinstance(stamp, int | float) and 0 < stamp < _LATEST:
            stamps[node] = round(stamp * 1e6) * 1000  # a double holds no finer date
    keys, poses = np.array(list(placed), np.uint64), _poses(list(placed.values()))
    known = np.isfinite(poses).all(axis=1)
    return Trajectory(keys[known], poses[known]), stamps


def _poses(transforms: list[bytes]) -> FloatArray:
    """(n, 7), and NaN for what is no rigid motion."""
    pose = np.full((len(transforms), 7), np.nan)
    with np.errstate(all="ignore"):
        matrix = np.frombuffer(b"".join(transforms), "<f4").reshape(-1, 3, 4).astype(float)
        rotation = matrix[:, :, :3]
        rigid = (np.abs(rotation @ rotation.swapaxes(1, 2) - np.eye(3)) < _SKEW).all(axis=(1, 2))
    rigid[rigid] = np.linalg.det(rotation[rigid]) > 0
    if rigid.any():
        quaternion = Rotation.from_matrix(rotation[rigid]).as_quat()
        pose[rigid] = np.hstack([matrix[rigid, :, 3], quaternion])
    return pose


def _forces_three_dof(database: sqlite3.Connection) -> bool | None:
    """What the last session's parameters say, if anything. Older versions use other names."""
    for table in ("Info", "Statistics"):
        if "parameters" in columns_of(database, table):
            query = f"SELECT CAST(parameters AS TEXT) FROM {table} ORDER BY rowid DESC"
            for (text,) in database.execute(query):
                if said := re.findall(r"(?:Reg/Force3DoF|Slam2[dD]):(\w+)", text or ""):
                    return any(value.lower() not in ("false", "0") for value in said)
    return None
