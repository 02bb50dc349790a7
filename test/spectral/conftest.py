import pytest

from mac_ros.spectral import factorization


@pytest.fixture(params=["Cholmod", "SuperLU", "iterative"])
def each_solver(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr("mac_ros.spectral.laplacian.fills_densely", lambda *_: True)
        return
    if request.param == "Cholmod" and factorization.cholmod is None:
        pytest.skip("scikit-sparse is not installed")
    monkeypatch.setattr(factorization, "Factorization", getattr(factorization, request.param))
