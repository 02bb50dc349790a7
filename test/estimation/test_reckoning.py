import gtsam
import numpy as np
import pytest
from support.loops import planar_edges

from mac_ros.backend.gtsam_objects import anchor_factors, edge_factors, factor_graph, to_values
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.noise import NoiseModel
from mac_ros.estimation.reckoning import Reckoning
from mac_ros.evaluation import worlds
from mac_ros.geometry.groups import SE2, SE3
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.odometry import Odometry
from mac_ros.graph.skeleton import Skeleton


@pytest.mark.parametrize(
    ("world", "group"), [(worlds.manhattan(60), SE2), (worlds.grid3d(4), SE3)], ids=["2d", "3d"]
)
def test_a_chains_covariance_is_gtsams_marginal(world, group):
    edges, odometry = world.edges[~world.edges["closure"]], Odometry(group, NoiseSettings())
    for part in np.array_split(edges, 7):
        odometry.add(part)
    reckoning = Reckoning(odometry, NoiseModel())
    chain = reckoning.chains(np.array([10]), np.array([50]))[0]
    factors = edge_factors(edges[10:50], group.planar, Kernel())
    graph = factor_graph(factors + anchor_factors([10], group.planar))
    poses = reckoning.between(np.full(41, 10), np.arange(10, 51))[0]
    theirs = gtsam.Marginals(graph, to_values(np.arange(10, 51), poses)).marginalCovariance(50)
    theirs = theirs if group.planar else np.roll(theirs, 3, axis=(0, 1))
    ours = np.linalg.inv(chain.root[0].T @ chain.root[0])
    np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-5)


def test_a_step_keeps_its_digits_far_from_the_origin():
    count, odometry = 100_000, Odometry(SE2, NoiseSettings())
    steps = planar_edges(np.arange(count), np.arange(count) + 1, [[10, 0, 0]] * count, False)
    odometry.add(steps)
    rows = odometry.rows_of(np.arange(count + 1, dtype=np.uint64))
    chained = np.flatnonzero(odometry.on_one_segment(rows[:-1], rows[1:]))
    a_T_b, covariance = Reckoning(odometry, NoiseModel()).between(rows[chained], rows[chained + 1])
    at_end = SE2.carry(SE2.inverse(a_T_b), covariance)
    variances = np.einsum("nii->ni", at_end) * [400, 400, 1e4]
    np.testing.assert_allclose(variances, 1, rtol=1e-3)
    assert len(chained) + len(odometry.ties) == count and len(Skeleton(odometry)) < count / 500
