"""An independent batch solve, written straight against GTSAM."""

import gtsam
import numpy as np

from mac_ros.geometry.poses import Trajectory


def _pose(row, planar):
    x, y, z, qx, qy, qz, qw = row
    rotation = gtsam.Rot3.Quaternion(qw, qx, qy, qz)
    return gtsam.Pose2(x, y, rotation.yaw()) if planar else gtsam.Pose3(rotation, [x, y, z])


def _planar_cost(edges, values, cauchy):
    """With the logarithm for a residual. GTSAM 4.2's factors take x, y and yaw instead."""
    cost = 0.0
    for edge in edges:
        source, target = (values.atPose2(int(edge[end])) for end in ("source", "target"))
        residual = gtsam.Pose2.Logmap(_pose(edge["pose"], True).between(source.between(target)))
        chi2 = residual @ edge["information"][np.ix_([0, 1, 5], [0, 1, 5])] @ residual
        if cauchy and edge["closure"]:
            cost += gtsam.noiseModel.mEstimator.Cauchy.Create(cauchy).loss(np.sqrt(chi2))
        else:
            cost += chi2 / 2
    return cost


def gtsam_optimum(edges, start: Trajectory, cauchy=None):
    """Positions (n, 3) and cost of a connected graph, with its first pose at the origin."""
    planar = not edges["information"][:, 2, 2].any()
    order = [0, 1, 5] if planar else [3, 4, 5, 0, 1, 2]
    between = gtsam.BetweenFactorPose2 if planar else gtsam.BetweenFactorPose3
    graph, values, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    for edge in edges:
        model = noise.Gaussian.Information(edge["information"][np.ix_(order, order)])
        if cauchy and edge["closure"]:
            model = noise.Robust.Create(noise.mEstimator.Cauchy.Create(cauchy), model)
        measured = _pose(edge["pose"], planar)
        graph.add(between(int(edge["source"]), int(edge["target"]), measured, model))
    keys = np.union1d(edges["source"], edges["target"])
    rows = start.at(keys)
    for key, row in zip(keys.tolist(), rows, strict=True):
        values.insert(key, _pose(rows[0], planar).between(_pose(row, planar)))
    prior = gtsam.PriorFactorPose2 if planar else gtsam.PriorFactorPose3
    origin = _pose([0, 0, 0, 0, 0, 0, 1], planar)
    graph.add(prior(int(keys[0]), origin, noise.Isotropic.Sigma(len(order), 1e-3)))
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setRelativeErrorTol(1e-12)
    parameters.setAbsoluteErrorTol(1e-12)
    result = gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
    if planar:
        return gtsam.utilities.extractPose2(result) * [1, 1, 0], _planar_cost(edges, result, cauchy)
    return gtsam.utilities.extractPose3(result)[:, 9:], graph.error(result)


def farthest(trajectory, positions):
    return np.linalg.norm(trajectory.poses[:, :3] - positions, axis=1).max()
