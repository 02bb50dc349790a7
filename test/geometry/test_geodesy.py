import numpy as np
import pytest

from mac_ros.geometry import poses
from mac_ros.geometry.geodesy import Datum

EQUATORIAL_RADIUS, POLAR_RADIUS = 6378137.0, 6356752.314245  # of WGS 84


def test_the_local_frame_on_the_equator_and_at_the_pole():
    earth_T_local = Datum(0, 90, 10).earth_T_local()
    assert earth_T_local[:3] == pytest.approx([0, EQUATORIAL_RADIUS + 10, 0], abs=1e-6)
    east, north, up = poses.rotation_matrix(earth_T_local[3:]).T
    assert np.allclose([east, north, up], [[-1, 0, 0], [0, 0, 1], [0, 1, 0]])
    assert Datum(90, 0, 0).earth_T_local()[:3] == pytest.approx([0, 0, POLAR_RADIUS], abs=1e-5)


@pytest.mark.parametrize("datum", [Datum(47.4, 8.5, 450), Datum(-33.9, -179.999, -20)])
def test_the_axes_point_east_north_and_up_and_the_way_back_is_exact(datum):
    steps = datum.to_local(np.array(datum) + np.diag([1e-6, 1e-6, 1]))[[1, 0, 2]]
    assert np.allclose(steps / np.linalg.norm(steps, axis=1, keepdims=True), np.eye(3), atol=1e-6)
    points = np.random.default_rng(0).normal(size=(5, 3)) * [2e4, 2e4, 100]
    for local in (points, points[0], points[:1], points[:0]):
        assert datum.to_local(datum.to_geodetic(local)) == pytest.approx(local, abs=1e-4)
