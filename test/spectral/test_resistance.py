import numpy as np
import pytest
from support.laplacians import random_laplacian

from mac_ros.spectral.resistance import ResistanceSketch

pytestmark = pytest.mark.usefixtures("each_solver")


def test_the_sketch_estimates_resistance_and_redundancy():
    laplacian, dense = random_laplacian()
    i, j, inverse = laplacian.i, laplacian.j, np.linalg.pinv(dense)
    exact = inverse[i, i] + inverse[j, j] - 2 * inverse[i, j]
    sketch = ResistanceSketch(laplacian, 4000, np.random.default_rng(0))
    assert np.allclose(sketch.resistance(i, j), exact, rtol=0.1)
    assert np.allclose(sketch.redundancy(slice(None)), 1 - laplacian.weights * exact, rtol=0.1)
