"""Gauss-Newton over every pose and all constraints, with a robust kernel on the closures."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray
from mac_ros.errors import SolveError
from mac_ros.estimation.block_laplacian import BlockLaplacian
from mac_ros.estimation.gauss_newton import Ending, Move, descend
from mac_ros.estimation.guess import aligned
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.least_squares import linearised, squared
from mac_ros.estimation.noise import NoiseModel
from mac_ros.estimation.normal_equations import sums
from mac_ros.estimation.reckoning import AT_ONCE
from mac_ros.geometry.groups import apply, transposed
from mac_ros.graph.factors import Factors
from mac_ros.graph.pose_graph import PoseGraph

_CONVERGED = 1e-7  # share of the cost; a step that gains less is the last
# A cost of c has about 2c degrees of freedom. From this cost on, many unknowns share what is left
# to gain, so that share may grow in proportion, by up to this factor.
_LARGE_COST, _LARGE_FACTOR = 1000, 100
_LINEAR = 0.05  # radians of turn; looser than in other descents, since a step costs every pose


class Refined(NamedTuple):
    poses: FloatArray  # world_T_body for each row
    cost: float
    converged: bool  # as far as was asked


class Refinement:
    """It reads the graph only, so on a frozen one it may run on any thread."""

    def __init__(self, graph: PoseGraph, noise: NoiseModel, kernel: Kernel) -> None:
        self._graph = graph
        self._noise = noise.covering(graph.odometry)
        self._kernel = kernel
        self._laplacian = BlockLaplacian(graph)
        self._expected_cost = 0.0  # after the latest step

    def run(self, starts: list[FloatArray], iterations: int, rough: bool = False) -> Refined:
        """Descend from the best of the starts, each of which has a pose for each row.

        It empties that list. If `rough`, the first step that turns no pose much is the last.
        """
        group, gauge = self._graph.group, self._laplacian.gauge
        if not self._laplacian.size:
            return Refined(gauge.anchored(group, starts[0]), 0.0, True)
        absolute = np.flatnonzero(self._graph.constraints.locates())
        if len(absolute):
            fixes = self._noise.constraints(self._graph, absolute)
            starts.append(aligned(group, starts[-1], gauge.labels, fixes))
        poses = min(starts, key=self._cost) if len(starts) > 1 else starts[0]
        starts.clear()  # their memory is needed
        poses = group.normalised(gauge.anchored(group, poses))
        step_from = partial(self._step_from, rough=rough)
        ending = descend(group, poses, step_from, iterations, self._cost, _LINEAR)
        cost = self._expected_cost if ending is Ending.FINISHED else self._cost(poses)
        return Refined(poses, cost, converged=ending is not Ending.CUT_SHORT)

    def _parts(self) -> Iterator[tuple[Factors, BoolArray]]:
        """All factors, and which are robust, a few thousand at a time."""
        graph, steps = self._graph, self._laplacian.steps
        for first in range(0, len(steps), AT_ONCE):
            rows = steps[first : first + AT_ONCE]
            yield self._noise.steps(graph.odometry, rows), np.zeros(len(rows), bool)
        for first in range(0, len(graph.constraints), AT_ONCE):
            indices = slice(first, first + AT_ONCE)
            yield self._noise.constraints(graph, indices), graph.constraints.robust(indices)

    def _cost(self, poses: FloatArray) -> float:
        group, kernel = self._graph.group, self._kernel
        return sum(
            kernel.cost(squared(linearised(group, factors, poses).residual), robust)
            for factors, robust in self._parts()
        )

    def _step_from(self, poses: FloatArray, rough: bool) -> Move:
        group = self._graph.group
        centre = poses[:, :-1, -1].mean(axis=0)  # far from it, lever arms would cost digits
        centre_T_world = group.translation(-centre[None])
        blocks, gradient, cost = self._linearised(poses, centre_T_world)
        try:
            motion = self._laplacian.step(blocks, gradient, poses, centre)
        except np.linalg.LinAlgError as error:
            raise SolveError(f"the graph's noise spans too wide a range: {error}") from error
        about_centre = apply(group.adjoint(centre_T_world @ poses), motion)
        gain = -float((about_centre * gradient).sum()) / 2
        self._expected_cost = max(cost - gain, 0)
        negligible = _CONVERGED * cost * np.clip(cost / _LARGE_COST, 1, _LARGE_FACTOR) + 1e-12
        return Move(motion, settled=rough, last=bool(gain <= negligible), cost=cost)

    def _linearised(
        self, poses: FloatArray, centre_T_world: FloatArray
    ) -> tuple[FloatArray, FloatArray, float]:
        """For motions about the centre: each factor's block, each pose's gradient, and the cost."""
        group = self._graph.group
        blocks = np.empty((self._laplacian.size, group.dof, group.dof))
        gradient = np.zeros((len(poses) + 1, group.dof, 1))  # the earth is the last
        cost = 0.0
        done = 0
        for factors, robust in self._parts():
            residual, _, at_j = linearised(group, factors, poses)
            chi2 = squared(residual)
            cost += self._kernel.cost(chi2, robust)
            jacobian = at_j @ group.adjoint(group.inverse(centre_T_world @ poses[factors.j]))
            weighted = transposed(jacobian) * self._kernel.weights(chi2, robust)[:, None, None]
            blocks[done : done + len(chi2)] = weighted @ jacobian
            done += len(chi2)
            force = weighted @ residual[..., None]
            ends = np.append(factors.j, factors.i) % len(gradient)
            gradient += sums(ends, np.concatenate([force, -force]), len(gradient))
        return blocks, gradient[:-1, :, 0], cost
