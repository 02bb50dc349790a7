"""Noise conventions: planar against spatial, covariance against information, defaults."""

from dataclasses import dataclass

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray
from mac_ros.graph.edges import OFF_PLANE, PLANE, Edges, is_planar, make_edges
from mac_ros.parameters import Settings, parameter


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

    @property
    def default_variances(self) -> FloatArray:
        return np.repeat([self.default_sigma_translation, self.default_sigma_rotation], 3) ** 2


def is_positive_definite(matrices: FloatArray) -> BoolArray:
    """For finite symmetric (n, d, d) matrices, judged at unit diagonal so units do not matter."""
    diagonal = np.einsum("nii->ni", matrices)
    sound = ((diagonal > 1e-100) & (diagonal < 1e100)).all(axis=1)
    sound &= (np.abs(matrices) < 1e100).all(axis=(1, 2))
    scale = diagonal[sound] ** -0.5
    correlation = matrices[sound] * scale[:, :, None] * scale[:, None, :]
    sound[sound] = np.linalg.eigvalsh(correlation)[:, 0] > 1e-13
    return sound


def capped(covariances: FloatArray) -> FloatArray:
    """(n, 6, 6) with "not measured", be it infinity, brought down to what arithmetic can bear.

    A million times the best axis, and a million at least, weighs as little and changes no id.
    """
    variance = np.einsum("nii->ni", covariances)
    cap = 1e6 * np.where(variance > 0, variance, np.inf).min(axis=1, keepdims=True).clip(1, 1e12)
    over = variance > cap
    if not over.any():
        return covariances
    shrink = np.sqrt(cap / np.where(over, variance, cap))
    with np.errstate(invalid="ignore"):
        result = covariances * shrink[:, :, None] * shrink[:, None, :]
    np.einsum("nii->ni", result)[:] = np.where(over, cap, variance)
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
    planar = is_planar(edges)
    if planar.all() or not planar.any():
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
