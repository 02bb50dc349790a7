"""Closures that are carried to survivors, against simulated errors."""

import numpy as np
import pytest
from scipy.linalg import eigh

from mac_ros.geometry.groups import SE3
from mac_ros.graph.covariances import NoiseSettings, covariance_of
from mac_ros.graph.edges import make_edges
from mac_ros.graph.heirs import Heirs


def test_a_closure_is_carried_at_both_ends_and_over_two_generations():
    rng = np.random.default_rng(0)
    # 1 has the heir 0, and 2 has 3, which has 4. The closure is from 1 to 2.
    motions = SE3.exp(rng.normal(size=(4, 6)))
    sigmas = 1e-3 * rng.uniform(0.3, 3, (4, 6))
    rows, covariances = SE3.to_rows(motions), sigmas[:, :, None] ** 2 * np.eye(6)
    earlier = Heirs.of([1, 2], [0, 3], rows[:2], covariances[:2], expiry=10)
    heirs = earlier.followed_by(Heirs.of([3], [4], rows[2:3], covariances[2:3], 20), poses_seen=9)
    closure = make_edges([1], [2], rows[3:], np.linalg.inv(covariances[3:]), True)

    carried = heirs.carry(closure, NoiseSettings())
    assert carried[["id", "source", "target"]].tolist() == [(closure["id"][0], 0, 4)]
    zero_T_1, three_T_2, four_T_3, one_T_2 = (
        motion @ SE3.exp(sigma * rng.normal(size=(20_000, 6)))
        for motion, sigma in zip(motions, sigmas, strict=True)
    )
    drawn = zero_T_1 @ one_T_2 @ np.linalg.inv(four_T_3 @ three_T_2)
    errors = SE3.log(np.linalg.inv(SE3.from_rows(carried["pose"])) @ drawn)
    assert np.abs(errors.mean(axis=0)).max() < 3e-4
    assert eigh(np.cov(errors.T), covariance_of(carried)[0])[0] == pytest.approx(1, abs=0.06)

    later = heirs.followed_by(Heirs(), poses_seen=10)
    assert [key in later for key in (1, 2, 3)] == [False, False, True]
