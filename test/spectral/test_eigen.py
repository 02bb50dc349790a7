import numpy as np
import pytest
from support.laplacians import factored

from mac_ros.spectral.eigen import fiedler

pytestmark = pytest.mark.usefixtures("each_solver")


def lambda2(i, j, weight, guess=None):
    return fiedler(factored(i, j, weight), guess, np.random.default_rng(0))[0]


@pytest.mark.parametrize("n", [3, 10, 5000])
def test_closed_forms(n):
    step = np.arange(n)
    path, ring = 4 * np.sin(np.pi / 2 / n) ** 2, 4 * np.sin(np.pi / n) ** 2
    assert lambda2(step[:-1], step[1:], np.ones(n - 1)) == pytest.approx(path, rel=1e-8)
    assert lambda2(step, np.roll(step, 1), np.ones(n)) == pytest.approx(ring, rel=1e-8)
    i, j = np.triu_indices(min(n, 30), 1)
    assert lambda2(i, j, np.ones(len(i))) == pytest.approx(min(n, 30))


def test_a_guess_that_is_a_higher_eigenvector_does_not_mislead():
    step = np.arange(200)
    higher = np.cos(2 * np.pi * (step + 0.5) / 200) / 10
    value = lambda2(step[:-1], step[1:], np.ones(199), higher)
    assert value == pytest.approx(4 * np.sin(np.pi / 400) ** 2)


def test_weights_far_beyond_double_precision_act_as_rigid_links():
    i, j = np.arange(3), np.arange(1, 4)
    assert lambda2(i, j, [1e30, 1, 1e30]) == pytest.approx(1.0)  # two masses of 2 on one spring
