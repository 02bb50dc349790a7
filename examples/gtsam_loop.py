"""Sparsifier inside a plain GTSAM loop, with no ROS.

The robot drives laps of a circle. iSAM2 holds the odometry and at most 20 loop closures.
"""

import gtsam
import numpy as np

import mac_ros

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

for key in range(1, POSES):
    step, covariance = measure(key - 1, key)
    sparsifier.add_odometry(key - 1, key, step, covariance)
    guesses.insert(key, latest := latest.compose(gtsam.Pose2(*step)))
    if key >= LAP:
        sparsifier.add_loop_closure(key - LAP, key, *measure(key - LAP, key))
    if key % 10 == 9:
        cycle = sparsifier.cycle()
        for edge in cycle.added:
            slots[edge["id"]] = isam.getFactorsUnsafe().size() + graph.size()
            graph.add(between_factor(edge))
        isam.update(graph, guesses, [slots.pop(id_) for id_ in cycle.removed["id"]])
        graph, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
        latest = isam.calculateEstimate().atPose2(key)

status, estimate = sparsifier.status(), isam.calculateEstimate()
errors = [truth[key].range(estimate.atPose2(key).translation()) for key in range(POSES)]
print(f"closures kept: {status.retained} of {status.loop_closures_seen}")
print(f"closures evicted: {status.evictions}")
print(f"factors in iSAM2: {isam.getFactorsUnsafe().nrFactors()}")
print(f"mean position error: {np.mean(errors):.3f} m")
