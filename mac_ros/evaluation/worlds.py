"""Seeded simulated pose graphs with their ground truth, for tests and benchmarks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.geometry import poses
from mac_ros.geometry.groups import OFF_PLANE, PLANE
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges, arrival_order, make_edges
from mac_ros.graph.keys import parse_key, track_of

SIGMAS = np.array([0.05, 0.05, 0.05, 0.01, 0.01, 0.01])  # metres, radians


@dataclass(frozen=True)
class World:
    """`edges` in order of arrival; `false_ids` are the ids of the false closures among them."""

    edges: Edges
    truth: Trajectory
    false_ids: KeyArray


def manhattan(
    count: int = 2000, closures: int | None = None, seed: int = 0, visits: float = 14
) -> World:
    """A robot that wanders a street grid whose area grows with `count`, the number of poses.

    It has `closures` loop closures (default: one a pose), or as many as its revisits allow.
    It drives each street about `visits` times.
    """
    return sessions(1, count, closures, seed, visits)


def sessions(
    tracks: int = 3,
    count: int = 700,
    closures: int | None = None,
    seed: int = 0,
    visits: float = 14,
) -> World:
    """Several runs of `count` poses through one street grid, keyed a0…, b0… (one run: 0…)."""
    rng = np.random.default_rng(seed)
    blocks = max(2, round(np.sqrt(tracks * count / visits / 10.3)))  # a block has 10 m of street
    truth = np.concatenate([street_walk(count, blocks, rng) for _ in range(tracks)])
    first = [parse_key(f"{chr(ord('a') + n)}0") for n in range(tracks)] if tracks > 1 else [0]
    keys = np.array([key + n for key in first for n in range(count)], np.uint64)
    wanted = tracks * count if closures is None else closures
    return measure(Trajectory(keys, truth), 1.1, wanted, PLANE, rng)


def laps(count: int = 8, length: int = 250, seed: int = 0) -> World:
    """`count` laps of a circuit of `length` poses, with two closures a pose."""
    angle = 2 * np.pi * np.arange(count * length) / length
    radius = length / (2 * np.pi)
    circle = np.column_stack([radius * np.sin(angle), radius * (1 - np.cos(angle)), angle])
    truth = Trajectory(np.arange(len(angle), dtype=np.uint64), poses.from_planar(circle))
    return measure(truth, 0.5, 2 * len(angle), PLANE, np.random.default_rng(seed))


def grid3d(side: int = 20, seed: int = 0) -> World:
    """A 3D lattice swept row by row. Side 20 has 8,000 poses and 14,801 closures."""
    rng = np.random.default_rng(seed)
    row, x = np.divmod(np.arange(side**3), side)
    z, y = np.divmod(row, side)
    position = np.column_stack(
        [np.where(row % 2, side - 1 - x, x), np.where(z % 2, side - 1 - y, y), z]
    )
    attitude = poses.quaternion_of(rng.normal(size=position.shape))
    truth = Trajectory(np.arange(side**3, dtype=np.uint64), np.hstack([position, attitude]))
    return measure(truth, 1.01, 3 * side**3, np.arange(6), rng, gap=1)


def with_false_closures(
    edges: Edges, share: float, run_length: int = 1, seed: int = 0
) -> tuple[Edges, KeyArray]:
    """Add `share` as many false closures as there are true ones; return all edges and their ids.

    Each claims that two random poses are as near as a true closure's are. Those of one run
    agree with each other and with odometry, as when two corridors look alike.
    """
    rng = np.random.default_rng(seed)
    edges = edges[arrival_order(edges)]
    true = edges[edges["closure"]]
    odometry = edges[~edges["closure"] & (edges["target"] > edges["source"])]
    runs = round(share * len(true) / run_length)
    start = np.sort(rng.integers(len(odometry) - run_length, size=(4 * runs + 8, 2)), axis=1)
    step = odometry[start[:, :, None] + np.arange(run_length)]
    unbroken = (step["source"][..., 1:] == step["target"][..., :-1]).all(axis=(1, 2))
    step = step[unbroken & (start[:, 1] - start[:, 0] > 2 * run_length + 10)][:runs]
    model = true[rng.integers(len(true), size=len(step))]
    false, claim = [], model["pose"]
    for k in range(run_length):
        here, there = step[:, 0, k], step[:, 1, k]
        false.append(make_edges(here["source"], there["source"], claim, model["information"], True))
        claim = poses.compose(poses.between(here["pose"], claim), there["pose"])
    added = np.concatenate(false)
    together = np.concatenate([edges, added])
    return together[arrival_order(together)], added["id"]


def fooled(world: World, share: float, run_length: int = 1, seed: int = 0) -> World:
    """The world with false closures added by with_false_closures."""
    edges, false_ids = with_false_closures(world.edges, share, run_length, seed)
    return replace(world, edges=edges, false_ids=false_ids)


def street_walk(count: int, blocks: int, rng: np.random.Generator) -> FloatArray:
    """Poses a metre apart along 5 m blocks, never turning back or leaving the town."""
    compass = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    corner, heading = rng.integers(1, blocks, size=2), 0
    headings: list[int] = []
    start = 5.0 * corner
    while 5 * len(headings) < count:
        turned = (heading + (0, 0, 1, 3)[rng.integers(4)]) % 4
        ahead = corner + compass[turned]
        if ahead.min() >= 0 and ahead.max() <= blocks:
            corner, heading = ahead, turned
            headings.append(heading)
    direction = np.repeat(headings, 5)[:count]
    position = start + np.cumsum(compass[direction], axis=0)
    return poses.from_planar(np.column_stack([position, direction * np.pi / 2]))


def measure(
    truth: Trajectory,
    reach: float,
    closures: int,
    axes: IndexArray,
    rng: np.random.Generator,
    gap: int = 10,
) -> World:
    """Noisy odometry, and closures between poses within `reach` and more than `gap` apart."""
    track = track_of(truth.keys)
    step = np.flatnonzero(track[1:] == track[:-1])
    near = cKDTree(truth.poses[:, :3]).query_pairs(reach, output_type="ndarray")
    near = near[near[:, 1] - near[:, 0] > gap]
    near = rng.permutation(near[np.lexsort(near.T)])[:closures]
    i, j = np.concatenate([np.column_stack([step, step + 1]), near]).T
    closure = np.arange(len(i)) >= len(step)
    sigma = SIGMAS * np.where(closure, rng.uniform(0.7, 1.5, len(i)), 1.0)[:, None]
    sigma[track[i] != track[j]] *= 2  # a place has changed by the next session
    error = sigma * rng.normal(size=sigma.shape)
    if len(axes) == 3:
        error[:, OFF_PLANE] = 0
    noise = np.hstack([error[:, :3], poses.quaternion_of(error[:, 3:])])
    measured = poses.compose(poses.between(truth.poses[i], truth.poses[j]), noise)
    information = sigma[:, axes, None] ** -2 * np.eye(len(axes))
    edges = make_edges(truth.keys[i], truth.keys[j], measured, information, closure)
    return World(edges[arrival_order(edges)], truth, np.zeros(0, np.uint64))
