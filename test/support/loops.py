"""Small graphs whose answer is known."""

import numpy as np

from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import make_edges

INFORMATION = np.diag([400.0, 400.0, 1e4])


def planar_edges(source, target, motion, closure):
    motion = poses.from_planar(np.array(motion, float).reshape(-1, 3))
    return make_edges(source, target, motion, np.tile(INFORMATION, (len(motion), 1, 1)), closure)


def ring(count, turns=1):
    """Exact edges round a circle, the last of them a closure, and the true poses."""
    angle = 2 * np.pi * turns * np.arange(count) / count
    radius = count / (2 * np.pi)
    circle = np.column_stack([radius * np.sin(angle), radius * (1 - np.cos(angle)), angle])
    truth, keys = poses.from_planar(circle), np.arange(count, dtype=np.uint64)
    steps = poses.to_planar(poses.between(truth, np.roll(truth, -1, axis=0)))
    return planar_edges(keys, np.roll(keys, -1), steps, keys == count - 1), Trajectory(keys, truth)


def thinned(edges, every):
    """Odometry and every so-manyth closure."""
    return edges[~edges["closure"] | (np.cumsum(edges["closure"]) % every == 0)]
