"""Solve the old measurements by themselves, and find those that the others confirm.

No newer measurement takes part, so none of those can count twice, and any may still be rejected.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import depth_first_order

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.errors import SolveError
from mac_ros.estimation.gauss_newton import Ending, Move, descend
from mac_ros.estimation.guess import chordal_guess
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.least_squares import LeastSquares, Linearised, linearised, squared
from mac_ros.estimation.noise import NoiseModel, SensorNoise
from mac_ros.forgetting.removal import Conductances
from mac_ros.geometry.groups import Group, transposed
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.edges import Edges
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.graph.spanning import component_labels, under_one_root
from mac_ros.graph.summaries import is_summary

# Of a closure whose variance is a thirtieth of what the rest predicts for it. Below that a false
# one could have passed its test from a metre or more away.
_LEAST_REDUNDANCY = 1 / 31
_SHORT = 20  # steps on no loop that may settle all the same, such as the end of a session
_DRAWS = 16  # a standard deviation from so many is good to a fifth
_ITERATIONS = 100
_CONVERGED = 1e-4  # χ² for each pose: a step of a hundredth of a standard deviation


class Settlement(NamedTuple):
    """Poses are numbered as `keys` lists them."""

    group: Group
    keys: KeyArray
    world_T_pose: FloatArray
    frames: IndexArray  # a label that poses share if the old measurements relate them
    errors: FloatArray  # (poses, space, draws): simulated errors of their positions
    edges: Conductances  # of what is confirmed
    ids: KeyArray  # of the edges that went into those


class _Optimum(NamedTuple):
    problem: LeastSquares  # of the steps, and then the constraints
    steps: int
    world_T_pose: FloatArray
    information: FloatArray  # of each factor, after the kernel
    redundancy: FloatArray  # the share of each factor's error that shows in its residual
    errors: FloatArray


def settle(edges: Edges, sensors: tuple[SensorNoise, ...], stated: NoiseSettings) -> Settlement:
    """`edges` are odometry, the believed closures among its poses, and the earlier summaries."""
    graph = PoseGraph.of(edges, noise=stated)
    odometry, constraints = graph.odometry, graph.constraints
    noise = NoiseModel.of(sensors, odometry)
    optimum = _solve(graph, noise, None)
    unconfirmed = optimum.redundancy[optimum.steps :] < _LEAST_REDUNDANCY
    unconfirmed &= constraints.is_closure & ~is_summary(constraints.ids)
    edges = edges[~np.isin(edges["id"], constraints.ids[unconfirmed])]
    if unconfirmed.any():
        graph.remove_closures(np.flatnonzero(unconfirmed))
        optimum = _solve(graph, noise, optimum.world_T_pose)

    keys, (i, j) = optimum.problem.keys, optimum.problem.factors[:2]
    is_odometry = np.ones(len(i), bool)
    is_odometry[optimum.steps :] = ~(constraints.is_closure | is_summary(constraints.ids))
    unchecked = keys[_unchecked_poses(graph, i[: optimum.steps], j[: optimum.steps])]
    confirmed = ~(is_odometry & np.isin(np.maximum(keys[i], keys[j]), unchecked))
    waits = np.isin(np.maximum(edges["source"], edges["target"]), unchecked)
    waits &= ~(edges["closure"] | is_summary(edges["id"]))
    return Settlement(
        graph.group,
        keys,
        optimum.world_T_pose,
        optimum.problem.gauge.labels,
        optimum.errors,
        Conductances(i[confirmed], j[confirmed], optimum.information[confirmed]),
        edges["id"][~waits],
    )


def _solve(graph: PoseGraph, noise: NoiseModel, start: FloatArray | None) -> _Optimum:
    group, odometry, kernel = graph.group, graph.odometry, Kernel()
    steps = noise.steps(odometry, odometry.stepped())
    factors = steps.joined(noise.constraints(graph, slice(None)))
    problem = LeastSquares(group, odometry.keys[: odometry.length], factors)
    robust = np.append(np.zeros(len(steps.i), bool), graph.constraints.is_closure)

    def weighted(poses: FloatArray) -> Linearised:
        linear = linearised(group, factors, poses)
        return linear.weighted(kernel.weights(squared(linear.residual), robust))

    def step_from(poses: FloatArray) -> Move:
        linear = weighted(poses)
        excess, left = problem.factored(linear).fit(linear.residual[..., None])
        gain = (linear.residual**2).sum() - (left**2).sum()
        return Move(-excess[..., 0], settled=gain < _CONVERGED * len(poses))

    poses = chordal_guess(problem) if start is None else start
    if descend(group, poses, step_from, _ITERATIONS) is not Ending.FINISHED:
        raise SolveError("the old measurements did not converge")
    poses = group.normalised(poses)
    linear = weighted(poses)
    drawn = np.random.default_rng(0).standard_normal((*linear.residual.shape, _DRAWS))
    errors, left = problem.factored(linear).fit(drawn)
    redundancy = (left**2).mean(axis=(1, 2))
    information = transposed(linear.at_j) @ linear.at_j
    in_world = poses[:, :-1, :-1] @ errors[:, : group.space]
    return _Optimum(problem, len(steps.i), poses, information, redundancy, in_world)


def _unchecked_poses(graph: PoseGraph, before: IndexArray, after: IndexArray) -> IndexArray:
    """The rows to which a long stretch of steps leads that lies on no loop.

    The closure that will reveal a bias or a slip there is still to come.
    """
    odometry, constraints = graph.odometry, graph.constraints
    # A second sensor's odometry beside a chain closes no loop.
    closing = constraints.is_closure | ~odometry.on_one_segment(constraints.i, constraints.j)
    i = np.concatenate([before, constraints.i[closing]])
    j = np.concatenate([after, constraints.j[closing]])
    open_steps = _are_bridges(odometry.length, i, j)[: len(before)]
    before, after = before[open_steps], after[open_steps]
    stretch = component_labels(odometry.length, before, after)[after]
    return after[np.bincount(stretch, minlength=1)[stretch] > _SHORT]


def _are_bridges(count: int, i: IndexArray, j: IndexArray) -> BoolArray:
    """In a depth-first tree each other edge leads to an ancestor, and spans the edges between."""
    roots = np.unique(component_labels(count, i, j), return_index=True)[1]
    order, parent = depth_first_order(under_one_root(count, roots, i, j), count, directed=False)
    rank = order.argsort()
    lower, upper = np.where(rank[i] > rank[j], [i, j], [j, i])
    # Summed over a subtree, this counts the edges that leave it.
    leaving = np.bincount(lower, minlength=count + 1) - np.bincount(upper, minlength=count + 1)
    for node in order[:0:-1].tolist():
        leaving[parent[node]] += leaving[node]
    return (parent[lower] == upper) & (leaving[lower] == 1)
