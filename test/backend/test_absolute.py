"""Positions and poses on the earth, through a Sparsifier and an Estimator."""

import numpy as np
import pytest
from support.online import batches

from benchmarks import faulty
from mac_ros import MacRosError, Sparsifier
from mac_ros.backend.estimator import Estimator
from mac_ros.evaluation import worlds
from mac_ros.geometry import poses
from mac_ros.graph.keys import track_of

UTM = np.array([500_000.0, 5_400_000.0])


def on_earth(truth, heading):
    return poses.compose(poses.from_planar(np.array([*UTM, heading])), truth.poses)


def rms(estimator, truth, axes=2):
    return np.sqrt(((estimator.trajectory().poses - truth)[:, :axes] ** 2).sum(axis=1).mean())


def drive(sparsifier, world, fixes, cycles=30, estimator=None, **options):
    """`fixes` has a position and a covariance for some keys. Each comes with its pose."""
    estimator, left = estimator or Estimator(), dict(fixes)
    for batch in batches(world.edges, cycles):
        sparsifier.add(batch)
        for key in sorted(left.keys() & {*batch["source"].tolist(), *batch["target"].tolist()}):
            sparsifier.add_position(key, *left.pop(key), **options)
        estimator.follow(sparsifier.cycle())
    return estimator


def fixes_of(world, truth, rng, every=5, sigma=1.0, axes=2, wild=0.0, run=1):
    rows = np.arange(0, len(truth), every)
    off = np.repeat(rng.random(len(rows)) < wild, run)[: len(rows)]
    jumps = np.repeat(np.exp(2j * np.pi * rng.random(len(rows))), run)[: len(rows)] * 30 * off
    points = truth[rows, :axes] + rng.normal(0, sigma, (len(rows), axes))
    points[:, :2] += np.column_stack([jumps.real, jumps.imag])
    keys, covariance = world.truth.keys[rows].tolist(), sigma**2 * np.eye(axes)
    return {k: (p, covariance) for k, p in zip(keys, points, strict=True)}, set(np.array(keys)[off])


@pytest.mark.parametrize(("seed", "heading", "run"), [(0, 0.3, 1), (1, 3.1, 1), (2, -2.0, 8)])
def test_fixes_with_multipath_place_a_long_run_with_a_biased_gyro(seed, heading, run):
    world = faulty.biased(faulty.long_loops(1500, 12, seed), 0.002)
    truth, sparsifier = on_earth(world.truth, heading), Sparsifier()
    fixes, wild = fixes_of(world, truth, np.random.default_rng(seed), wild=0.1, run=run)
    assert rms(drive(sparsifier, world, fixes, 75), truth) < 0.6
    assert {rejection.target for rejection in sparsifier.rejections()} == wild
    status = sparsifier.status()
    assert (status.poses, status.loop_closures_seen, status.components) == (1500, 12, 1)


def test_fixes_join_robots_that_share_no_closure():
    world = worlds.sessions(2, 200)
    apart = world.edges[track_of(world.edges["source"]) == track_of(world.edges["target"])]
    world, truth = worlds.World(apart, world.truth, world.false_ids), on_earth(world.truth, 2.0)
    fixes = fixes_of(world, truth, np.random.default_rng(0), sigma=0.3)[0]
    estimator = drive(Sparsifier(budget=20), world, fixes)
    assert rms(estimator, truth) < 0.2 and estimator.report.components == 1


@pytest.mark.parametrize("axes", [2, 3])
def test_a_spatial_graph_takes_fixes_with_and_without_a_height(axes):
    world = worlds.grid3d(6)
    level = poses.compose(poses.inverse(world.truth.poses[:1]), world.truth.poses)
    truth = poses.compose(poses.from_planar(np.array([*UTM, 2.5])), level)
    fixes = fixes_of(world, truth, np.random.default_rng(0), 3, 0.1, axes)[0]
    assert rms(drive(Sparsifier(budget=20), world, fixes, 10), truth, axes) < 0.12


def test_the_antenna_is_where_the_fix_is():
    world = worlds.manhattan(200)
    truth, antenna = on_earth(world.truth, 1.0), np.array([1.5, -0.5, 0.8])
    aerial = poses.compose(truth, np.array([*antenna, 0, 0, 0, 1]))
    fixes = fixes_of(world, aerial, np.random.default_rng(0), 4, 0.05, 3)[0]
    estimator = drive(Sparsifier(), world, fixes, 5, antenna=antenna)
    assert rms(estimator, truth) < 0.08 and not estimator.trajectory().poses[:, 2:5].any()


def test_one_whole_pose_fixes_the_frame_and_survives_a_restart(tmp_path):
    world = worlds.manhattan(200)
    truth = on_earth(world.truth, -2.8)
    with Sparsifier(state_dir=str(tmp_path), dropped_per_pose=0) as first:
        first.add_pose(120, poses.to_planar(truth[120]), 1e-4 * np.eye(3))
        first.add_position(7, truth[7, :2], 0.01 * np.eye(2))
        assert first.cycle().status.pending == 2
        assert rms(drive(first, world, {}, 4), truth) < 0.25
    with Sparsifier(state_dir=str(tmp_path), dropped_per_pose=0) as second:
        (estimator := Estimator()).follow(second.cycle())
    assert rms(estimator, truth) < 0.25


def test_a_flood_of_fixes_is_thinned():
    sparsifier, rng = Sparsifier(), np.random.default_rng(0)
    for key in range(20):
        sparsifier.add_odometry(key, key + 1, (1, 0, 0))
    for _ in range(5):
        for key in rng.integers(21, size=200).tolist():
            sparsifier.add_position(key, np.array([0, key]) + rng.normal(0, 1, 2), np.eye(2))
        assert 0 < sparsifier.cycle().status.evidence <= 2 * 21


@pytest.mark.parametrize(
    ("position", "covariance", "cause"),
    [
        ((np.nan, 0), np.eye(2), "NaN"),
        ((0, 0, 0, 0), np.eye(4), "2 or 3 numbers"),
        ((0, 0, 0), np.eye(2), "3 × 3"),
        ((0, 0), np.zeros((2, 2)), "positive definite"),
        ((0, 0), [[1, 0.5], [0, 1]], "symmetric"),
        ("north", np.eye(2), "cannot be read"),
    ],
)
def test_a_bad_position_is_refused_with_its_cause(position, covariance, cause):
    sparsifier = Sparsifier()
    with pytest.raises(MacRosError, match=f"position of a3: .*{cause}"):
        sparsifier.add_position("a3", position, covariance)
    assert sparsifier.status().invalid == 1
