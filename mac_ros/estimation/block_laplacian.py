"""Solve the normal equations of every pose, directly or by conjugate gradients.

With poses perturbed in the world's frame, the normal matrix is a block Laplacian, with one block W
for each factor. Where the same places are visited again and again, its Cholesky factor turns
dense. Conjugate gradients then take a two-level preconditioner. The fine level solves along the
odometry, with each closure reduced to its two diagonal blocks. The coarse level moves the poses in
each cell of space as one rigid body. Its blocks are sums of W, and it is as sparse as a map.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse import csc_matrix, csr_matrix

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.estimation.least_squares import Gauge
from mac_ros.estimation.normal_equations import NormalEquations, sums
from mac_ros.estimation.reckoning import AT_ONCE
from mac_ros.geometry.groups import sandwich, transposed
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.spectral import factorization
from mac_ros.spectral.components import Components
from mac_ros.spectral.fill import fills_densely

_FEW_LOOPS = 1500  # unknowns in loops, up to which even a dense factor is cheap
_SPARSE = 1 / 8  # closures for each pose, below which the factor is likely to stay sparse
_LEEWAY = 4  # up to so many times _FEW_LOOPS, as many times _SPARSE are worth a look at the fill
# At most. More cells take fewer iterations, but a coarse factor that fills in, above all in 3D.
_CELLS_IN_SPACE, _CELLS_IN_PLANE = 500, 4000
_ITERATIONS = 60, 300  # of conjugate gradients: before a direct solve is considered, and at most
_SOLVED = 1e-4  # share of a step's gain in cost that conjugate gradients may leave

_Solver: TypeAlias = Callable[[FloatArray], FloatArray]


class BlockLaplacian:
    """The pattern of a graph's factors: its steps, and then its constraints."""

    def __init__(self, graph: PoseGraph) -> None:
        odometry, constraints = graph.odometry, graph.constraints
        self._odometry = odometry
        self.steps = odometry.stepped()
        self._i = np.concatenate([odometry.previous[self.steps], constraints.i])
        self._j = np.concatenate([self.steps.astype(np.int32), constraints.j])
        self.size = len(self._i)
        tilt = np.append(np.zeros(len(self.steps), bool), constraints.is_tilt())
        self.gauge = Gauge(odometry.keys[: odometry.length], self._i, self._j, tilt)
        loops = len(constraints) - constraints.absolute
        unknowns = loops * graph.group.dof
        most_per_pose = _LEEWAY * _SPARSE if unknowns < _LEEWAY * _FEW_LOOPS else _SPARSE
        sparse = loops / max(odometry.length, 1) < most_per_pose
        self._direct = unknowns <= _FEW_LOOPS or (sparse and not self._fills_densely)

    def step(
        self, blocks: FloatArray, gradient: FloatArray, poses: FloatArray, centre: FloatArray
    ) -> FloatArray:
        """The Gauss-Newton step in each pose's own frame. The world's origin is put at `centre`."""
        group, gauge = self._odometry.group, self.gauge
        to_world = group.adjoint(group.translation(-centre[None]) @ poses)
        self._damping = gauge.damping(group, poses)
        free = np.ones((len(poses), 1))
        free[gauge.held] = 0
        right = -free * _each_transposed(to_world, gradient)
        if self._direct:
            return self._factored(blocks, to_world)(right)
        coarse = self._coarse(blocks, to_world, self._cells(poses))
        fine = self._fine(blocks, to_world)
        damping = self._damping if len(gauge.damped) else 0.0
        # In a few parts, so that the forces of all factors are never held at once.
        parts = [(self._incidence(part), blocks[part]) for part in _parts(self.size, 16 * AT_ONCE)]

        def times(x: FloatArray) -> FloatArray:
            moved = _each(to_world, x)
            forces = sum(ends.T @ _each(part, ends @ moved) for ends, part in parts)
            return free * _each_transposed(to_world, np.asarray(forces)) + damping * x

        for iterations in _ITERATIONS:
            step, solved = _conjugate_gradients(
                times, lambda r: fine(r) + free * coarse(r), right, iterations
            )
            if solved:
                break
            if not self._fills_densely:  # as where closures are far stiffer than the odometry
                self._direct = True
                return self._factored(blocks, to_world)(right)
        return step

    @cached_property
    def _fills_densely(self) -> bool:
        i, j = self._i[self._i >= 0], self._j[self._i >= 0]
        count = self._odometry.length
        lower = csc_matrix((np.ones(len(i)), (np.maximum(i, j), np.minimum(i, j))), (count, count))
        components = Components(count, i, j)
        return fills_densely(components, i, j, lambda: factorization.Factorization(lower).order())

    def _incidence(self, part: slice) -> csr_matrix:
        """It takes the motion of each factor's pose i from that of its pose j."""
        i, j = self._i[part], self._j[part]
        signs = np.column_stack([np.where(i < 0, 0.0, -1.0), np.ones(len(i))]).ravel()
        columns = np.column_stack([np.maximum(i, 0), j]).ravel()
        starts = np.arange(0, len(columns) + 1, 2, dtype=np.int32)
        return csr_matrix((signs, columns, starts), shape=(len(i), self._odometry.length))

    def _diagonal(self, blocks: FloatArray, to_world: FloatArray) -> FloatArray:
        """In the poses' own frames, which are far better conditioned."""
        count = self._odometry.length
        diagonal = sums(self._i % (count + 1), blocks, count + 1)[:-1]
        diagonal += sums(self._j, blocks, count)
        for part in _parts(count):
            diagonal[part] = sandwich(transposed(to_world[part]), diagonal[part])
        np.einsum("nii->ni", diagonal)[:] += self._damping
        return diagonal

    def _factored(self, blocks: FloatArray, to_world: FloatArray) -> _Solver:
        i, j = self.gauge.free(self._i), self.gauge.free(self._j)
        both = (i >= 0) & (j >= 0)
        equations = NormalEquations(len(to_world), i, j)
        coupling = -transposed(to_world[i[both]]) @ blocks[both] @ to_world[j[both]]
        equations.factor_blocks(self._diagonal(blocks, to_world), coupling)
        return lambda right: equations.solve(right[..., None])[..., 0]

    def _fine(self, blocks: FloatArray, to_world: FloatArray) -> _Solver:
        """Along the segments the matrix is block tridiagonal, and so banded."""
        count, dof = to_world.shape[:2]
        steps = self.steps
        order = self._odometry.place[:count].argsort(kind="stable")
        position = order.argsort()
        i = self._i[: len(steps)]
        diagonal = self._diagonal(blocks, to_world)
        np.einsum("nii->ni", diagonal)[:] *= 1 + 1e-10  # a segment that nothing holds is singular
        diagonal[np.einsum("nii->n", diagonal) == 0] = np.eye(dof)
        band = np.zeros((count, dof, 2 * dof))  # as LAPACK wants it, so that it makes no copy
        row, column = np.tril_indices(dof)
        for part in _parts(count):
            band[position[part, None], column, row - column] = diagonal[part, row, column]
        row, column = np.indices((dof, dof))
        coupled = (self.gauge.free(i) >= 0) & (self.gauge.free(steps) >= 0)
        for part in _parts(len(steps)):
            below = -transposed(to_world[steps[part]]) @ blocks[part] @ to_world[i[part]]
            below[~coupled[part]] = 0
            band[position[i[part], None, None], column, dof + row - column] = below
        factor = cholesky_banded(
            band.reshape(-1, 2 * dof).T, overwrite_ab=True, lower=True, check_finite=False
        )

        def solve(right: FloatArray) -> FloatArray:
            solved = cho_solve_banded((factor, True), right[order].ravel(), check_finite=False)
            return solved.reshape(right.shape)[position]

        return solve

    def _coarse(self, blocks: FloatArray, to_world: FloatArray, cell: IndexArray) -> _Solver:
        """A solver for one world-frame motion in each cell. Held poses belong to none."""
        gauge = self.gauge
        count = int(cell.max()) + 1
        cell = np.append(cell, count).astype(np.int32 if count < 1 << 15 else np.int64)
        cell[gauge.held] = count
        a, b = cell[self._i], cell[self._j]
        codes = np.minimum(a, b) * (count + 1) + np.maximum(a, b)  # of each factor's pair of cells
        pairs = np.unique(codes)
        total = sums(pairs.searchsorted(codes), blocks, len(pairs))
        a, b = np.divmod(pairs, count + 1)
        across = a != b  # a rigid cell strains no factor inside it
        total, a, b = total[across], a[across], b[across]
        to_body = np.linalg.inv(to_world)
        diagonal = (sums(a, total, count + 1) + sums(b, total, count + 1))[:-1]
        for anchor in gauge.damped:
            diagonal[cell[anchor]] += sandwich(to_body[anchor].T, np.diag(self._damping[anchor]))
        equations = NormalEquations(count, a[b < count], b[b < count])
        equations.factor_blocks(diagonal, -total[b < count])
        ones = np.ones(len(to_world)), cell[:-1], np.arange(len(to_world) + 1)
        spread = csr_matrix(ones, shape=(len(to_world), count + 1))[:, :count]

        def solve(right: FloatArray) -> FloatArray:
            gathered = spread.T @ _each_transposed(to_body, right)
            return _each(to_body, spread @ equations.solve(gathered[..., None])[..., 0])

        return solve

    def _cells(self, poses: FloatArray) -> IndexArray:
        """Each pose's cell, on the finest grid that is cheap. No cell spans two components."""
        odometry = self._odometry
        position = poses[:, :-1, -1] - poses[:, :-1, -1].min(axis=0)
        size = max(np.abs(odometry.step[self.steps, :-1, -1]).sum() / len(poses), 1e-3)
        affordable = _CELLS_IN_PLANE if odometry.group.planar else _CELLS_IN_SPACE
        limit = min(affordable, len(poses) // 3) + len(self.gauge.anchors)
        while True:
            code = self.gauge.labels.astype(np.int64)
            for index in (position // size).astype(np.int64).T:
                code = np.unique(code * (index.max() + 1) + index, return_inverse=True)[1]
            if code.max() < limit:
                return code
            size *= 1.5


def _parts(count: int, size: int = AT_ONCE) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _each(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _each_transposed(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return np.einsum("nji,nj->ni", matrices, vectors)


def _conjugate_gradients(
    times: _Solver,
    precondition: _Solver,
    right: FloatArray,
    iterations: int,
) -> tuple[FloatArray, bool]:
    """And whether it converged. It stops by the cost still being gained, which SciPy's cannot."""
    x = np.zeros_like(right)
    residual = right
    direction = np.zeros_like(right)
    earlier_product = 1.0
    gains: list[float] = []
    for _ in range(iterations):
        preconditioned = precondition(residual)
        product = float(np.vdot(residual, preconditioned))
        if product <= 0:
            return x, True
        direction = preconditioned + product / earlier_product * direction
        earlier_product = product
        pushed = times(direction)
        length = product / float(np.vdot(direction, pushed))
        x = x + length * direction
        residual = residual - length * pushed
        gains.append(length * product)
        if sum(gains[-3:]) < _SOLVED * sum(gains):
            return x, True
    return x, False
