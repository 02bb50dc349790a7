"""Pair a ground truth with the keys of a graph."""

from collections.abc import Mapping

import numpy as np

from mac_ros.arrays import IndexArray, KeyArray
from mac_ros.errors import InputError
from mac_ros.formats.trajectories import TrajectoryFile
from mac_ros.graph import poses
from mac_ros.graph.edges import Edges, index_poses
from mac_ros.graph.poses import Trajectory
from mac_ros.graph.stamps import pose_stamps

_WIDEST_GAP = 250_000_000  # nanoseconds between true poses across which we interpolate
_NEAR = 10_000_000  # nanoseconds within which a true pose counts as simultaneous


def match_truth(
    truth: TrajectoryFile, edges: Edges, known_stamps: Mapping[int, int] | None = None
) -> tuple[Trajectory, str]:
    """The true poses under the graph's keys, and how they were paired: by time, key or row.

    `known_stamps` are times by key, where more is known of them than the edges tell.
    """
    keys = index_poses(edges)[0]
    pairings = {}
    if truth.keys is not None:
        common, _, rows = np.intersect1d(keys, truth.keys, return_indices=True)
        pairings["key"] = Trajectory(common, truth.poses[rows])
    if truth.stamps is not None:
        stamps = pose_stamps(edges, keys, known_stamps)
        pairings["time"] = _by_time(truth, truth.stamps, keys, stamps)
    dated = "time" in pairings and len(pairings["time"].keys) >= len(keys) / 2
    if truth.format != "g2o" and len(truth.poses) == len(keys) and not dated:
        pairings["row"] = Trajectory(keys, truth.poses)
    how = max(pairings, key=lambda name: len(pairings[name].keys), default=None)
    if how is None or len(pairings[how].keys) < 2:
        raise InputError(
            f"the ground truth's {len(truth.poses):,} poses match none of the graph's "
            f"{len(keys):,}: give it the graph's keys, the bag's times, or one row for each pose"
        )
    return pairings[how], how


def _by_time(
    truth: TrajectoryFile, times: IndexArray, keys: KeyArray, stamps: IndexArray
) -> Trajectory:
    after = np.searchsorted(times, stamps).clip(0, len(times) - 1)
    before = np.maximum(after - 1, 0)
    gap = times[after] - times[before]
    near = np.minimum(abs(stamps - times[before]), abs(stamps - times[after])) <= _NEAR
    between = (times[before] <= stamps) & (stamps <= times[after]) & (gap <= _WIDEST_GAP)
    share = ((stamps - times[before]) / np.maximum(gap, 1)).clip(0, 1)[:, None]
    step = poses.between(truth.poses[before], truth.poses[after])
    turn = poses.quaternion_of(share * poses.rotation_vector(step[:, 3:]))
    placed = poses.compose(truth.poses[before], np.hstack([share * step[:, :3], turn]))
    matched = (stamps != 0) & (near | between)
    return Trajectory(keys[matched], placed[matched])
