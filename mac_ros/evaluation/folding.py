"""Fold the dropped closures into a sparse graph, for a back end that takes nothing else.

Each edge is restated to measure what the refined solution says, so that solution fits all of them
exactly. No edge gains information, and a subgraph never has more than the whole graph.
"""

import numpy as np

from mac_ros.backend.settings import BackendSettings
from mac_ros.estimation.evidence import Evidence
from mac_ros.estimation.least_squares import LeastSquares, linearised, squared
from mac_ros.estimation.noise import (
    CLOSURES,
    NoiseModel,
    SensorNoise,
    sensor_named,
    turning,
)
from mac_ros.formats.priors import horizontal
from mac_ros.geometry import poses
from mac_ros.geometry.groups import transposed
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.absolute import is_position
from mac_ros.graph.edges import Edges, fingerprint, make_edges
from mac_ros.graph.pose_graph import PoseGraph


def refined(
    graph: Edges, believed: Edges, noise: tuple[SensorNoise, ...], settings: BackendSettings
) -> Trajectory:
    """What the back end makes of a sparse graph, given all closures that are believed."""
    from mac_ros.backend.estimator import Estimator  # only this needs GTSAM

    estimator, once = Estimator(settings), np.unique(believed["id"], return_index=True)[1]
    estimator.take_whole(graph, Evidence(believed[np.sort(once)], graph["id"][:0], noise))
    return estimator.trajectory()


def folded(
    graph: Edges, solution: Trajectory, noise: tuple[SensorNoise, ...], settings: BackendSettings
) -> Edges:
    """The noise is the stated or the learnt, whichever is larger, and weakened by the kernel."""
    problem, odometry = LeastSquares.of(graph), PoseGraph.of(graph[~graph["closure"]]).odometry
    group, factors, closure = problem.group, problem.factors, graph["closure"]
    model, sensors = NoiseModel.of(noise, odometry), np.full(len(graph), CLOSURES)
    later = np.maximum(graph["source"], graph["target"])[~closure]
    sensors[~closure] = model.of_rows(odometry, odometry.rows_of(later))
    variances = model.variances[sensors]
    variances[:, 1] += turning(factors.i_T_j) * np.maximum(variances[:, 2] - variances[:, 1], 0)
    nodes = group.from_rows(solution.at(problem.keys))
    chi2 = squared(linearised(group, factors.scaled(variances), nodes).residual)
    weights = settings.robust_kernel.weights(chi2, closure)
    root = factors.scaled(np.maximum(variances, 1) / weights[:, None]).root
    motion = group.to_rows(group.inverse(nodes[factors.i]) @ nodes[factors.j])
    ends = graph["source"], graph["target"]
    return make_edges(*ends, motion, transposed(root) @ root, closure, graph["stamp"])


def folded_priors(
    believed: Edges,
    solution: Trajectory,
    planar: bool,
    noise: tuple[SensorNoise, ...],
    settings: BackendSettings,
) -> Edges:
    """The same for absolute measurements. A position becomes that of the body's origin."""
    believed = at_origins(believed, solution)
    solved, position = solution.at(believed["target"]), is_position(believed)
    information = believed["information"]
    if planar:
        for row in np.flatnonzero(position):
            information[row] = horizontal(information[row])
    learnt = sensor_named("absolute", noise)
    factors = np.repeat([learnt.translation, learnt.rotation], 3) * np.sqrt(1 + learnt.shared_with)
    errors = np.zeros((len(believed), 6))
    errors[position, :3] = solved[position, :3] - believed["pose"][position, :3]
    misses = poses.between(believed["pose"][~position], solved[~position])
    errors[~position] = np.hstack([misses[:, :3], poses.rotation_vector(misses[:, 3:])])
    chi2 = np.einsum("ni,nij,nj->n", errors / factors, information, errors / factors)
    weights = settings.robust_kernel.weights(chi2, believed["closure"])
    widened = np.maximum(factors, 1)
    believed["information"] = information * weights[:, None, None] / np.outer(widened, widened)
    believed["pose"][:, :3] = solved[:, :3]
    believed["pose"][~position, 3:] = solved[~position, 3:]
    believed["id"] = fingerprint(believed)
    return believed


def at_origins(absolute: Edges, solution: Trajectory) -> Edges:
    """With each position moved from the antenna to the body's origin, as the solution is turned."""
    moved, rows = absolute.copy(), is_position(absolute)
    rotations = solution.at(absolute["target"][rows])[:, 3:]
    moved["pose"][rows, :3] -= poses.rotate(rotations, absolute["pose"][rows, 3:6])
    moved["pose"][rows, 3:] = 0
    return moved


def as_vertices(
    solution: Trajectory, given: Trajectory | None, located: bool = False
) -> Trajectory | None:
    """The solution in place of a file's vertices. Unless `located`, it starts where they do."""
    if given is None or not (known := np.isin(given.keys, solution.keys)).any():
        return given
    solved, placed = solution.at(given.keys[known]), given.poses.copy()
    if not located:
        solved = poses.compose(given.poses[known][0], poses.between(solved[0], solved))
    placed[known] = solved
    return Trajectory(given.keys, placed)
