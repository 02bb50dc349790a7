import numpy as np
import pytest
from support.laplacians import random_laplacian

pytestmark = pytest.mark.usefixtures("each_solver")


def test_solve_is_the_pseudoinverse_also_after_an_update():
    laplacian, dense = random_laplacian()
    currents = laplacian.components.centre(np.random.default_rng(0).normal(size=(3, 40)))
    assert np.allclose(laplacian.solve(currents, 1e-10), currents @ np.linalg.pinv(dense))
    laplacian.strengthen(45, 2.0)
    column = np.eye(40)[laplacian.i[45]] - np.eye(40)[laplacian.j[45]]
    dense += 2 * np.outer(column, column)
    assert np.allclose(laplacian.solve(currents, 1e-10), currents @ np.linalg.pinv(dense))
