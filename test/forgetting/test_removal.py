"""Removal against the dense Schur complement of GTSAM's Hessian."""

import gtsam
import numpy as np
import pytest
from scipy.linalg import eigh

from mac_ros.forgetting.removal import Conductances, Removal
from mac_ros.geometry.groups import SE2, SE3


def random_graph(group, pairs, seed=0):
    rng = np.random.default_rng(seed)
    i, j = np.array(pairs).T
    poses = group.exp(rng.normal(size=(max(i.max(), j.max()) + 1, group.dof)) * 2)
    roots = rng.normal(size=(len(i), group.dof, 2 * group.dof))
    return poses, Conductances(i, j, roots @ roots.swapaxes(1, 2))


def hessian(group, poses, edges):
    """Translation first, in each pose's own frame. A pose without edges has zeros."""
    order = [0, 1, 2] if group.planar else [3, 4, 5, 0, 1, 2]
    kind = gtsam.Pose2 if group.planar else gtsam.Pose3
    factor = gtsam.BetweenFactorPose2 if group.planar else gtsam.BetweenFactorPose3
    values, result = gtsam.Values(), np.zeros((len(poses), group.dof, len(poses), group.dof))
    poses = [
        kind(*pose[:2, 2], np.arctan2(pose[1, 0], pose[0, 0])) if group.planar else kind(pose)
        for pose in poses
    ]
    for key, pose in enumerate(poses):
        values.insert(key, pose)
    for i, j, information in zip(*edges, strict=True):
        noise = gtsam.noiseModel.Gaussian.Information(information[np.ix_(order, order)])
        linear = factor(int(i), int(j), poses[i].between(poses[j]), noise).linearize(values)
        blocks = linear.information().reshape(2, group.dof, 2, group.dof)
        result[np.ix_([i, j], order, [i, j], order)] += blocks
    return result


def marginal(full, kept):
    """The information of these poses, with the first of them held."""
    others = np.setdiff1d(np.arange(len(full)), kept)
    others = others[full[others, 0, others, 0] > 0]
    free, dof = np.append(kept[1:], others), full.shape[1]
    covariance = np.linalg.inv(full[free][:, :, free].reshape(len(free) * dof, -1))
    size = (len(kept) - 1) * dof
    return np.linalg.inv(covariance[:size, :size])


def without(group, poses, edges, removed):
    removal = Removal(group, poses, edges)
    for pose in removed:
        removal.remove(pose, preferred_hub=0)
    return removal


@pytest.mark.parametrize("group", [SE2, SE3])
def test_chains_and_parallel_edges_lose_nothing(group):
    poses, edges = random_graph(group, [(0, 1), (2, 1), (2, 3), (3, 0), (3, 4), (4, 5), (4, 5)])
    left = without(group, poses, edges, [1, 2, 4]).edges()
    assert list(zip(left.i, left.j, strict=True)) == [(0, 3), (3, 5)]
    ours, exact = (marginal(hessian(group, poses, e), [0, 3, 5]) for e in (left, edges))
    assert ours == pytest.approx(exact, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("group", [SE2, SE3])
@pytest.mark.parametrize("seed", range(3))
def test_what_is_left_never_claims_more_than_the_marginal(group, seed):
    rng = np.random.default_rng(seed)
    pairs = [(k, k + 1) for k in range(19)] + [rng.permutation(20)[:2] for _ in range(25)]
    poses, edges = random_graph(group, pairs, seed)
    kept, removed = np.split(rng.permutation(20), [7])
    removal = without(group, poses, edges, removed.tolist())
    left, full = removal.edges(), hessian(group, poses, edges)
    assert set(left.i) | set(left.j) == set(kept)
    shares = eigh(marginal(hessian(group, poses, left), kept), marginal(full, kept))[0]
    assert shares.min() > 0 and shares.max() < 1 + 1e-6

    gone, heirs, covariances = removal.heirs()
    assert set(gone) == set(removed) and set(heirs) <= set(kept)
    for pose, heir, covariance in zip(gone, heirs, covariances, strict=True):
        exact = np.linalg.inv(marginal(full, [heir, pose]))
        assert eigh(covariance, exact)[0].min() > 1 - 1e-6


def test_the_last_edge_of_a_component_stays():
    poses, edges = random_graph(SE2, [(0, 1), (1, 2)])
    assert len(without(SE2, poses, edges, [0, 1, 2]).edges().i) == 1
