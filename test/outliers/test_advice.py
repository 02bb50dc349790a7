import numpy as np
import pytest

from mac_ros import Sparsifier
from mac_ros.evaluation import worlds
from mac_ros.graph.edges import make_edges


def swapped(information):
    return np.roll(information, 3, axis=(1, 2))


@pytest.mark.parametrize(
    ("misstated", "sensors"),
    [(swapped, ["closures", "odometry"]), (lambda information: 25 * information, [])],
)
def test_a_covariance_in_gtsams_order_is_told_from_one_that_is_too_small(misstated, sensors):
    edges, sparsifier = worlds.grid3d(5).edges, Sparsifier()
    columns = edges["pose"], misstated(edges["information"]), edges["closure"]
    sparsifier.add(make_edges(edges["source"], edges["target"], *columns))
    advice = sparsifier.cycle().status.advice
    assert any("times the stated" in text for text in advice)
    assert [text.split()[4] for text in advice if "GTSAM's order" in text] == sensors
