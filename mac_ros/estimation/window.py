"""Fit the newest poses to their constraints, while all older poses are held still."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.least_squares import linearised, squared
from mac_ros.estimation.noise import NoiseModel
from mac_ros.estimation.normal_equations import NormalEquations
from mac_ros.graph.pose_graph import PoseGraph

_STEPS = 5
_LINEAR = 0.03  # radians of turn, up to which one step is enough
_DAMPING = 1e-3  # for poses that nothing in the window holds


class Window(NamedTuple):
    poses: FloatArray  # from the first row of the window on
    cost: float
    chi2: FloatArray  # of each constraint


def fit_window(
    graph: PoseGraph,
    noise: NoiseModel,
    kernel: Kernel,
    poses: FloatArray,
    first: int,
    used: IndexArray,
    held: IndexArray,
) -> Window:
    """`poses` is left as it is. `used` are indices of constraints, and `held` rows of anchors.

    The first step believes every constraint, since drift is no reason for the kernel to mute one.
    """
    group, count = graph.group, len(poses) - first
    steps = noise.steps(graph.odometry, graph.odometry.stepped(first))
    factors = steps.joined(noise.constraints(graph, used))
    robust = np.concatenate([np.zeros(len(steps.i), bool), graph.constraints.robust(used)])
    # Poses before the window follow it in `local`, once for each factor that ends at one.
    ends = np.concatenate([factors.i, factors.j])
    outside, free = (ends < first) & (ends >= 0), np.maximum(ends - first, -1)
    local = np.concatenate([poses[first:], poses[ends[outside]]])
    ends = free.copy()
    ends[outside] = np.arange(count, len(local))
    for row in held[held >= first].tolist():
        free[free == row - first] = -1
    factors = factors._replace(i=ends[: len(robust)], j=ends[len(robust) :])
    equations = NormalEquations(count, free[: len(robust)], free[len(robust) :])
    weights: FloatArray = np.ones(len(robust))
    for step in range(_STEPS):
        linear = linearised(group, factors, local)
        weighted = linear.weighted(weights) if step else linear
        equations.factor(weighted.at_i, weighted.at_j, _DAMPING)
        move = equations.solve(equations.pulled(weighted.residual[..., None]))
        local[:count] = local[:count] @ group.exp(-move[..., 0])
        chi2 = squared(linear.residual - equations.moved(move)[..., 0] * weights[:, None] ** -0.5)
        used_weights, weights = weights, kernel.weights(chi2, robust)
        if np.abs(move[:, group.space :]).max() < _LINEAR and (weights > used_weights / 4).all():
            break
    return Window(local[:count], kernel.cost(chi2, robust), chi2[len(steps.i) :])
