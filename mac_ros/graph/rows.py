"""Check the rows of an edge table that was made elsewhere: by a caller, or by an earlier run."""

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray
from mac_ros.graph.checks import FARTHEST, Refusal, name_factor
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import EARTH

_LEAST, _MOST = 1e-100, 1e100  # for a weight or a precision, so that products stay finite
_LEAST_PIVOT = 1e-14  # as a share of its diagonal entry; less is a zero with rounding error
_OFF_PLANE_DIAGONAL = slice(14, 29, 7)  # of a flattened 6 × 6 matrix


def check_rows(edges: Edges) -> tuple[Edges, BoolArray, list[Refusal]]:
    """The sound rows with unit quaternions, which rows those are, and a refusal for each other.

    This runs in every cycle, so a sound table takes few steps and is not copied.
    """
    pose, information, weight = edges["pose"], edges["information"], edges["weight"]
    earth = np.uint64(EARTH)
    absolute = edges["source"] == earth
    with np.errstate(all="ignore"):
        squared_norm = np.einsum("ni,ni->n", pose[:, 3:], pose[:, 3:])
        if absolute.any():  # a position has no rotation to check
            position = absolute & (weight == 0)
            information = information.copy()
            diagonal = np.einsum("nii->ni", information)
            unmeasured = diagonal[position, 2:] == 0
            diagonal[position, 2:] = np.where(unmeasured, 1.0, diagonal[position, 2:])
            squared_norm[position] = 1
            weight = np.where(position, 1.0, weight)
            diagonal[absolute & ~position & ~diagonal[:, :5].any(axis=1), :5] = 1  # a tilt
        tests = {
            "it joins a pose to itself": edges["source"] != edges["target"],
            "its key is the earth's": (edges["target"] != earth) & (edges["closure"] | ~absolute),
            f"its pose holds NaN or a value above {FARTHEST:g}": np.abs(pose) <= FARTHEST,
            "its quaternion is zero": squared_norm >= 1e-12,
            "its information holds NaN or infinity": np.abs(information) < _MOST,
            "its information is not symmetric": _is_symmetric(information),
            "its information is not positive definite": _has_pivot(information),
            "its weight is not positive and finite": (weight > _LEAST) & (weight < _MOST),
        }
    sound = np.ones(len(edges), bool)
    refusals = []
    for cause, passed in tests.items():
        if np.count_nonzero(passed) < passed.size:
            bad = sound & ~passed.reshape(len(edges), -1).all(axis=1)
            ends = edges[["source", "target"]][bad].tolist()
            refusals += [Refusal(name_factor(source, target), cause) for source, target in ends]
            sound &= ~bad
    scaled = np.abs(squared_norm - 1) > 1e-9
    if refusals or np.count_nonzero(scaled):
        edges, scaled, squared_norm = edges[sound], scaled[sound], squared_norm[sound]
        edges["pose"][scaled, 3:] /= np.sqrt(squared_norm[scaled, None])
    return edges, sound, refusals


def _is_symmetric(information: FloatArray) -> BoolArray:
    """For each entry, within the tolerance that a covariance gets."""
    transposed = information.transpose(0, 2, 1)
    equal = information == transposed
    if np.count_nonzero(equal) == equal.size:
        return equal
    root = np.sqrt(np.abs(information.diagonal(axis1=1, axis2=2)))
    return np.abs(information - transposed) <= 1e-3 * root[:, :, None] * root[:, None]


def _has_pivot(information: FloatArray) -> BoolArray:
    """(n, 6): whether each Cholesky pivot is clearly positive.

    A planar edge gets a tiny diagonal off the plane, which fails only if an entry couples to it.
    """
    entries = information.copy().reshape(-1, 36)
    entries[entries[:, 14] == 0, _OFF_PLANE_DIAGONAL] = 10 * _LEAST
    pivots = _cholesky_diagonal(entries.reshape(-1, 6, 6)) ** 2
    return pivots > _LEAST_PIVOT * entries[:, ::7] + _LEAST


def _cholesky_diagonal(matrices: FloatArray) -> FloatArray:
    """NaN where there is no factor. NumPy does not say which matrix failed, so bisect."""
    try:
        return np.linalg.cholesky(matrices).diagonal(axis1=1, axis2=2)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full((1, 6), np.nan)
        return np.concatenate([_cholesky_diagonal(half) for half in np.array_split(matrices, 2)])
