import gtsam
import numpy as np
import pytest

from mac_ros.geometry.groups import SE2, SE3

ROTATION_FIRST = [3, 4, 5, 0, 1, 2]


@pytest.mark.parametrize("angle", [0, 1e-9, 1e-4, 0.5, 3.1, np.pi - 1e-7])
@pytest.mark.parametrize("group", [SE2, SE3], ids=["2d", "3d"])
def test_exp_log_and_adjoint_are_gtsams(group, angle):
    tangent = np.random.default_rng(0).normal(size=group.dof)
    tangent[group.space :] *= angle / np.linalg.norm(tangent[group.space :])
    order = [0, 1, 2] if group.planar else ROTATION_FIRST
    theirs = (gtsam.Pose2 if group.planar else gtsam.Pose3).Expmap(tangent[order])
    ours = group.exp(tangent[None])
    np.testing.assert_allclose(ours[0], theirs.matrix(), atol=1e-7)
    np.testing.assert_allclose(group.log(ours)[0], tangent, atol=1e-6)
    adjoint = theirs.AdjointMap()[np.ix_(order, order)]
    np.testing.assert_allclose(group.adjoint(ours)[0], adjoint, atol=1e-7)
    np.testing.assert_allclose(group.from_rows(group.to_rows(ours)), ours, atol=1e-9)
