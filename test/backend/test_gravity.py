"""Gravity and fixed poses, through a Sparsifier and an Estimator."""

import gtsam
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mac_ros import MacRosError, Sparsifier
from mac_ros.backend.estimator import Estimator
from mac_ros.graph.placement import Start

STEP_SIGMAS = np.repeat([0.02, 0.003], 3)
STEP = np.diag(STEP_SIGMAS**2)
UPSIDE_DOWN, CAMERA = (180, 10, 0), (-90, 0, -90)


def pose(degrees=(0, 0, 0), position=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    matrix[:3, 3] = position
    return matrix


def road(count, turn=0.5, mounting=(0, 0, 0), drift=0.0, seed=0):
    """On level ground: true poses, and steps whose pitch drifts by so many degrees each."""
    rng, body = np.random.default_rng(seed), pose(mounting)
    step, truth, steps = pose((0, 0, turn), (1, 0, 0)), [body], []
    for _ in range(count - 1):
        truth.append(truth[-1] @ np.linalg.inv(body) @ step @ body)
        error = rng.normal(0, STEP_SIGMAS / 3)
        error = pose(np.degrees(error[3:]) + np.array([0, drift, 0]), error[:3])
        steps.append(np.linalg.inv(body) @ step @ error @ body)
    return np.array(truth), steps


def down(world_T_body, rng, sigma=0.01):
    return -9.81 * (world_T_body[2, :3] + rng.normal(0, sigma, 3))


def drive(steps, measure=lambda *_: None, every=20, estimator=None):
    sparsifier, estimator = Sparsifier(), estimator or Estimator()
    measure(sparsifier, 0)
    for key, step in enumerate(steps, 1):
        sparsifier.add_odometry(key - 1, key, step, STEP)
        measure(sparsifier, key)
        if key % every == 0 or key == len(steps):
            estimator.follow(sparsifier.cycle())
    return sparsifier, estimator


def with_gravity(truth):
    rng = np.random.default_rng(1)
    return lambda sparsifier, key: sparsifier.add_gravity(key, down(truth[key], rng), 0.01)


def height_error(estimator):
    return np.sqrt(np.mean(estimator.trajectory().poses[:, 2] ** 2))


@pytest.mark.parametrize(("mounting", "every"), [((0, 0, 0), 5), (UPSIDE_DOWN, 50), (CAMERA, 400)])
def test_gravity_at_least_halves_the_error_in_height_when_the_pitch_drifts(mounting, every):
    truth, steps = road(400, mounting=mounting, drift=0.02)
    without = truth[0] @ drive(steps, every=400)[1].trajectory().matrices()
    sparsifier, estimator = drive(steps, with_gravity(truth), every)
    assert abs(estimator.pose(399)[2]) < abs(without[-1, 2, 3]) / 2  # before any last refinement
    assert height_error(estimator) < np.sqrt(np.mean(without[:, 2, 3] ** 2)) / 2
    assert np.abs(estimator.pose(0)[:3]).max() < 1e-6 and not estimator.located(0)
    status = sparsifier.status()
    assert (status.loop_closures_seen, status.evidence, status.noise) == (0, 400, ())


def test_the_poses_and_the_covariance_are_those_of_gtsams_attitude_factors():
    truth, steps = road(40, turn=3, mounting=(5, 20, 0), drift=0.1)
    rng = np.random.default_rng(0)
    gravity = [down(each, rng) for each in truth]
    estimator = drive(
        steps,
        lambda sparsifier, key: sparsifier.add_gravity(key, gravity[key], 0.01),
        estimator=Estimator(kernel="none"),
    )[1]
    ours = estimator.trajectory().matrices()

    sigmas, graph, values = (
        gtsam.noiseModel.Diagonal.Sigmas,
        gtsam.NonlinearFactorGraph(),
        gtsam.Values(),
    )
    attitude = getattr(gtsam, "Pose3AttitudeFactor", None) or gtsam.AttitudeFactorPose3
    below = gtsam.Unit3(np.array([0, 0, -1.0]))
    for key, vector in enumerate(gravity):
        values.insert(key, gtsam.Pose3(truth[key]))
        graph.add(attitude(key, below, sigmas([0.01] * 2), gtsam.Unit3(vector)))
    for key, step in enumerate(steps):
        graph.add(
            gtsam.BetweenFactorPose3(key, key + 1, gtsam.Pose3(step), sigmas(STEP_SIGMAS[::-1]))
        )
    graph.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(ours[0]), sigmas([10, 10] + [1e-5] * 4)))
    values = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    np.testing.assert_allclose(ours, [values.atPose3(key).matrix() for key in range(40)], atol=2e-3)
    turn = np.kron(np.eye(2), ours[39, :3, :3])
    marginal = np.roll(gtsam.Marginals(graph, values).marginalCovariance(39), 3, axis=(0, 1))
    expected = (turn @ marginal @ turn.T).diagonal()
    np.testing.assert_allclose(estimator.covariance(39).diagonal(), expected, rtol=0.03)


def test_a_wild_direction_is_outvoted_and_a_false_closure_is_still_found():
    truth, steps = road(250, turn=3)
    honest = with_gravity(truth)

    def measure(sparsifier, key):
        if key % 25:
            honest(sparsifier, key)
        else:
            sparsifier.add_gravity(key, (5, 0, -1))
        if key > 120 and key % 8 == 0:
            seen = np.linalg.inv(truth[key - 120]) @ truth[key]
            wrong = pose((0, 0, 40), (6, 0, 0)) if key == 200 else np.eye(4)
            sparsifier.add_loop_closure(key - 120, key, seen @ wrong, STEP)

    sparsifier, estimator = drive(steps, measure, every=10)
    assert [rejection.target for rejection in sparsifier.rejections()] == [200]
    assert height_error(estimator) < 0.15


@pytest.mark.parametrize("mounting", [(0, 0, 0), (15, 20, 0)])
def test_fixes_on_a_straight_road_leave_the_tilt_as_the_odometry_gave_it(mounting):
    truth, steps = road(200, turn=0, mounting=mounting)
    rng, estimator = np.random.default_rng(0), Estimator()
    if any(mounting):
        first = np.append(np.zeros(3), Rotation.from_matrix(truth[0, :3, :3]).as_quat())
        estimator.starts = {0: Start(0, 0, first)}

    def measure(sparsifier, key):
        if key % 2:
            place = truth[key, [1, 0, 2], 3] + rng.normal(0, [1, 1, 2])
            sparsifier.add_position(key, place, np.diag([1, 1, 4]))

    sparsifier, _ = drive(steps, measure, 40, estimator)
    ups = estimator.trajectory().matrices()[:, 2, :3]
    assert np.degrees(np.arccos((ups * truth[:, 2, :3]).sum(axis=1).min())) < 3
    assert estimator.report.evidence == 100 and not estimator.is_level(0)

    sparsifier.withdraw(sparsifier.graph()["id"][:1])  # the assumption keeps no pose alive
    assert estimator.follow(sparsifier.cycle()).poses == 199


def test_fixes_that_show_a_tilt_overrule_the_odometrys():
    truth, steps = road(150, turn=2, mounting=(25, -20, 0))

    def measure(sparsifier, key):
        sparsifier.add_position(key, truth[key, :3, 3], 0.01 * np.eye(3))

    poses = drive(steps, measure, 50)[1].trajectory().matrices()
    np.testing.assert_allclose(poses, truth, atol=0.1)


def test_gravity_leaves_a_planar_graph_alone_and_outlasts_it_and_a_restart(tmp_path):
    estimator = Estimator()
    with Sparsifier(state_dir=str(tmp_path)) as first:
        for key in range(5):
            first.add_odometry(key, key + 1, (1, 0, 0))
            first.add_gravity(key, (1, 0, -1))  # nose down by 45°
        estimator.follow(first.cycle())
        np.testing.assert_allclose(
            estimator.trajectory().matrices()[5], pose(position=(5, 0, 0)), atol=1e-9
        )
        first.add_odometry(5, 6, pose(position=(1, 0, 0)), STEP)
        estimator.follow(first.cycle())
    with Sparsifier(state_dir=str(tmp_path)) as second:
        restarted = Estimator()
        restarted.follow(second.cycle())
    expected = pose((0, 45, 0), (18**0.5, 0, -(18**0.5)))
    for follower in (estimator, restarted):
        np.testing.assert_allclose(follower.matrix(6), expected, atol=1e-3)


@pytest.mark.parametrize("planar", [False, True])
def test_fixed_poses_stay_however_the_odometry_disagrees(planar):
    sparsifier, estimator = Sparsifier(dimension="2d" if planar else "3d"), Estimator()
    fixed = {0: pose((0, 0, 90), (5, 5, 0)), 10: pose((0, 0, 90), (5, 25, 0))}
    for key in range(12):
        sparsifier.add_odometry(key, key + 1, (1, 0, 0))
    for key, matrix in fixed.items():
        sparsifier.fix_pose(key, matrix)
        estimator.follow(sparsifier.cycle())
    poses = estimator.trajectory().matrices()
    np.testing.assert_allclose(poses[list(fixed)], list(fixed.values()), atol=1e-5)
    np.testing.assert_allclose(poses[[5, 12], 1, 3], [15, 27], atol=1e-4)
    assert not sparsifier.rejections()


@pytest.mark.parametrize(
    ("gravity", "sigma", "cause"),
    [
        ((0, 0, 0), None, "zero"),
        ((0, np.nan, 1), None, "NaN"),
        ((0, 1), None, "3 numbers"),
        ("down", None, "cannot be read"),
        ((0, 0, -1), 0, "positive"),
        ((0, 0, -1), np.eye(2), "one positive number"),
    ],
)
def test_a_bad_gravity_is_refused_with_its_cause(gravity, sigma, cause):
    sparsifier = Sparsifier()
    with pytest.raises(MacRosError, match=f"gravity at a3: .*{cause}"):
        sparsifier.add_gravity("a3", gravity, sigma)
    assert sparsifier.status().invalid == 1
