"""What closures say of a trajectory, and of each other, without any ground truth."""

import numpy as np
from scipy.spatial import cKDTree

from mac_ros.arrays import FloatArray
from mac_ros.formats.trajectories import chained
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges, index_poses
from mac_ros.spectral.components import Components

PERCENTILE = 95  # a wall that is doubled in one corridor of twenty shows
_CLEARLY = 3.0  # times the other's error, for a loop to speak for one direction
_SIGNIFICANT = 2.5  # standard deviations of a fair coin's lead


def revisit_gap(closures: Edges, trajectory: Trajectory) -> float | None:
    """Metres within which nearly all these closures' ends lie as measured; None without any."""
    closures = _between(closures, trajectory)
    if not len(closures):
        return None
    estimated = poses.between(trajectory.at(closures["source"]), trajectory.at(closures["target"]))
    distance = np.linalg.norm((estimated - closures["pose"])[:, :3], axis=1)
    return float(np.percentile(distance, PERCENTILE))


def fit_better_inverted(edges: Edges) -> bool:
    """Whether the closures seem to hold to⁻¹·from, where from⁻¹·to is meant.

    Each closure makes a short loop with the odometry and its nearest neighbour, or with the
    odometry alone. A sign test on those loops needs no solve, and false closures abstain.
    """
    odometry = edges[~edges["closure"]]
    if not len(odometry):
        return False
    reckoned, (keys, i, j) = chained(odometry), index_poses(odometry)
    closures = _between(edges[edges["closure"]], reckoned)
    if len(closures) < 2:
        return False
    ends = np.searchsorted(keys, np.column_stack([closures["source"], closures["target"]]))
    backward = (ends[:, 0] > ends[:, 1])[:, None]
    given = np.where(backward, poses.inverse(closures["pose"]), closures["pose"])
    ends.sort(axis=1)
    # Pieces of odometry are put so far apart that no short loop spans two.
    far = 2 * len(keys)
    places = ends + 2.0 * far * Components(len(keys), i, j).labels[ends]
    steps, nearest = cKDTree(places).query(places, 2, p=1)
    own = np.arange(len(ends))
    other = np.where(nearest[:, 1] == own, nearest[:, 0], nearest[:, 1])
    span = np.abs(places[:, 1] - places[:, 0])
    alone = span < steps[:, 1]
    counted = (np.minimum(span, steps[:, 1]) < far) & (
        alone | (other[other] != own) | (own < other)
    )
    first, second = reckoned.poses[ends[:, 0]], reckoned.poses[ends[:, 1]]

    def loop_errors(measured: FloatArray) -> FloatArray:
        there = poses.compose(first[other], measured[other])
        around = poses.compose(there, poses.between(second[other], second))
        expected = poses.between(first, np.where(alone[:, None], second, around))
        error = poses.between(measured, expected)
        parts = np.hstack([error[:, :3], poses.rotation_vector(error[:, 3:])])
        return np.linalg.norm(parts[counted], axis=1) + 1e-6  # a radian counts as a metre

    ratio = loop_errors(given) / loop_errors(poses.inverse(given))
    wins, losses = np.count_nonzero(ratio > _CLEARLY), np.count_nonzero(ratio < 1 / _CLEARLY)
    return bool(wins > 2 * losses and wins - losses > _SIGNIFICANT * np.sqrt(wins + losses))


def _between(closures: Edges, trajectory: Trajectory) -> Edges:
    keys = trajectory.keys
    return closures[np.isin(closures["source"], keys) & np.isin(closures["target"], keys)]
