import numpy as np
import pytest
from support.graph_files import PLANAR, SPATIAL

from mac_ros import MacRosError, Sparsifier
from mac_ros.errors import InputError
from mac_ros.formats.reading import read_recording
from mac_ros.graph.covariances import covariance_of
from mac_ros.graph.edges import is_planar


def test_dimension_marginalises_or_lifts(read):
    spatial, flat = read(SPATIAL).edges, read(SPATIAL, dimension="2d").edges
    plane = np.ix_(range(3), [0, 1, 5], [0, 1, 5])
    assert is_planar(flat).all()
    np.testing.assert_allclose(covariance_of(flat)[plane], covariance_of(spatial)[plane])
    lifted = read(PLANAR, dimension="3d", default_sigma_translation=0.5).edges
    np.testing.assert_allclose(lifted["information"][:, 2, 2], 4)


def test_settings_that_would_do_nothing_are_refused(read):
    with pytest.raises(InputError, match="no TORO edges"):
        read(PLANAR, toro_order="g2o")
    with pytest.raises(InputError, match="--odometry-topic does not apply"):
        read(PLANAR, odometry_topic="/odom")


def test_a_renamed_store_is_not_called_a_damaged_bag(tmp_path):
    with Sparsifier(state_dir=str(tmp_path)) as sparsifier:
        sparsifier.add_odometry(0, 1, (1.0, 0.0, 0.0))
        sparsifier.cycle()
    store = tmp_path / "state.sqlite3"
    assert len(read_recording(store).edges) == 1
    backup = store.rename(tmp_path / "backup.db")
    with pytest.raises(MacRosError, match=r"is a saved map.*as state\.sqlite3"):
        read_recording(backup)
