"""The edge table: one NumPy record a factor, handled a column at a time."""

import struct
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.geometry.groups import PLANE

EDGE = np.dtype(
    [
        ("id", "<u8"),  # fingerprint of the factor: a repeated factor has the same id
        ("source", "<u8"),
        ("target", "<u8"),
        ("pose", "<f8", (7,)),  # source⁻¹ · target
        # Translation first, in the target's frame. A planar edge is zero outside PLANE.
        ("information", "<f8", (6, 6)),
        ("weight", "<f8"),  # κ, the rotational precision
        ("stamp", "<i8"),  # nanoseconds, of the later pose; 0 where unknown
        ("closure", "?"),
    ],
    align=True,
)
_BYTES = np.dtype((np.void, EDGE.itemsize))
Edges: TypeAlias = NDArray[np.void]

# Odd multipliers that mix the words of a factor into its id. Ids are stored: never change these.
_MIXERS = np.array([pow(0x9E3779B97F4A7C15, n + 1, 1 << 64) for n in range(16)], dtype=np.uint64)
_SHIFT = np.uint64(29)


def no_edges() -> Edges:
    return np.zeros(0, EDGE)


def concatenated(tables: list[Edges]) -> Edges:
    """A new table. As bytes this is ten times quicker than NumPy is with records."""
    records = [np.ascontiguousarray(table).view(_BYTES) for table in tables]
    return np.concatenate(records).view(EDGE) if records else no_edges()


def make_edges(
    source: ArrayLike,
    target: ArrayLike,
    pose: FloatArray,
    information: FloatArray,
    closure: ArrayLike,
    stamp: ArrayLike = 0,
) -> Edges:
    """A table from sound columns: `pose` (n, 7), `information` (n, 6, 6) or planar (n, 3, 3).

    Unchecked input goes through mac_ros.graph.checks instead.
    """
    edges = np.zeros(len(pose), EDGE)
    edges["source"], edges["target"] = np.asarray(source, np.uint64), np.asarray(target, np.uint64)
    edges["pose"], edges["closure"], edges["stamp"] = pose, closure, stamp
    if information.shape[-1] == 3:
        edges["information"][:, PLANE[:, None], PLANE] = information
    else:
        edges["information"] = information
    edges["weight"] = _rotational_precision(edges)
    edges["id"] = fingerprint(edges)
    return edges


def make_edge(
    source: int,
    target: int,
    pose: list[float],
    information: FloatArray,
    weight: float,
    closure: bool,
) -> Edges:
    """make_edges for one row whose weight is known, in a fraction of the time."""
    sign = -1.0 if pose[6] < 0 else 1.0
    numbers = [value * 2.0**26 for value in pose[:3]] + [q * sign * 2.0**26 for q in pose[3:]]
    numbers += [value * 2.0**16 for value in np.log1p(information.diagonal()).tolist()]
    words = struct.pack("=3Q13d", source, target, closure, *map(round, numbers))
    id_ = sum(_mixed(np.frombuffer(words, np.uint64)).tolist()) % (1 << 64)
    edges = np.zeros(1, EDGE)
    edges[0] = id_, source, target, pose, information, weight, 0, closure
    return edges


def is_planar(edges: Edges) -> BoolArray:
    return edges["information"][:, 2, 2] == 0


def editions(edges: Edges) -> KeyArray:
    """Like the ids, but different for odometry that has been loosened, which keeps its id."""
    return edges["id"] ^ edges["weight"].view(np.uint64)


def index_poses(edges: Edges) -> tuple[KeyArray, IndexArray, IndexArray]:
    """The sorted keys of all poses, and each edge's source and target as positions in them."""
    keys, position = np.unique(
        np.concatenate([edges["source"], edges["target"]]), return_inverse=True
    )
    return keys, position[: len(edges)], position[len(edges) :]


def selection_input(edges: Edges, pinned: BoolArray | bool = False) -> tuple[tuple, tuple]:
    """The first two arguments of select_edges, each as (i, j, weight).

    Odometry and the `pinned` closures are fixed, and the other closures are candidates.
    """
    is_fixed = ~edges["closure"] | pinned
    fixed, candidates = (
        tuple(edges[column][rows] for column in ("source", "target", "weight"))
        for rows in (is_fixed, ~is_fixed)
    )
    return fixed, candidates


def arrival_order(edges: Edges) -> IndexArray:
    """The order of a live run: an edge arrives with its later pose, odometry first.

    It does not depend on the order of the table or on the direction of an edge.
    """
    source, target = edges["source"], edges["target"]
    earlier, later = np.minimum(source, target), np.maximum(source, target)
    return np.lexsort((edges["id"], earlier, edges["closure"], later))


def _rotational_precision(edges: Edges) -> FloatArray:
    """κ = I_θθ in 2D and 3 / (2 tr(I_rot⁻¹)) in 3D, as in SE-Sync."""
    weight = edges["information"][:, 5, 5].copy()
    spatial = ~is_planar(edges)
    covariance = np.linalg.inv(edges["information"][:, 3:, 3:][spatial])
    weight[spatial] = 1.5 / np.trace(covariance, axis1=1, axis2=2)
    return weight


def fingerprint(edges: Edges) -> KeyArray:
    """Hash keys, kind and numbers, rounded so that a trip through a message changes nothing."""
    pose = edges["pose"].copy()
    pose[:, 3:] *= np.where(pose[:, 6:] < 0, -1.0, 1.0)  # q and −q are one rotation
    precision = np.log1p(np.einsum("nii->ni", edges["information"]))
    numbers = np.rint(np.column_stack([pose * 2.0**26, precision * 2.0**16])) + 0.0  # no −0
    words = np.empty((len(edges), 16), np.uint64)
    words[:, 0], words[:, 1], words[:, 2] = edges["source"], edges["target"], edges["closure"]
    words[:, 3:] = numbers.view(np.uint64)
    return _mixed(words).sum(axis=1, dtype=np.uint64)


def _mixed(words: KeyArray) -> KeyArray:
    for _ in range(3):
        words = (words ^ (words >> _SHIFT)) * _MIXERS + _MIXERS
    return words
