"""Gauss-Newton over every pose and all constraints, solved directly or by conjugate gradients.

Where the same places are visited again and again, the Cholesky factor turns dense. Conjugate
gradients then take a two-level preconditioner. The fine level solves along the odometry, with
each closure reduced to its two diagonal blocks. The coarse level moves the poses in each cell of
space as one rigid body, and its graph is as sparse as the map is flat.

With poses perturbed in the world's frame, the normal matrix is a block Laplacian. It has one
block W for each factor, and the coarse level's blocks are sums of these.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_matrix, csc_matrix, csr_matrix

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.estimation.guess import aligned
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.least_squares import Gauge, linearised, squared
from mac_ros.estimation.noise import NoiseModel
from mac_ros.estimation.normal_equations import NormalEquations, sums
from mac_ros.estimation.reckoning import AT_ONCE
from mac_ros.skeleton.factors import Factors
from mac_ros.skeleton.groups import apply, sandwich, transposed
from mac_ros.skeleton.pose_graph import PoseGraph
from mac_ros.spectral import factorization
from mac_ros.spectral.components import Components
from mac_ros.spectral.fill import fills_densely

_FEW_LOOPS = 1500  # unknowns in loops, up to which even a dense factor is cheap
_CELLS = 12_000  # unknowns on the coarse level, at most
_SPARSE = 1 / 8  # closures for each pose, below which the factor is likely to stay sparse
_ITERATIONS = 60, 300  # of conjugate gradients: before a direct solve is considered, and at most
_SOLVED = 1e-4  # share of a step's gain in cost that conjugate gradients may leave
_CONVERGED = 1e-7  # share of the cost; a step that gains less is the last
_LINEAR = 0.05  # radians of turn, up to which a step does what first order says
_HALVINGS = 6


class Refined(NamedTuple):
    poses: FloatArray  # world_T_body for each row
    cost: float
    converged: bool


class _Linear(NamedTuple):
    """The cost to second order in world-frame motions about `centre`."""

    cost: float
    blocks: FloatArray  # W
    gradient: FloatArray  # (poses, dof)
    body_to_world: FloatArray  # the adjoint of each pose


class Refinement:
    """It reads the graph only, so on a frozen one it may run on any thread."""

    def __init__(self, graph: PoseGraph, noise: NoiseModel, kernel: Kernel) -> None:
        self._graph, self._kernel = graph, kernel
        odometry, constraints = graph.odometry, graph.constraints
        self._noise, self._steps = noise.covering(odometry), odometry.stepped()
        self._i = np.concatenate([odometry.previous[self._steps], constraints.i])
        self._j = np.concatenate([self._steps.astype(np.int32), constraints.j])
        self._gauge = Gauge(odometry.keys[: odometry.length], self._i, self._j)
        loops = len(constraints) - constraints.absolute
        few, share = loops * graph.group.dof / _FEW_LOOPS, loops / max(odometry.length, 1)
        sparse = share < _SPARSE * (4 if few < 4 else 1)
        self._direct = few <= 1 or (sparse and not self._fills_densely)

    def run(self, starts: list[FloatArray], iterations: int, rough: bool = False) -> Refined:
        """Descend from the best of the starts, each of which has a pose for each row.

        If `rough`, the first step that turns no pose much is the last.
        """
        group = self._graph.group
        if len(absolute := np.flatnonzero(self._graph.constraints.i < 0)):
            fixes = self._noise.constraints(self._graph, absolute)
            starts = [*starts, aligned(group, starts[-1], self._gauge.labels, fixes)]
        poses = min(starts, key=self._cost) if len(starts) > 1 else starts[0]
        poses = group.normalised(self._gauge.anchored(group, poses))
        linear = self._linear(poses)
        for left in reversed(range(iterations)):
            step, cost = self._step(linear, poses), linear.cost
            gain = -float((apply(linear.body_to_world, step) * linear.gradient).sum()) / 2
            # A large graph has many unknowns to share what is left.
            converged = gain <= _CONVERGED * cost * np.clip(cost / 1000, 1, 100) + 1e-12
            if converged or ((rough or not left) and group.angle(step).max() < _LINEAR):
                return Refined(poses @ group.exp(step), max(cost - gain, 0), bool(converged))
            for _ in range(_HALVINGS):
                del linear  # its memory is needed
                linear = self._linear(moved := poses @ group.exp(step))
                if linear.cost <= cost:
                    break
                step /= 2
            else:  # what is left to gain is within the error of the Jacobians
                return Refined(poses, cost, True)
            poses = moved
        return Refined(poses, linear.cost, False)

    def _parts(self) -> Iterator[tuple[Factors, BoolArray]]:
        """All factors, and which are robust, a few thousand at a time."""
        graph = self._graph
        for first in range(0, len(self._steps), AT_ONCE):
            rows = self._steps[first : first + AT_ONCE]
            yield self._noise.steps(graph.odometry, rows), np.zeros(len(rows), bool)
        for first in range(0, len(graph.constraints), AT_ONCE):
            indices = slice(first, first + AT_ONCE)
            yield self._noise.constraints(graph, indices), graph.constraints.is_closure[indices]

    def _cost(self, poses: FloatArray) -> float:
        group, kernel = self._graph.group, self._kernel
        return sum(
            kernel.cost(squared(linearised(group, factors, poses).residual), robust)
            for factors, robust in self._parts()
        )

    def _linear(self, poses: FloatArray) -> _Linear:
        group, centred = self._graph.group, poses.copy()
        centred[:, :-1, -1] -= poses[:, :-1, -1].mean(axis=0)
        blocks, forces = np.empty((len(self._i), group.dof, group.dof)), []
        cost, first = 0.0, 0
        for factors, robust in self._parts():
            residual, _, at_j = linearised(group, factors, poses)
            chi2 = squared(residual)
            cost += self._kernel.cost(chi2, robust)
            jacobian = at_j @ group.adjoint(group.inverse(centred[factors.j]))
            weighted = transposed(jacobian) * self._kernel.weights(chi2, robust)[:, None, None]
            blocks[first : first + len(chi2)], first = weighted @ jacobian, first + len(chi2)
            forces.append(apply(weighted, residual))
        gradient = self._incidence().T @ np.concatenate([np.zeros((0, group.dof)), *forces])
        return _Linear(cost, blocks, gradient, group.adjoint(centred))

    def _incidence(self) -> csr_matrix:
        """It takes the motion of each factor's pose i from that of its pose j."""
        signs = np.column_stack([-1.0 * (self._i >= 0), np.ones(len(self._i))]).ravel()
        columns = np.column_stack([np.maximum(self._i, 0), self._j]).ravel()
        starts = np.arange(0, len(columns) + 1, 2, dtype=np.int32)
        return csr_matrix((signs, columns, starts), shape=(len(self._i), len(self._gauge.labels)))

    def _step(self, linear: _Linear, poses: FloatArray) -> FloatArray:
        """The Gauss-Newton step, in each pose's own frame."""
        to_world, damping = linear.body_to_world, self._gauge.damping(self._graph.group)
        from_world, free = transposed(to_world).copy(), np.ones((len(poses), 1))
        free[self._gauge.held] = 0
        right = -free * _each(from_world, linear.gradient)
        if self._direct:
            return self._factored(linear, len(self._i))(right)
        incidence, count = self._incidence(), len(self._i)
        laplacian = bsr_matrix((linear.blocks, np.arange(count), np.arange(count + 1)))
        fine, coarse = self._factored(linear, len(self._steps)), self._coarse(linear, poses)

        def times(x: FloatArray) -> FloatArray:
            forces = laplacian @ (incidence @ _each(to_world, x)).ravel()
            return free * _each(from_world, incidence.T @ forces.reshape(count, -1)) + damping * x

        def iterate(iterations: int) -> tuple[FloatArray, bool]:
            return _conjugate_gradients(
                times, lambda r: fine(r) + free * coarse(r), right, iterations
            )

        step, solved = iterate(_ITERATIONS[0])
        if not solved:  # as where closures are far stiffer than the odometry
            self._direct = not self._fills_densely
            step = self._step(linear, poses) if self._direct else iterate(_ITERATIONS[1])[0]
        return step

    @cached_property
    def _fills_densely(self) -> bool:
        i, j, count = self._i[self._i >= 0], self._j[self._i >= 0], len(self._gauge.labels)
        pattern = csc_matrix(
            (np.ones(len(i)), (np.maximum(i, j), np.minimum(i, j))), (count, count)
        )
        return fills_densely(
            Components(count, i, j), i, j, lambda: factorization.Factorization(pattern).order()
        )

    def _factored(self, linear: _Linear, coupled: int) -> Callable[[FloatArray], FloatArray]:
        """A solver in the poses' own frames, where only the first factors couple their poses."""
        gauge, to_world, count = self._gauge, linear.body_to_world, len(self._gauge.labels)
        total = sums(self._i % (count + 1), linear.blocks, count + 1)[:-1]
        diagonal = sandwich(transposed(to_world), total + sums(self._j, linear.blocks, count))
        np.einsum("nii->ni", diagonal)[:] += gauge.damping(self._graph.group)
        i, j = gauge.free(self._i[:coupled]), gauge.free(self._j[:coupled])
        both = np.flatnonzero((i >= 0) & (j >= 0))
        equations = NormalEquations(count, i, j)
        coupling = -transposed(to_world[i[both]]) @ linear.blocks[both] @ to_world[j[both]]
        equations.factor_blocks(diagonal, coupling)
        return lambda right: equations.solve(right[..., None])[..., 0]

    def _coarse(self, linear: _Linear, poses: FloatArray) -> Callable[[FloatArray], FloatArray]:
        """A solver for one world-frame motion in each cell. Held poses belong to none."""
        cell, dof = self._cells(poses), linear.gradient.shape[1]
        count = int(cell.max()) + 1
        cell = np.append(cell, count)
        cell[self._gauge.held] = count
        a, b = cell[self._i], cell[self._j]
        pairs, which = np.unique(np.minimum(a, b) * (count + 1) + np.maximum(a, b), False, True)
        a, b = np.divmod(pairs, count + 1)
        blocks = sums(which, linear.blocks, len(pairs))[a != b]
        a, b, to_body = a[a != b], b[a != b], np.linalg.inv(linear.body_to_world)
        diagonal = (sums(a, blocks, count + 1) + sums(b, blocks, count + 1))[:-1]
        for anchor in self._gauge.anchors[self._gauge.located]:
            hold = np.diag(self._gauge.damping(self._graph.group)[anchor])
            diagonal[cell[anchor]] += sandwich(to_body[anchor].T, hold)
        equations = NormalEquations(count, a[b < count], b[b < count])
        equations.factor_blocks(diagonal, -blocks[b < count])
        ones = np.ones(len(poses)), cell[:-1], np.arange(len(poses) + 1)
        spread = csr_matrix(ones, shape=(len(poses), count + 1))[:, :count]

        def solve(right: FloatArray) -> FloatArray:
            gathered = spread.T @ np.einsum("nji,nj->ni", to_body, right)
            return _each(to_body, spread @ equations.solve(gathered.reshape(-1, dof, 1))[..., 0])

        return solve

    def _cells(self, poses: FloatArray) -> IndexArray:
        """Each pose's cell, on the finest grid that is cheap. No cell spans two components."""
        group, odometry = self._graph.group, self._graph.odometry
        position = poses[:, :-1, -1] - poses[:, :-1, -1].min(axis=0)
        size = max(np.abs(odometry.step[self._steps, :-1, -1]).sum() / len(poses), 1e-3)
        while True:
            code = self._gauge.labels.astype(np.int64)
            for index in (position // size).astype(np.int64).T:
                code = np.unique(code * (index.max() + 1) + index, return_inverse=True)[1]
            most = min(_CELLS // group.dof // (1 if group.planar else 4), len(poses) // 3)
            if code.max() < most + len(self._gauge.anchors):
                return code
            size *= 1.5


def _each(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _conjugate_gradients(
    times: Callable[[FloatArray], FloatArray],
    precondition: Callable[[FloatArray], FloatArray],
    right: FloatArray,
    iterations: int,
) -> tuple[FloatArray, bool]:
    """And whether it converged. It stops by the cost still being gained, which SciPy's cannot."""
    x, residual, direction, earlier = np.zeros_like(right), right, np.zeros_like(right), 1.0
    gains: list[float] = []
    for _ in range(iterations):
        preconditioned = precondition(residual)
        if (product := float(np.vdot(residual, preconditioned))) <= 0:
            return x, True
        direction, earlier = preconditioned + product / earlier * direction, product
        pushed = times(direction)
        length = product / float(np.vdot(direction, pushed))
        x, residual = x + length * direction, residual - length * pushed
        gains.append(length * product)
        if sum(gains[-3:]) < _SOLVED * sum(gains):
            return x, True
    return x, False
