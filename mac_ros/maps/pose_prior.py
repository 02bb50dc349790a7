"""What the measurements that leave a robot's window knew, as one closure to the fixed map."""

import numpy as np

from mac_ros.backend.estimator import Estimator
from mac_ros.estimation.evidence import Evidence
from mac_ros.estimation.noise import SensorNoise
from mac_ros.geometry import poses
from mac_ros.geometry.groups import PLANE
from mac_ros.graph.absolute import KNOWN_HEADING, is_position
from mac_ros.graph.edges import Edges, concatenated, make_edges, no_edges
from mac_ros.maps.fixed_map import FixedMap


def prior_of(key: int, leaving: Edges, fixed: FixedMap, noise: tuple[SensorNoise, ...]) -> Edges:
    """From the steps that lead to this pose, and the constraints that place those in the map.

    None of them stays in the graph, so nothing counts twice. Fixes that show no heading give none.
    """
    edges = concatenated([fixed.edges(steps=1), leaving])
    estimator = Estimator(noise=fixed.noise)
    evidence = Evidence(edges[edges["closure"]], edges["id"][:0], noise)
    estimator.take_whole(edges[~edges["closure"]], evidence)
    estimator.catch_up()
    world_T_key, covariance = estimator.pose(key), estimator.covariance(key)
    if is_position(leaving[leaving["closure"]]).all() and covariance[5, 5] > KNOWN_HEADING**2:
        return no_edges()
    turn = np.kron(np.eye(2), poses.rotation_matrix(world_T_key[3:]))
    axes = PLANE if estimator.planar else np.arange(6)
    information = np.linalg.inv((turn.T @ covariance @ turn)[np.ix_(axes, axes)])
    information = (information + information.T) / 2
    root_T_key = poses.between(estimator.pose(fixed.root), world_T_key)
    return make_edges([fixed.root], [key], root_T_key[None], information[None], True)
