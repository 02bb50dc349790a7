"""GTSAM's stock GNC on the skeleton of all closures, with the odometry as known inliers."""

import time

import gtsam
import numpy as np

from mac_ros.backend import gtsam_objects
from mac_ros.backend.contraction import Contraction
from mac_ros.backend.settings import BackendSettings
from mac_ros.graph.edges import Edges, is_planar
from mac_ros.graph.noise import NoiseSettings
from mac_ros.graph.poses import Trajectory
from mac_ros.skeleton.groups import SE2, SE3
from mac_ros.skeleton.pose_graph import PoseGraph
from mac_ros.skeleton.skeleton import Estimate, no_estimate


def gnc(edges: Edges) -> tuple[Trajectory, np.ndarray, float]:
    """The trajectory, the ids of the outliers, and the CPU seconds of the solve."""
    graph = PoseGraph(NoiseSettings(), SE2 if is_planar(edges).all() else SE3)
    graph.add_odometry(edges[~edges["closure"]])
    slots = graph.add_closures(edges[edges["closure"]])
    now = Contraction(graph, slots, slots[:0], None, BackendSettings(kernel="none"))
    links = graph.ties(), graph.closures.motions(slots)
    nodes = no_estimate(graph.odometry).carried_to(now.skeleton, *links).nodes
    priors = gtsam_objects.held_still(now.keys[now.anchors()], nodes[now.anchors()])
    parameters = gtsam.GncLMParams()
    parameters.setKnownInliers(
        [*np.flatnonzero(~now.closure).tolist(), *range(len(now.i), len(now.i) + len(priors))]
    )
    factors = gtsam_objects.factor_graph([*now.terms.factor, *priors])
    started = time.process_time()
    optimizer = gtsam.GncLMOptimizer(factors, gtsam_objects.to_values(now.keys, nodes), parameters)
    values = optimizer.optimize()
    seconds = time.process_time() - started
    nodes[now.keys.argsort()] = gtsam_objects.from_values(values, graph.group.planar)
    outliers = optimizer.getWeights()[: len(now.i)][now.closure] < 0.5
    return (
        Estimate(now.skeleton, nodes).trajectory(),
        graph.closures.edges["id"][slots[outliers]],
        seconds,
    )
