import numpy as np

from mac_ros.spectral.components import spanning_forest


def test_the_forest_prefers_earlier_edges():
    i, j = np.array([[0, 1], [1, 0], [2, 2], [1, 2], [0, 2], [4, 3]]).T
    assert spanning_forest(5, i, j).tolist() == [0, 3, 5]
