import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mac_ros.evaluation import worlds
from mac_ros.graph.checks import check_factors
from mac_ros.graph.covariances import NoiseSettings, covariance_of, in_one_dimension
from mac_ros.graph.edges import is_planar

STEP, TILTED = [1, 0, 0, 0, 0, 0, 1], [1, 0, 0, 0.6, 0, 0, 0.8]


def check(pose=STEP, variances=(1,) * 6, target=1, **noise):
    covariance = np.diag(variances) if np.ndim(variances) == 1 else variances
    return check_factors([0], [target], pose, covariance, False, 0, NoiseSettings(**noise))


@pytest.mark.parametrize(
    ("factor", "cause"),
    [
        ({"target": 0}, "to itself"),
        ({"pose": [np.nan, *STEP[1:]]}, "NaN"),
        ({"pose": [1, 0, 0, 0, 0, 0, 0]}, "quaternion is zero"),
        ({"variances": [1, 1, 1, 1, 1, np.nan]}, "NaN"),
        ({"variances": [-1, 1, 1, 1, 1, 1]}, "not positive definite"),
        ({"variances": np.ones((6, 6))}, "not positive definite"),
        ({"variances": np.eye(6) + np.eye(6, k=1) / 2}, "not symmetric"),
    ],
)
def test_a_bad_factor_is_refused_with_its_cause(factor, cause):
    edges, [refusal] = check(**factor)
    assert not len(edges) and cause in refusal.cause


@pytest.mark.parametrize(
    ("factor", "planar", "weight"),
    [
        ({"variances": [1, 1, 0, 0, 0, 0.25]}, True, 4),
        ({"variances": [1, 1, 1e6, np.inf, 99999, 0.25]}, True, 4),
        ({"variances": [0] * 6, "default_sigma_rotation": 0.1}, True, 100),
        ({"variances": [1, 1, 1, 0.1, 0.2, 0.2]}, False, 3),
        ({"variances": [0] * 6, "pose": TILTED, "default_sigma_rotation": 0.1}, False, 50),
        ({"variances": [1, 1, 1, 1, 1, 0.25], "pose": TILTED, "dimension": "2d"}, True, 4),
        (
            {"variances": [1, 1, 0, 0, 0, 1], "dimension": "3d", "default_sigma_rotation": 1},
            False,
            0.5,
        ),
    ],
)
def test_dimension_and_weight(factor, planar, weight):
    edges, _ = check(**factor)
    assert is_planar(edges)[0] == planar and edges["weight"][0] == pytest.approx(weight)


ROUGH = [1, 0, 1e-3, 2e-3, -1e-3, 0, 1]


@pytest.mark.parametrize("huge", [1e3, 99999, 1e12, np.finfo(float).max, np.inf])
def test_unmeasured_axes_make_rough_motion_planar_but_not_a_climb(huge):
    variances = [0.01, 0.01, huge, huge, huge, 0.25]
    [floor], [climb] = (check(pose, variances)[0] for pose in (ROUGH, TILTED))
    assert np.diag(floor["information"]) == pytest.approx([100, 100, 0, 0, 0, 4])
    assert not floor["pose"][2:5].any()
    assert 0 < climb["information"][2, 2] <= 1e-3


@pytest.mark.parametrize(
    ("stated", "taken"),
    [([1e6, 1e-5, 1e-5], [0.01, 1e-5, 1e-5]), ([1e-3, 1e300, 1e300], [1e-3, 1e-4, 1e-4])],
    ids=["wheels and an IMU", "height alone"],
)
def test_odometry_that_measures_some_axes_off_the_plane_stays_on_its_floor(stated, taken):
    covariances = [np.diag([1, 1, *stated, 1])] * 2
    edges, _ = check_factors(
        [0, 0], [1, 2], [ROUGH] * 2, covariances, [False, True], 0, NoiseSettings()
    )
    odometry, closure = (np.diag(covariance)[2:5] for covariance in covariance_of(edges))
    assert odometry == pytest.approx(taken)
    assert closure == pytest.approx(np.minimum(stated, 1e6))


@pytest.mark.parametrize(
    ("pose", "variances", "stored"),
    [
        (ROUGH, [0.01, 0.01, 1e6, 1e6, 1e12, 0.25], 11740610637852821671),
        (STEP, [1e-17, 0.01, 0, 0, 0, 1e-30], 9173491104864309096),
        (TILTED, [1e6, 1e6, 0, 0, 0, 1e9], 3007554978979380231),
        (TILTED, [1, 1e50, 1, 1e-20, 1, 1], 9598750781058571793),
    ],
)
def test_a_factor_keeps_the_id_that_it_has_in_stores_of_format_1(pose, variances, stored):
    assert check(pose, variances)[0]["id"].tolist() == [stored]


@pytest.mark.parametrize(
    ("stated", "taken"),
    [
        ([1e-5, 0, 1e12, 1e12, 1e12, 1e-3], [1e-5, 1e-5, 0, 0, 0, 1e-3]),
        ([1, 1, 0, 0, 0, 0], [1, 1, 0, 0, 0, 1e-4]),
        ([1, 1e-300, 0, 0, 0, 1], [1, 0.01, 0, 0, 0, 1]),
        ([1, 1, 0, 1e-6, 0, 1], [1, 1, 0.01, 1e-6, 1e-6, 1]),
        ([1, 1e-30, 0, 0, 0, 1], [1, 1e-12, 0, 0, 0, 1]),
        ([1, np.inf, 0, 0, 0, 1], [1, 1e6, 0, 0, 0, 1]),
        ([1e-11, 1e9, 0, 0, 0, 1], [1e-6, 1e6, 0, 0, 0, 1]),
    ],
)
def test_a_variance_gets_a_floor_and_a_cap(stated, taken):
    variances = np.diag(covariance_of(check(variances=stated)[0])[0])
    assert variances == pytest.approx(taken, rel=1e-6, abs=0)


@pytest.mark.filterwarnings("error")
@given(st.lists(st.floats(), min_size=7, max_size=7), st.sampled_from([STEP, ROUGH, TILTED]))
def test_any_covariance_is_refused_or_gives_finite_information(numbers, pose):
    covariance = np.diag(numbers[:6])
    covariance[0, 5] = covariance[5, 0] = numbers[6]
    edges, refusals = check(pose, covariance)
    assert len(edges) + len(refusals) == 1
    assert np.isfinite(edges["information"]).all() and (edges["weight"] > 0).all()


def test_an_id_tells_factors_apart_and_survives_a_message():
    edges = worlds.grid3d(6).edges
    flipped = edges["pose"] * [1, 1, 1, -1, -1, -1, -1]
    columns = edges["source"], edges["target"], flipped, covariance_of(edges), edges["closure"]
    assert (check_factors(*columns, 7, NoiseSettings())[0]["id"] == edges["id"]).all()
    variants = check(), check(TILTED), check(target=2), check(variances=[2] * 6)
    assert len({int(edges["id"][0]) for edges, _ in variants}) == 4


def test_one_spatial_edge_lifts_the_planar_ones():
    mixed = np.concatenate([check(variances=[0] * 6)[0], check(TILTED)[0]])
    lifted = in_one_dimension(mixed, NoiseSettings())
    assert not is_planar(lifted).any() and (lifted["id"] == mixed["id"]).all()
