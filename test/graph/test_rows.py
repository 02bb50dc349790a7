import numpy as np
import pytest

from mac_ros.evaluation import worlds
from mac_ros.graph.checks import check_factors
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.rows import check_rows

TABLES = {"2d": worlds.laps(2, 20).edges, "3d": worlds.grid3d(3).edges}
SINGULAR = np.eye(6)
SINGULAR[:2, :2] = np.outer([0.1, 0.7], [0.1, 0.7])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dimension", TABLES)
@pytest.mark.parametrize(
    ("column", "entry", "value", "cause"),
    [
        ("pose", np.s_[0], np.nan, "pose holds NaN"),
        ("pose", np.s_[6], np.inf, "pose holds NaN"),
        ("pose", np.s_[1], 1e10, "value above"),
        ("pose", np.s_[3:], 0, "quaternion is zero"),
        ("information", np.s_[3], np.nan, "NaN or infinity"),
        ("information", np.s_[:], np.inf, "NaN or infinity"),
        ("information", np.s_[:], 0, "not positive definite"),
        ("information", np.s_[:], -np.eye(6), "not positive definite"),
        ("information", np.s_[:], SINGULAR, "not positive definite"),
        ("information", np.s_[:], np.diag([1, 1, 1, 0, 1, 1]), "not positive definite"),
        ("information", np.s_[:], np.eye(6) + np.eye(6, k=1) / 2, "not symmetric"),
        *(("weight", ..., value, "weight") for value in (0, -1, np.nan, np.inf)),
    ],
)
def test_only_the_bad_row_is_refused(dimension, column, entry, value, cause):
    edges = TABLES[dimension].copy()
    edges[column][7, entry] = value
    kept, sound, [refusal] = check_rows(edges)
    assert cause in refusal.cause and np.flatnonzero(~sound).tolist() == [7]
    assert (kept == np.delete(edges, 7)).all()


def test_a_quaternion_is_normalised_in_a_copy():
    edges = TABLES["3d"].copy()
    edges["pose"][3, 3:] *= 2
    kept, _, refusals = check_rows(edges)
    assert not refusals and np.allclose(kept["pose"], TABLES["3d"]["pose"])
    assert np.linalg.norm(edges["pose"][3, 3:]) == pytest.approx(2)


@pytest.mark.parametrize("dimension", ["2d", "3d"])
def test_whatever_passes_as_a_factor_passes_as_a_row(dimension):
    rng, n = np.random.default_rng(0), 3000
    turns = np.array([np.linalg.qr(matrix)[0] for matrix in rng.normal(size=(n, 6, 6))])
    axes = turns * 10 ** rng.uniform(-5, 0, (n, 1, 6))
    axes *= 10 ** rng.uniform(-8, 8, (n, 6, 1))
    columns = [0] * n, [1] * n, rng.normal(size=(n, 7)), axes @ axes.transpose(0, 2, 1)
    edges, _ = check_factors(*columns, False, 0, NoiseSettings(dimension=dimension))
    assert len(edges) > n / 2 and not check_rows(edges)[2]
