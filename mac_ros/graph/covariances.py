"""Noise conventions: planar against spatial, covariance against information, defaults."""

from dataclasses import dataclass

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray
from mac_ros.geometry import poses
from mac_ros.geometry.groups import OFF_PLANE, PLANE
from mac_ros.graph.edges import Edges, is_planar, make_edges
from mac_ros.graph.keys import EARTH
from mac_ros.parameters import Settings, parameter

HUGE_VARIANCE = 1e3  # from here on a variance means "not measured"
LEAST_VARIANCE = 1e-12  # a micrometre or a microradian: more precision only breaks solves
_NO_VARIANCE = 1e-100  # and below: too small to invert


@dataclass(frozen=True, kw_only=True)
class NoiseSettings(Settings):
    dimension: str = parameter(
        "auto",
        "Read factors as 2d or 3d; auto takes planar motion whose z, roll and pitch variances "
        "are zero or huge for 2d.",
        choices=("auto", "2d", "3d"),
    )
    default_sigma_translation: float = parameter(
        0.1, "Standard deviation in metres for a factor whose covariance is all zeros.", above=0
    )
    default_sigma_rotation: float = parameter(
        0.01, "Standard deviation in radians for a factor whose covariance is all zeros.", above=0
    )
    default_sigma_gravity: float = parameter(
        0.02,
        "Standard deviation in radians for a direction of gravity that states none, and for the "
        "first pose's tilt where GPS fixes are all that could tell it.",
        minimum=1e-6,
        maximum=10,
    )

    @property
    def default_variances(self) -> FloatArray:
        return np.repeat([self.default_sigma_translation, self.default_sigma_rotation], 3) ** 2


def is_positive_definite(matrices: FloatArray) -> BoolArray:
    """Of the symmetric parts of (n, d, d) matrices, at unit diagonal so units do not matter."""
    diagonal = np.einsum("nii->ni", matrices)
    sound = ((diagonal > 1e-100) & (diagonal < 1e100)).all(axis=1)
    sound &= (np.abs(matrices) < 1e100).all(axis=(1, 2))
    scale = diagonal[sound] ** -0.5
    correlation = matrices[sound] * scale[:, :, None] * scale[:, None, :]
    correlation = (correlation + correlation.transpose(0, 2, 1)) / 2
    sound[sound] = np.linalg.eigvalsh(correlation)[:, 0] > 1e-13
    return sound


def bounded(covariances: FloatArray, defaults: FloatArray) -> FloatArray:
    """(n, 6, 6) with a cap and a floor on the variances, so that arithmetic can bear them.

    The cap is a million times the best axis, and a million at least: that weighs as little as
    infinity, and changes no id. A zero claims to be the best of its kind, translation or rotation,
    so it gets that kind's smallest variance, or the default if that is smaller. Zeros on all axes
    in the plane, or on all off it, claim nothing and stay.
    """
    variance = np.einsum("nii->ni", covariances)
    zero = np.abs(variance) <= _NO_VARIANCE
    least = np.where(variance > _NO_VARIANCE, variance, np.inf).reshape(-1, 2, 3).min(axis=2)
    floor = np.minimum(least.repeat(3, axis=1), defaults)
    for axes in (PLANE, OFF_PLANE):
        floor[np.ix_(zero[:, axes].all(axis=1), axes)] = 0
    cap = 1e6 * least.min(axis=1, keepdims=True).clip(1, 1e12)
    shrink = np.sqrt(cap / np.where(variance > cap, variance, cap))
    variance = np.where(zero, floor, np.minimum(variance, cap))
    variance = np.where(variance > 0, np.maximum(variance, LEAST_VARIANCE), variance)
    with np.errstate(invalid="ignore"):  # infinity times zero
        result = covariances * shrink[:, :, None] * shrink[:, None, :]
    np.einsum("nii->ni", result)[:] = variance
    return result


def carried(covariance: FloatArray, a_T_b: FloatArray, noise: NoiseSettings) -> FloatArray:
    """A stated 6 × 6 covariance in the frame of b, in the frame of a. Planar noise stays planar."""
    off_plane = covariance[OFF_PLANE, OFF_PLANE]
    planar = noise.dimension == "2d" or ((off_plane == 0) | (off_plane >= HUGE_VARIANCE)).all()
    [covariance] = bounded(covariance[None], noise.default_variances)
    if planar:
        a_T_b = poses.from_planar(poses.to_planar(a_T_b))
        covariance[OFF_PLANE] = covariance[:, OFF_PLANE] = 0
    carry = poses.adjoint(a_T_b)
    with np.errstate(all="ignore"):  # what is not finite gets refused
        result = carry @ covariance @ carry.T
    if planar:
        result[OFF_PLANE, OFF_PLANE] = off_plane
    return result


def invert_noise(matrices: FloatArray, planar: BoolArray) -> FloatArray:
    """Covariance to information or back, (n, 6, 6). Planar ones come out zero outside PLANE."""
    mask = np.ones((len(matrices), 6))
    mask[np.ix_(planar, OFF_PLANE)] = 0
    block = mask[:, :, None] * mask[:, None, :]
    inverse = np.linalg.inv(matrices * block + np.eye(6) * (1 - mask[:, None, :])) * block
    return (inverse + inverse.transpose(0, 2, 1)) / 2


def covariance_of(edges: Edges) -> FloatArray:
    """(n, 6, 6) in ROS order. A planar edge has zero variance in z, roll and pitch."""
    return invert_noise(edges["information"], is_planar(edges))


def planar_information(edges: Edges) -> FloatArray:
    """(n, 3, 3) over x, y and yaw."""
    return edges["information"][:, PLANE[:, None], PLANE]


def in_one_dimension(edges: Edges, noise: NoiseSettings) -> Edges:
    """If any edge is spatial, make all so: planar ones get the default sigmas off the plane.

    Ids stay as they were.
    """
    planar, relative = is_planar(edges), edges["source"] != np.uint64(EARTH)
    if planar[relative].all() or not planar[relative].any():
        return edges
    if not relative.all():  # absolute measurements stay as they are
        edges = edges.copy()
        edges[relative] = in_one_dimension(edges[relative], noise)
        return edges
    information = edges["information"].copy()
    rows = np.flatnonzero(planar)[:, None]
    information[rows, OFF_PLANE, OFF_PLANE] = 1 / noise.default_variances[OFF_PLANE]
    lifted = make_edges(
        edges["source"],
        edges["target"],
        edges["pose"],
        information,
        edges["closure"],
        edges["stamp"],
    )
    lifted["id"] = edges["id"]
    return lifted
