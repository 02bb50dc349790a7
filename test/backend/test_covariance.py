import gtsam
import numpy as np
import pytest
from support.loops import thinned
from support.online import batches

from benchmarks import faulty
from mac_ros import Sparsifier
from mac_ros.backend.estimator import Estimator
from mac_ros.backend.gtsam_objects import anchor_factors, edge_factors, factor_graph, to_values
from mac_ros.estimation.kernel import Kernel
from mac_ros.evaluation import worlds
from mac_ros.geometry import poses
from mac_ros.geometry.groups import PLANE, SE2, SE3


@pytest.mark.parametrize(
    ("world", "group"), [(worlds.manhattan(120), SE2), (worlds.grid3d(5), SE3)], ids=["2d", "3d"]
)
def test_it_is_gtsams_marginal_along_the_worlds_axes(world, group):
    edges, estimator = thinned(world.edges, 8), Estimator()
    estimator.update(edges)
    path = estimator.trajectory()
    factors = edge_factors(edges, group.planar, Kernel("none")) + anchor_factors([0], group.planar)
    values = to_values(path.keys, group.from_rows(path.poses))
    marginals = gtsam.Marginals(factor_graph(factors), values)
    for key in range(0, 120, 7):
        own = np.zeros((6, 6))
        if group.planar:
            own[np.ix_(PLANE, PLANE)] = marginals.marginalCovariance(key)
        else:
            own = np.roll(marginals.marginalCovariance(key), 3, axis=(0, 1))
        turn = np.kron(np.eye(2), poses.rotation_matrix(path.poses[key, 3:]))
        expected = turn @ own @ turn.T
        assert np.abs(estimator.covariance(key) - expected).max() < 0.03 * own.max() + 1e-6


def test_many_retained_closures_are_thinned_which_only_widens_it(monkeypatch):
    edges, variances = worlds.grid3d(5).edges, []
    monkeypatch.setattr("mac_ros.backend.covariance._MOST", 0)
    monkeypatch.setattr("mac_ros.backend.covariance._AROUND", 1)
    for most in (9000, 6 * 40):
        monkeypatch.setattr("mac_ros.backend.covariance._MOST_RETAINED", most)
        estimator = Estimator()
        estimator.update(edges)
        variances.append(estimator.covariance(124).diagonal())
    assert (variances[0] < variances[1]).all() and (variances[1] < 10 * variances[0]).all()


@pytest.mark.parametrize("misstated", [1, 0.1, 10])
def test_the_newest_positions_error_is_as_large_as_it_says(misstated):
    """The mean of a χ² with two degrees of freedom is 2."""
    distances = []
    for seed in range(10):
        world = faulty.misstated(worlds.manhattan(240, 120, seed), misstated, misstated)
        sparsifier, estimator = Sparsifier(budget=10), Estimator()
        truth = poses.between(world.truth.poses[:1], world.truth.poses)
        for count, batch in enumerate(batches(world.edges, 12)):
            sparsifier.add(batch)
            estimator.follow(sparsifier.cycle())
            key = int(batch["target"].max())
            error, covariance = (estimator.pose(key) - truth[key])[:2], estimator.covariance(key)
            if count >= 6:
                distances.append(error @ np.linalg.solve(covariance[:2, :2], error))
    assert 1 < np.mean(distances) < 4
