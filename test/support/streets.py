"""Drives with the faults of real odometry and real place recognition."""

import numpy as np

from mac_ros.evaluation import worlds
from mac_ros.geometry import poses
from mac_ros.graph.edges import arrival_order, make_edges


def measure(truth, i, j, noise, sigmas, closure):
    """Edges with this planar noise, which state these sigmas."""
    i, j = np.asarray(i), np.asarray(j)
    pose = poses.compose(poses.between(truth.poses[i], truth.poses[j]), poses.from_planar(noise))
    information = np.tile(np.diag(np.array(sigmas, float) ** -2), (len(i), 1, 1))
    return make_edges(truth.keys[i], truth.keys[j], pose, information, closure)


def in_order(*tables):
    edges = np.concatenate(tables)
    return edges[arrival_order(edges)]


def slipped(world, step, slip):
    """The world's edges, with one step of odometry off by (x, y, yaw)."""
    edges = world.edges.copy()
    row = np.flatnonzero(~edges["closure"] & (edges["source"] == step))
    pose = poses.compose(edges["pose"][row], poses.from_planar(np.array(slip, float)))
    edges[row] = make_edges([step], [step + 1], pose, edges["information"][row], False)
    return edges


def noisy_in_turns(seed):
    """Exact closures, and heading noise that falls in the turns alone, within what is stated."""
    rng, world = np.random.default_rng(seed), worlds.manhattan(2000, 700, seed, visits=2)
    odometry, closures = (world.edges[world.edges["closure"] == kind] for kind in (False, True))
    steps = np.arange(len(odometry))
    turning = np.abs(poses.to_planar(odometry["pose"])[:, 2]) > 1
    noise = rng.normal(size=(len(steps), 3)) * [0.05, 0, 1]
    noise[:, 2] *= np.where(turning, 0.08, 0.002)
    exact = np.zeros((len(closures), 3))
    return in_order(
        measure(world.truth, steps, steps + 1, noise, [0.05, 0.05, 0.088], False),
        measure(
            world.truth, closures["source"], closures["target"], exact, [0.1, 0.1, 0.088], True
        ),
    )


def with_wild_matches(world, places, seed):
    """Wrong places, each matched in four frames running with a wild pose; and the ids of those."""
    rng, count = np.random.default_rng(seed), len(world.truth.keys)
    later = rng.integers(200, count - 20, places)
    ends = np.array([rng.integers(later - 100), later])[:, :, None] + np.arange(0, 16, 4)
    i, j = ends.reshape(2, -1)
    claims = poses.from_planar(rng.normal(size=(len(i), 3)) * [5, 5, 0.7])
    false = make_edges(i, j, claims, np.tile(np.diag([10.0, 10, 100]), (len(i), 1, 1)), True)
    return in_order(world.edges, false), false["id"]
