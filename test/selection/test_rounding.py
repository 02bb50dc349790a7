import numpy as np
import pytest

from mac_ros.selection.rounding import madow_round


def test_madow_draws_each_item_with_its_probability():
    inclusion, rng = np.array([1, 0.2, 0, 0.8, 0.5, 0.5]), np.random.default_rng(0)
    draws = np.array([madow_round(inclusion, rng) for _ in range(4000)])
    assert (np.diff(draws) > 0).all()
    assert np.bincount(draws.ravel()) / 4000 == pytest.approx(inclusion, abs=0.03)
