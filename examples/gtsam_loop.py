"""Sparsifier inside a plain GTSAM loop, with no ROS.

The robot drives laps of a circle, and one closure in 25 is false. iSAM2 holds the odometry and at
most 20 closures. Beside it, mac_ros's own back end also uses the closures that were dropped.
docs/tutorial_gtsam.md goes through this file.
"""

import gtsam
import numpy as np

import mac_ros
from mac_ros.backend.estimator import Estimator

LAP, POSES = 50, 300
SIGMAS = np.array([0.02, 0.02, 0.01])  # x, y, yaw
rng = np.random.default_rng(0)
truth = [gtsam.Pose2.Expmap(np.array([n, 0, 2 * np.pi * n / LAP])) for n in range(POSES)]


def measure(i: int, j: int) -> tuple[list[float], np.ndarray]:
    pose = truth[i].between(truth[j]).retract(rng.normal(0, SIGMAS))
    return [pose.x(), pose.y(), pose.theta()], np.diag(SIGMAS**2)


def between_factor(edge: np.void) -> gtsam.BetweenFactorPose2:
    x, y, _, _, _, qz, qw = edge["pose"]
    noise = gtsam.noiseModel.Gaussian.Information(edge["information"][np.ix_([0, 1, 5], [0, 1, 5])])
    pose = gtsam.Pose2(x, y, 2 * np.arctan2(qz, qw))
    return gtsam.BetweenFactorPose2(int(edge["source"]), int(edge["target"]), pose, noise)


sparsifier = mac_ros.Sparsifier(budget=20)
isam, graph, guesses = gtsam.ISAM2(), gtsam.NonlinearFactorGraph(), gtsam.Values()
graph.add(gtsam.PriorFactorPose2(0, truth[0], gtsam.noiseModel.Isotropic.Sigma(3, 1e-3)))
guesses.insert(0, latest := truth[0])
slots = {}  # an edge's id -> its index in iSAM2
estimator = Estimator()

for key in range(1, POSES):
    step, covariance = measure(key - 1, key)
    sparsifier.add_odometry(key - 1, key, step, covariance)
    guesses.insert(key, latest := latest.compose(gtsam.Pose2(*step)))
    if key >= LAP:
        seen = key - LAP if key % 25 != 24 else key - LAP // 2  # or a place that only looks alike
        sparsifier.add_loop_closure(seen, key, *measure(key - LAP, key))
    if key % 10 == 9:
        cycle = sparsifier.cycle(full=key == POSES - 1)
        for edge in cycle.added:
            slots[edge["id"]] = isam.getFactorsUnsafe().size() + graph.size()
            graph.add(between_factor(edge))
        isam.update(graph, guesses, [slots.pop(id_) for id_ in cycle.removed["id"]])
        graph, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
        latest = isam.calculateEstimate().atPose2(key)
        estimator.follow(cycle)


def error(positions: np.ndarray) -> str:
    distances = np.linalg.norm(positions[:, :2] - [pose.translation() for pose in truth], axis=1)
    return f"{distances.mean():.3f} m"


status = sparsifier.status()
print(f"closures kept: {status.retained} of {status.loop_closures_seen}")
print(f"closures rejected: {status.rejected}")
print(f"closures evicted: {status.evictions}")
print(f"factors in iSAM2: {isam.getFactorsUnsafe().nrFactors()}")
print(f"mean error of iSAM2: {error(gtsam.utilities.extractPose2(isam.calculateEstimate()))}")
print(f"mean error of the Estimator: {error(estimator.trajectory().poses)}")
