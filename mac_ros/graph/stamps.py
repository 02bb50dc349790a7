"""The times of poses."""

import numpy as np

from mac_ros.arrays import IndexArray, KeyArray
from mac_ros.graph.edges import Edges


def pose_stamps(edges: Edges, keys: KeyArray) -> IndexArray:
    """Nanoseconds for each key, from the odometry that leads to it; 0 where there is none."""
    odometry = edges[~edges["closure"]]
    later = np.maximum(odometry["source"], odometry["target"])
    held = np.isin(later, keys)
    stamps = np.zeros(len(keys), np.int64)
    np.maximum.at(stamps, np.searchsorted(keys, later[held]), odometry["stamp"][held])
    return stamps


def tum_stamps(edges: Edges, keys: KeyArray) -> IndexArray | None:
    """Rising times for all keys, or None. No edge dates the first pose: it is a step earlier."""
    stamps = pose_stamps(edges, keys)
    if len(keys) < 3 or not stamps[1:].all():
        return None
    stamps[0] = 2 * stamps[1] - stamps[2]
    return stamps if (np.diff(stamps) > 0).all() else None
