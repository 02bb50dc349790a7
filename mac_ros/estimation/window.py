"""Fit the newest poses to their constraints, while all older poses are held still."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.estimation.gauss_newton import Move, descend
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.least_squares import linearised, squared
from mac_ros.estimation.noise import NoiseModel
from mac_ros.estimation.normal_equations import NormalEquations
from mac_ros.geometry.groups import Group
from mac_ros.graph.factors import Factors
from mac_ros.graph.pose_graph import PoseGraph

_STEPS = 5  # each costs a factorisation; a window that is left strained goes to the skeleton
_DAMPING = 1e-3  # holds to 30 m or rad the poses that nothing in the window holds
_WEAKENED = 1 / 4  # of a factor's weight: if the kernel doubles a sigma, the step is taken again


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
    steps = noise.steps(graph.odometry, graph.odometry.stepped(first))
    factors = steps.joined(noise.constraints(graph, used))
    robust = np.concatenate([np.zeros(len(steps.i), bool), graph.constraints.robust(used)])
    problem = _Reweighted(graph.group, factors, robust, kernel, poses, first, held)
    fitted = poses[first:].copy()
    descend(graph.group, fitted, problem.step_from, _STEPS)
    return Window(fitted, kernel.cost(problem.chi2, robust), problem.chi2[len(steps.i) :])


class _Reweighted:
    """Each step weighs the factors by the residuals that the step before it expected."""

    chi2: FloatArray  # of each factor, after the latest step

    def __init__(
        self,
        group: Group,
        factors: Factors,
        robust: BoolArray,
        kernel: Kernel,
        poses: FloatArray,
        first: int,
        held: IndexArray,
    ) -> None:
        self._group = group
        self._robust, self._kernel = robust, kernel
        self._weights: FloatArray = np.ones(len(robust))
        count = len(poses) - first
        rows = np.array([factors.i, factors.j])
        ends = np.maximum(rows - first, -1)

        free = ends.copy()
        for row in held[held >= first].tolist():
            free[rows == row] = -1
        self._equations = NormalEquations(count, free[0], free[1])

        # Older poses are numbered after the window's, once for each factor that ends at one.
        older = (rows >= 0) & (rows < first)
        self._older = poses[rows[older]]
        ends[older] = np.arange(count, count + len(self._older))
        self._factors = factors._replace(i=ends[0], j=ends[1])

    def step_from(self, poses: FloatArray) -> Move:
        weights = self._weights
        linear = linearised(self._group, self._factors, np.concatenate([poses, self._older]))
        if weights.min() < 1:
            linear = linear.weighted(weights)
        self._equations.factor(linear.at_i, linear.at_j, _DAMPING)
        excess, left = self._equations.fit(linear.residual[..., None])
        self.chi2 = squared(left[..., 0]) / weights
        self._weights = self._kernel.weights(self.chi2, self._robust)
        return Move(-excess[..., 0], settled=bool((self._weights > _WEAKENED * weights).all()))
