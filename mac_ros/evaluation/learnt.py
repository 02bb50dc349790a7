"""Edges with the noise and bias that were learnt, for a solver that takes edges at their word."""

from collections.abc import Iterable

import numpy as np

from mac_ros.estimation.noise import NoiseModel, SensorNoise
from mac_ros.geometry.groups import transposed
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.edges import Edges, concatenated, make_edges
from mac_ros.graph.pose_graph import PoseGraph


def differs_from_stated(noise: Iterable[SensorNoise]) -> bool:
    """Whether any sensor is other than it states."""
    return any(each != SensorNoise(each.sensor, each.first_key) for each in noise)


def as_learnt(edges: Edges, noise: tuple[SensorNoise, ...]) -> Edges:
    """The same measurements, each once, in another order and under other ids.

    Where nothing was learnt, they are the edges themselves.
    """
    if not differs_from_stated(noise):
        return edges
    graph = PoseGraph.of(edges[np.sort(np.unique(edges["id"], return_index=True)[1])])
    odometry, relative = graph.odometry, np.flatnonzero(graph.constraints.i >= 0)
    model, rows = NoiseModel.of(noise, odometry), odometry.stepped()
    i, j, i_T_j, root = model.steps(odometry, rows).joined(model.constraints(graph, relative))[:4]
    closure = np.concatenate([np.zeros(len(rows), bool), graph.constraints.is_closure[relative]])
    pose, information = graph.group.to_rows(i_T_j), transposed(root) @ root
    restated = make_edges(odometry.keys[i], odometry.keys[j], pose, information, closure)
    return concatenated([restated, edges[is_absolute(edges)]])
