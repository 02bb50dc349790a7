import numpy as np
import pytest
from support.loops import planar_edges

from mac_ros.graph.noise import NoiseSettings
from mac_ros.judge.slips import locate
from mac_ros.skeleton.groups import SE2
from mac_ros.skeleton.odometry import Odometry


@pytest.mark.parametrize("push", [1e2, 1e12], ids=["ordinary", "beyond a double's digits"])
def test_a_slip_is_placed_where_a_sideways_push_has_the_longest_lever(push):
    odometry = Odometry(SE2, NoiseSettings())
    odometry.add(planar_edges(range(50), range(1, 51), [[1, 0, 0]] * 50, False))
    gain, slip = locate(odometry, 0, 50, np.array([0, push, 0]), np.zeros((3, 3)))
    # A slip's variances are 4 m² and a quarter of a rad², and the last step starts 49 m along.
    assert gain == pytest.approx(push**2 * (4 + 49**2 / 4))
    assert slip.rows.tolist() == list(range(46, 51))
