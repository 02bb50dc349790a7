"""GTSAM's stock GNC on the skeleton of all closures, with the odometry as known inliers."""

import time

import gtsam
import numpy as np

from mac_ros.backend import gtsam_objects
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.least_squares import LeastSquares
from mac_ros.estimation.noise import NoiseModel
from mac_ros.estimation.reckoning import Reckoning
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.graph.skeleton import Skeleton


def gnc(edges: Edges) -> tuple[Trajectory, np.ndarray, float]:
    """For one unbroken run: the trajectory, the outliers' ids, and the CPU seconds of the solve."""
    graph = PoseGraph.of(edges)
    constraints, reckoning = graph.constraints, Reckoning(graph.odometry, NoiseModel())
    skeleton = Skeleton(graph.odometry, constraints.i, constraints.j)
    chains = reckoning.chains(*skeleton.chain_ends())[0]
    factors = LeastSquares.on(skeleton, chains.joined(constraints.factors(slice(None)))).factors
    closure = np.append(np.zeros(len(chains.i), bool), constraints.is_closure)
    keys, nodes = np.arange(len(skeleton)), reckoning.poses(skeleton.rows)
    between = gtsam_objects.between_factors(*factors[:4], closure, Kernel("none"))
    problem = gtsam_objects.factor_graph(between + gtsam_objects.held_still(keys[:1], nodes[:1]))
    parameters = gtsam.GncLMParams()
    parameters.setKnownInliers([*np.flatnonzero(~closure).tolist(), len(closure)])
    started = time.process_time()
    optimizer = gtsam.GncLMOptimizer(problem, gtsam_objects.to_values(keys, nodes), parameters)
    nodes = gtsam_objects.from_values(optimizer.optimize(), graph.group.planar)
    seconds = time.process_time() - started
    outliers = optimizer.getWeights()[len(chains.i) : -1] < 0.5
    return Estimate(skeleton, reckoning, nodes).trajectory(), constraints.ids[outliers], seconds
