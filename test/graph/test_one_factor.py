import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mac_ros import MacRosError
from mac_ros.geometry import poses
from mac_ros.geometry.groups import OFF_PLANE
from mac_ros.graph.checks import check_factors
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.edges import EDGE
from mac_ros.graph.one_factor import edge_from_caller, ordinary_edge

ODD = [0, -0.0, -1, 1e-13, 1e-8, 999.9, 1e3, 1e6, 1e10, np.inf, np.nan]


def random_pose(rng):
    """As a caller gives it, and as seven numbers."""
    planar, pose = rng.normal(size=3) * 3, rng.normal(size=7)
    match rng.integers(5):
        case 0:
            return planar, poses.from_planar(planar)
        case 1:
            matrix = np.eye(4)
            matrix[:3] = np.column_stack([Rotation.from_quat(pose[3:]).as_matrix(), pose[:3]])
            matrix = matrix.round(rng.choice([4, 20]))
            return matrix, np.r_[matrix[:3, 3], Rotation.from_matrix(matrix[:3, :3]).as_quat()]
        case 2:
            pose[2:5] *= rng.choice([0, 1e-7, 1e-3])
        case 3:
            pose[rng.integers(7)] = rng.choice(ODD)
    return pose, pose


def random_covariance(rng):
    root = rng.normal(size=(6, rng.choice([2, 6, 9, 9]))) * 10 ** rng.uniform(-3, 0.5, (6, 1))
    covariance = root @ root.T
    match rng.integers(8):
        case 0:
            covariance = np.zeros((6, 6))
        case 1:
            covariance = np.diag(np.diag(covariance))
        case 2 | 3:
            covariance[OFF_PLANE] = covariance[:, OFF_PLANE] = 0
            covariance[OFF_PLANE, OFF_PLANE] = rng.choice([0, 1e6])
        case 4:
            covariance *= 1 + rng.normal(size=(6, 6)) * 10 ** rng.uniform(-16, -2)
    if rng.random() < 0.2:
        row = rng.integers(6)
        covariance[row, rng.choice([row, rng.integers(6)])] = rng.choice(ODD)
    return covariance


@pytest.mark.filterwarnings("error")
def test_one_factor_gives_the_edge_or_the_refusal_that_a_table_of_factors_gives():
    rng, ordinary = np.random.default_rng(0), 0
    for _ in range(1500):
        noise = NoiseSettings(
            dimension=str(rng.choice(["auto", "auto", "2d", "3d"])),
            default_sigma_rotation=float(rng.choice([0.01, 0.01, 0.3, 1e-7, 50])),
        )
        keys, closure = rng.integers(2**64, size=2, dtype=np.uint64).tolist(), rng.random() < 0.5
        (given, pose), covariance = random_pose(rng), random_covariance(rng)
        expected, refusals = check_factors(keys[:1], keys[1:], pose, covariance, closure, 0, noise)
        if refusals:
            with pytest.raises(MacRosError, match=refusals[0].cause[:20]):
                edge_from_caller(*keys, given, covariance, closure, noise)
            continue
        edge = edge_from_caller(*keys, given, covariance, closure, noise)
        assert all((edge[name] == expected[name]).all() for name in EDGE.names)
        ordinary += ordinary_edge(*keys, pose.tolist(), covariance, closure, noise) is not None
    assert ordinary > 400
