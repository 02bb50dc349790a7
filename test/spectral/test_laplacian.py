import numpy as np
import pytest
from support.spectra import dense_laplacian, random_graph
from threadpoolctl import threadpool_info

from mac_ros.spectral import factorization
from mac_ros.spectral.components import Components, spanning_forest
from mac_ros.spectral.eigen import fiedler
from mac_ros.spectral.laplacian import Laplacian
from mac_ros.spectral.resistance import ResistanceSketch
from mac_ros.spectral.threads import one_blas_thread


@pytest.fixture(params=["Cholmod", "SuperLU", "iterative"], autouse=True)
def each_solver(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr("mac_ros.spectral.laplacian.fills_densely", lambda *_: True)
        return
    if request.param == "Cholmod" and factorization.cholmod is None:
        pytest.skip("scikit-sparse is not installed")
    monkeypatch.setattr(factorization, "Factorization", getattr(factorization, request.param))


def factored(i, j, weight):
    components = Components(int(max(i.max(), j.max())) + 1, i, j)
    return Laplacian(components, i, j).factor(np.array(weight, float))


def lambda2(i, j, weight, guess=None):
    return fiedler(factored(i, j, weight), guess, np.random.default_rng(0))[0]


def random_laplacian(decades=2, breaks=0.0):
    fixed, candidates = random_graph(np.random.default_rng(1), 40, 15, decades, breaks)
    columns = [np.concatenate(pair) for pair in zip(fixed, candidates, strict=True)]
    return factored(*columns), dense_laplacian(fixed, candidates, range(15))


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


def test_solve_is_the_pseudoinverse_also_after_an_update():
    laplacian, dense = random_laplacian()
    currents = laplacian.components.centre(np.random.default_rng(0).normal(size=(3, 40)))
    assert np.allclose(laplacian.solve(currents, 1e-10), currents @ np.linalg.pinv(dense))
    laplacian.strengthen(45, 2.0)
    column = np.eye(40)[laplacian.i[45]] - np.eye(40)[laplacian.j[45]]
    dense += 2 * np.outer(column, column)
    assert np.allclose(laplacian.solve(currents, 1e-10), currents @ np.linalg.pinv(dense))


def test_the_sketch_estimates_resistance_and_redundancy():
    laplacian, dense = random_laplacian()
    i, j, inverse = laplacian.i, laplacian.j, np.linalg.pinv(dense)
    exact = inverse[i, i] + inverse[j, j] - 2 * inverse[i, j]
    sketch = ResistanceSketch(laplacian, 4000, np.random.default_rng(0))
    assert np.allclose(sketch.resistance(i, j), exact, rtol=0.1)
    assert np.allclose(sketch.redundancy(slice(None)), 1 - laplacian.weights * exact, rtol=0.1)


def test_the_forest_prefers_earlier_edges():
    i, j = np.array([[0, 1], [1, 0], [2, 2], [1, 2], [0, 2], [4, 3]]).T
    assert spanning_forest(5, i, j).tolist() == [0, 3, 5]


def test_the_thread_limit_is_lifted_by_the_last_one_out():
    before = [pool["num_threads"] for pool in threadpool_info()]
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert min(pool["num_threads"] for pool in threadpool_info()) == 1
    second.__exit__(None, None, None)
    assert [pool["num_threads"] for pool in threadpool_info()] == before
