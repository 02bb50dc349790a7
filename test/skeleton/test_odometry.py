import gtsam
import numpy as np
import pytest
from support.loops import planar_edges

from mac_ros.backend.gtsam_objects import anchor_factors, edge_factors, factor_graph, to_values
from mac_ros.backend.settings import BackendSettings
from mac_ros.evaluation import worlds
from mac_ros.graph.noise import NoiseSettings
from mac_ros.skeleton.groups import SE2, SE3
from mac_ros.skeleton.odometry import Odometry
from mac_ros.skeleton.skeleton import Skeleton


@pytest.mark.parametrize(
    ("world", "group"), [(worlds.manhattan(60), SE2), (worlds.grid3d(4), SE3)], ids=["2d", "3d"]
)
def test_a_chains_covariance_is_gtsams_marginal(world, group):
    edges, odometry = world.edges[~world.edges["closure"]], Odometry(group, NoiseSettings())
    for part in np.array_split(edges, 7):
        odometry.add(part)
    chain = odometry.between(np.array([10]), np.array([50]))
    factors = edge_factors(edges[10:50], group.planar, BackendSettings())
    graph = factor_graph(factors + anchor_factors([10], group.planar))
    poses = odometry.between(np.full(41, 10), np.arange(10, 51)).a_T_b
    theirs = gtsam.Marginals(graph, to_values(np.arange(10, 51), poses)).marginalCovariance(50)
    theirs = theirs if group.planar else np.roll(theirs, 3, axis=(0, 1))
    ours = group.carry(group.inverse(chain.a_T_b), chain.covariance)[0]
    np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-5)


def test_a_step_keeps_its_digits_far_from_the_origin():
    count, odometry = 100_000, Odometry(SE2, NoiseSettings())
    steps = planar_edges(np.arange(count), np.arange(count) + 1, [[10, 0, 0]] * count, False)
    odometry.add(steps)
    rows = odometry.rows_of(np.arange(count + 1, dtype=np.uint64))
    chained = np.flatnonzero(odometry.on_one_strand(rows[:-1], rows[1:]))
    step = odometry.between(rows[chained], rows[chained + 1])
    at_end = SE2.carry(SE2.inverse(step.a_T_b), step.covariance)
    variances = np.einsum("nii->ni", at_end) * [400, 400, 1e4]
    np.testing.assert_allclose(variances, 1, rtol=1e-3)
    assert len(chained) + len(odometry.ties) == count and len(Skeleton(odometry)) < count / 500
