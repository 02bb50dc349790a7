import numpy as np
import pytest

from mac_ros.backend.solver import solve
from mac_ros.errors import InputError
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.formats.trajectories import write_tum
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory


@pytest.mark.parametrize("world", [worlds.manhattan(200), worlds.grid3d(4)], ids=["2d", "3d"])
def test_agrees_with_evo(world, tmp_path):
    files = pytest.importorskip("evo.tools.file_interface")
    from evo.core import metrics

    estimate = solve(world.edges).trajectory
    write_tum(tmp_path / "ours.tum", estimate)
    write_tum(tmp_path / "true.tum", world.truth)
    ours, true = (files.read_tum_trajectory_file(tmp_path / f"{n}.tum") for n in ("ours", "true"))
    ours.align(true)
    ate = metrics.APE(metrics.PoseRelation.translation_part)
    rpe = metrics.RPE(metrics.PoseRelation.rotation_angle_deg)
    errors = trajectory_errors(estimate, world.truth)
    for name, metric in (("ate", ate), ("rpe", rpe)):
        metric.process_data((true, ours))
        for kind in ("rmse", "mean"):
            theirs = metric.get_all_statistics()[kind]
            assert getattr(errors, f"{name}_{kind}") == pytest.approx(theirs, rel=1e-7)


def test_a_rigid_motion_is_no_error_but_a_mirror_image_is():
    truth = worlds.grid3d(3).truth
    motion = np.concatenate([[5, -2, 1], poses.quaternion_of(np.array([0.3, 2.0, -1.0]))])
    moved = trajectory_errors(Trajectory(truth.keys, poses.compose(motion, truth.poses)), truth)
    assert (moved.ate_rmse, moved.rpe_rmse) == pytest.approx((0, 0), abs=1e-9)
    mirrored = Trajectory(truth.keys, truth.poses * [-1, 1, 1, 1, 1, 1, 1])
    assert trajectory_errors(mirrored, truth).ate_rmse > 0.5


def test_rpe_does_not_step_between_sessions():
    truth = worlds.sessions(2, 30).truth
    turned = truth.poses.copy()
    turned[30:] = poses.compose(poses.from_planar(np.array([0, 0, 1.0])), turned[30:])
    assert trajectory_errors(Trajectory(truth.keys, turned), truth).rpe_rmse < 1e-9


def test_trajectories_that_share_nothing_are_refused():
    truth = worlds.manhattan(20).truth
    with pytest.raises(InputError, match="share 0 poses"):
        trajectory_errors(Trajectory(truth.keys + np.uint64(100), truth.poses), truth)
