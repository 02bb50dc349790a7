"""Gauss-Newton over every pose and all constraints, with a robust kernel on the closures."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray
from mac_ros.errors import SolveError
from mac_ros.estimation.block_laplacian import BlockLaplacian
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
_LINEAR = 0.05  # radians of turn, up to which a step does what first order says
_HALVINGS = 6


class Refined(NamedTuple):
    poses: FloatArray  # world_T_body for each row
    cost: float
    converged: bool


class Refinement:
    """It reads the graph only, so on a frozen one it may run on any thread."""

    def __init__(self, graph: PoseGraph, noise: NoiseModel, kernel: Kernel) -> None:
        self._graph, self._noise, self._kernel = graph, noise.covering(graph.odometry), kernel
        self._laplacian = BlockLaplacian(graph)

    def run(self, starts: list[FloatArray], iterations: int, rough: bool = False) -> Refined:
        """Descend from the best of the starts, each of which has a pose for each row.

        It empties that list. If `rough`, the first step that turns no pose much is the last.
        """
        group, gauge = self._graph.group, self._laplacian.gauge
        if not self._laplacian.size:
            return Refined(gauge.anchored(group, starts[0]), 0.0, True)
        if len(absolute := np.flatnonzero(self._graph.constraints.i < 0)):
            fixes = self._noise.constraints(self._graph, absolute)
            starts.append(aligned(group, starts[-1], gauge.labels, fixes))
        poses = min(starts, key=self._cost) if len(starts) > 1 else starts[0]
        starts.clear()  # their memory is needed
        poses, cost = group.normalised(gauge.anchored(group, poses)), 0.0
        for _ in range(iterations):
            step, cost, gain = self._step(poses)
            # A large graph has many unknowns to share what is left.
            converged = bool(gain <= _CONVERGED * cost * np.clip(cost / 1000, 1, 100) + 1e-12)
            turn = group.angle(step).max()
            if converged or (rough and turn < _LINEAR):
                return Refined(poses @ group.exp(step), max(cost - gain, 0), converged)
            for _ in range(_HALVINGS):
                moved = poses @ group.exp(step)
                if turn < _LINEAR**2 or self._cost(moved) <= cost:
                    break
                step /= 2
            else:  # what is left to gain is within the error of the Jacobians
                return Refined(poses, cost, True)
            poses = moved
        return Refined(poses, self._cost(poses), False)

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

    def _step(self, poses: FloatArray) -> tuple[FloatArray, float, float]:
        """In each pose's own frame. Also gives the cost here, and what the step should gain."""
        group, centre, cost, first = self._graph.group, poses[:, :-1, -1].mean(axis=0), 0.0, 0
        centred = group.translation(-centre[None])
        blocks = np.empty((self._laplacian.size, group.dof, group.dof))
        gradient = np.zeros((len(poses) + 1, group.dof, 1))  # the earth is the last
        for factors, robust in self._parts():
            residual, _, at_j = linearised(group, factors, poses)
            chi2 = squared(residual)
            cost += self._kernel.cost(chi2, robust)
            jacobian = at_j @ group.adjoint(group.inverse(centred @ poses[factors.j]))
            weighted = transposed(jacobian) * self._kernel.weights(chi2, robust)[:, None, None]
            blocks[first : first + len(chi2)], first = weighted @ jacobian, first + len(chi2)
            force, ends = weighted @ residual[..., None], np.append(factors.j, factors.i)
            gradient += sums(ends % len(gradient), np.concatenate([force, -force]), len(gradient))
        try:
            step = self._laplacian.step(blocks, gradient[:-1, :, 0], poses, centre)
        except np.linalg.LinAlgError as error:
            raise SolveError(f"the graph's noise spans too wide a range: {error}") from error
        return (
            step,
            cost,
            -float((apply(group.adjoint(centred @ poses), step) * gradient[:-1, :, 0]).sum()) / 2,
        )
