"""The estimator works on a skeleton. These hold it against GTSAM on every pose."""

import gtsam
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.batch_oracle import farthest, gtsam_optimum
from support.loops import thinned

from mac_ros import MacRosError
from mac_ros.backend.estimator import Estimator
from mac_ros.backend.settings import BackendSettings
from mac_ros.evaluation import worlds
from mac_ros.geometry import poses
from mac_ros.graph.covariances import covariance_of, invert_noise
from mac_ros.graph.edges import index_poses, make_edges, no_edges
from mac_ros.graph.spanning import component_labels

SCALE = BackendSettings().kernel_scale


def turned_round(edges):
    carry, planar = poses.adjoint(edges["pose"]), edges["information"][:, 2, 2] == 0
    information = invert_noise(carry @ covariance_of(edges) @ carry.transpose(0, 2, 1), planar)
    motion = poses.inverse(edges["pose"])
    return make_edges(edges["target"], edges["source"], motion, information, edges["closure"])


def untidy(world, rng):
    """With a fifth of the edges backward, and some odometry measured twice."""
    edges = thinned(world.edges, 6).copy()
    twice = edges[~edges["closure"] & (rng.random(len(edges)) < 0.1)]
    twice["pose"][:, :2] += rng.normal(0, 0.03, (len(twice), 2))
    edges = np.concatenate([edges, turned_round(twice)])
    backward = rng.random(len(edges)) < 0.2
    edges[backward] = turned_round(edges[backward])
    return edges[np.argsort(np.maximum(edges["source"], edges["target"]), kind="stable")]


def assert_agrees(estimator, edges, truth):
    keys, i, j = index_poses(edges)
    labels, trajectory = component_labels(len(keys), i, j), estimator.trajectory()
    assert trajectory.keys.tolist() == keys.tolist()
    assert estimator.report.components == labels.max() + 1
    for label in range(labels.max() + 1):
        positions = gtsam_optimum(edges[labels[i] == label], truth, SCALE)[0]
        ours = trajectory.poses[labels == label, :3]
        assert np.linalg.norm(ours - positions, axis=1).max() < 0.03


@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_agrees_with_gtsam_under_additions_evictions_and_withdrawals(seed):
    rng = np.random.default_rng(seed)
    world = [
        worlds.manhattan(200, seed=seed),
        worlds.sessions(2, 100, seed=seed),
        worlds.grid3d(5, seed),
    ][seed % 3]
    estimator, held, late = Estimator(), no_edges(), no_edges()
    for step, part in enumerate(np.array_split(untidy(world, rng), 12)):
        delayed, returning = rng.random(len(part)) < 0.03, rng.random(len(late)) < 0.5
        leaving = rng.random(len(held)) < np.where(held["closure"], 0.1, 0.005)
        added = np.concatenate([part[~delayed], late[returning]])
        late = np.concatenate([late[~returning], part[delayed], held[leaving]])
        estimator.update(added, held["id"][leaving])
        held = np.concatenate([held[~leaving], added])
        assert set(estimator.edges()["id"]) == set(held["id"])
        if step % 3 == 2:
            assert_agrees(estimator, held, world.truth)


def test_a_pose_is_that_of_the_trajectory():
    world, estimator = worlds.sessions(2, 150), Estimator()
    estimator.update(thinned(world.edges, 20))
    trajectory = estimator.trajectory()
    np.testing.assert_allclose([estimator.pose(key) for key in trajectory.keys], trajectory.poses)
    np.testing.assert_allclose(estimator.pose("b7"), trajectory.poses[157])
    with pytest.raises(MacRosError, match="there is no pose c7"):
        estimator.pose("c7")


def test_gtsam_is_given_what_the_closures_need_however_long_the_run(monkeypatch):
    edges, estimator = thinned(worlds.manhattan(20_000, 2000, visits=100).edges, 40), Estimator()
    sizes, optimizer = [], gtsam.LevenbergMarquardtOptimizer

    def counted(factors, values, parameters):
        sizes.append(values.size())
        return optimizer(factors, values, parameters)

    monkeypatch.setattr(gtsam, "LevenbergMarquardtOptimizer", counted)
    for part in np.array_split(edges, 100):
        estimator.update(part)
    evicted = edges["id"][edges["closure"]][20:21]
    assert estimator.update(no_edges(), evicted).mode == "incremental"
    assert estimator.report.poses == 20_000 and 0 < max(sizes) < 700


def test_a_large_graph_moves_its_new_nodes_alone_and_catches_up_for_a_trajectory():
    world, estimator = worlds.manhattan(3000, 400), Estimator()
    modes = [estimator.update(part).mode for part in np.array_split(world.edges, 100)]
    positions = gtsam_optimum(world.edges, world.truth, SCALE)[0]
    true = poses.between(world.truth.poses[:1], world.truth.poses)[:, :3]
    error = np.linalg.norm(positions - true, axis=1).max()
    assert modes[-30:].count("batch") <= 3
    assert 0.01 < farthest(estimator.snapshot().trajectory(), positions) < error
    assert farthest(estimator.trajectory(), positions) < 0.01
