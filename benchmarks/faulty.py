"""Simulated worlds with the faults of real robots. Each function takes a World and gives one."""

from dataclasses import replace

import numpy as np

from mac_ros.evaluation import worlds
from mac_ros.evaluation.worlds import World
from mac_ros.geometry import poses
from mac_ros.geometry.groups import PLANE
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges, arrival_order, is_planar, make_edges
from mac_ros.graph.keys import track_of


def long_loops(count: int, closures: int, seed: int) -> World:
    """Steps of a metre round blocks of 50 m, with few closures."""
    rng = np.random.default_rng(seed)
    corners = poses.to_planar(worlds.street_walk(count // 10 + 5, 3, rng))
    heading = np.repeat(corners[:, 2], 10)[:count]
    position = np.cumsum(np.column_stack([np.cos(heading), np.sin(heading)]), axis=0)
    path = poses.from_planar(np.column_stack([position, heading]))
    truth = Trajectory(np.arange(count, dtype=np.uint64), path)
    return worlds.measure(truth, 0.5, closures, PLANE, rng, gap=100)


def round_a_block(laps: int, closures: int, seed: int) -> World:
    """Steps of a metre round one block, 80 to a lap."""
    steps = np.repeat([[1, 0], [0, 1], [-1, 0], [0, -1]] * laps, [30, 10, 30, 10] * laps, axis=0)
    path = np.column_stack([steps.cumsum(axis=0), np.arctan2(steps[:, 1], steps[:, 0])])
    truth = Trajectory(np.arange(len(path), dtype=np.uint64), poses.from_planar(path))
    return worlds.measure(truth, 0.5, closures, PLANE, np.random.default_rng(seed))


def misstated(world: World, odometry: float, closures: float) -> World:
    """The sensors state these multiples of their real standard deviations."""
    factors = np.where(world.edges["closure"], closures, odometry)[:, None, None]
    return _changed(world, information=world.edges["information"] / factors**2)


def with_identity_information(world: World) -> World:
    return _changed(world, information=(world.edges["information"] > 0) * np.eye(6))


def biased(world: World, per_step: float) -> World:
    """Odometry turns so many radians too far left in every step."""
    return _disturbed(world, ~world.edges["closure"], np.array([0, 0, per_step]))


def slipped(world: World, step: int, error: tuple[float, float, float]) -> World:
    """The step from this key is off by (x, y, yaw)."""
    edges = world.edges
    return _disturbed(world, ~edges["closure"] & (edges["source"] == step), np.array(error))


def with_a_noisy_robot(world: World, factor: float, seed: int) -> World:
    """The last robot's odometry is about so many times as noisy as it states."""
    track = track_of(world.edges["source"])
    noisy = ~world.edges["closure"] & (track == track.max())
    noise = np.random.default_rng(seed).normal(size=(noisy.sum(), 3)) * worlds.SIGMAS[PLANE]
    return _disturbed(world, noisy, noise * factor)


def with_heavy_tails(world: World, seed: int) -> World:
    """Each closure gets further noise of a log-normal size."""
    rng, closure = np.random.default_rng(seed), world.edges["closure"]
    size = rng.lognormal(0, 1, (closure.sum(), 1))
    return _disturbed(world, closure, rng.normal(size=(len(size), 3)) * size * worlds.SIGMAS[PLANE])


def with_look_alikes(world: World, runs: int, length: int, seed: int) -> World:
    """Runs of closures that take a street for a parallel one, and so are just 5 m off."""
    rng, edges, truth = np.random.default_rng(seed), world.edges, world.truth.poses
    false, model = [], edges["information"][edges["closure"]][:1]
    for start in rng.integers(100, len(truth) - length, runs):
        later = np.arange(start, start + length)
        claimed = truth[later] + np.array([*rng.permutation([0, 5]), 0, 0, 0, 0, 0])
        distances = np.linalg.norm(claimed[:, None, :2] - truth[: start - 20, :2], axis=2)
        first = int(distances[0, : start - 20 - length].argmin())
        earlier = np.arange(first, first + length)
        noise = poses.from_planar(rng.normal(size=(length, 3)) * worlds.SIGMAS[PLANE])
        motion = poses.compose(poses.between(truth[earlier], claimed), noise)
        false.append(make_edges(earlier, later, motion, model.repeat(length, 0), True))
    edges = np.concatenate([edges, *false])
    return World(edges[arrival_order(edges)], world.truth, np.concatenate(false)["id"])


def _disturbed(world: World, which: np.ndarray, planar_error: np.ndarray) -> World:
    pose = world.edges["pose"].copy()
    pose[which] = poses.compose(pose[which], poses.from_planar(planar_error))
    return _changed(world, pose=pose)


def _changed(world: World, **columns: np.ndarray) -> World:
    old: Edges = world.edges
    pose, information = (columns.get(name, old[name]) for name in ("pose", "information"))
    if is_planar(old).all():
        information = information[:, PLANE[:, None], PLANE]
    edges = make_edges(old["source"], old["target"], pose, information, old["closure"])
    return replace(world, edges=edges, false_ids=edges["id"][np.isin(old["id"], world.false_ids)])
