import gtsam
import numpy as np

from mac_ros.evaluation import worlds
from mac_ros.geometry import poses


def test_pose_algebra_is_gtsams():
    a, b = worlds.grid3d(2).truth.poses[[3, 6]]
    A, B = (gtsam.Pose3(gtsam.Rot3.Quaternion(p[6], *p[3:6]), p[:3]) for p in (a, b))
    ours, theirs = poses.between(a, b), A.between(B)
    assert np.allclose(ours[:3], theirs.translation())
    assert np.allclose(poses.rotation_matrix(ours[3:]), theirs.rotation().matrix())
    assert np.allclose(poses.rotation_vector(ours[3:]), gtsam.Rot3.Logmap(theirs.rotation()))
    assert np.allclose(poses.adjoint(a), np.roll(A.AdjointMap(), 3, axis=(0, 1)))
    blended = poses.blended(a, b, np.array([0.3]))
    assert np.allclose(blended[:3], 0.7 * a[:3] + 0.3 * b[:3])
    slerped = A.rotation().slerp(0.3, B.rotation())
    assert np.allclose(poses.rotation_matrix(blended[3:]), slerped.matrix())
