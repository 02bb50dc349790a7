import numpy as np
from support.loops import planar_edges

from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.graph.weights import OdometryWeights


def test_loosened_edges_weigh_as_if_they_had_been_measured_so_and_leave_the_graph_alone():
    source = np.array([*range(9), *range(100, 109), 2])
    target = np.array([*range(1, 10), *range(101, 110), 7])  # two segments and a tie
    edges = planar_edges(source, target, [[1, 0, 0]] * len(source), False)
    loose, which = edges.copy(), [3, 4, 12, 18]
    loose["weight"][which] = 0.5, 2, 3, 4
    odometry, expected = PoseGraph.of(edges).odometry, PoseGraph.of(loose).odometry
    measured, rows = odometry.resistance.copy(), odometry.rows()
    weights = OdometryWeights(odometry, loose[which])
    np.testing.assert_allclose(weights.resistance(rows), expected.resistance[rows])
    np.testing.assert_allclose(weights.moment(rows), expected.moment[rows])
    assert weights.ties.weight.tolist() == [4] and odometry.ties.weight[0] == edges["weight"][18]
    np.testing.assert_array_equal(odometry.resistance, measured)
