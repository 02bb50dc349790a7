"""The correction from the map to the odometry frame (REP 105)."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.graph import poses
from mac_ros.graph.edges import Edges
from mac_ros.graph.poses import Trajectory
from mac_ros.graph.spanning import chain_poses
from mac_ros.sources.base import Keyframe


class Correction(NamedTuple):
    map_T_body: FloatArray
    map_T_odom: FloatArray
    stamp: int
    odom_frame: str  # empty where the source does not name it


def correction(edges: Edges, estimate: Trajectory, keyframe: Keyframe | None) -> Correction | None:
    """At the source's latest keyframe. Factors alone name none: see _dead_reckoned."""
    if not len(edges):
        return None
    keyframe = keyframe or _dead_reckoned(edges[~edges["closure"]], estimate)
    key = np.array([keyframe.key], np.uint64)
    if not (estimate.keys == key).any():
        return None
    map_T_body = estimate.at(key)[0]
    map_T_odom = poses.compose(map_T_body, poses.inverse(np.array(keyframe.odom_T_body, float)))
    return Correction(map_T_body, map_T_odom, keyframe.stamp, keyframe.frame)


def _dead_reckoned(odometry: Edges, estimate: Trajectory) -> Keyframe:
    """The newest pose, taking the odometry frame to start at the first pose of its track."""
    i, j = (np.searchsorted(estimate.keys, odometry[end]) for end in ("source", "target"))
    newest = np.lexsort((np.maximum(i, j), odometry["stamp"]))[-1]
    row, count = max(i[newest], j[newest]), len(estimate.keys)
    origin = np.tile(poses.IDENTITY, (count, 1))
    reckoned = chain_poses(origin, np.zeros(count, bool), i, j, odometry["pose"])
    return Keyframe(int(estimate.keys[row]), reckoned[row], int(odometry["stamp"][newest]), "")
