"""Solves with a Laplacian whose Cholesky factor would be dense, in about linear time.

Chains are eliminated exactly. Conjugate gradients solve for the junctions that remain,
preconditioned by an elimination with sampled fill.
"""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse import csr_matrix

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.errors import SolveError
from mac_ros.spectral.elimination import Elimination, Graph, Substitution

_FEW_IN_CHAINS = 0.1  # share of the nodes below which another exact round does not repay itself
_DENSE_ENTRIES = 16  # for each edge: from there on LAPACK is quicker than more rounds
_MOST_ITERATIONS = 500  # a digit takes about three


class IterativeSolver:
    """For edges (i, j) over `nodes` nodes, of which those in `ground` are held at zero."""

    def __init__(self, nodes: int, i: IndexArray, j: IndexArray, ground: IndexArray) -> None:
        free = np.ones(nodes, bool)
        free[ground] = False
        self._number = np.cumsum(free) * free  # all of the ground becomes node 0
        self._node = np.concatenate([ground[:1], np.flatnonzero(free)])
        self._i, self._j = self._number[i], self._number[j]

    def factor(self, weights: FloatArray) -> None:
        rng = np.random.default_rng(0)  # the same weights always give the same solves
        exact = Elimination(Graph(len(self._node), self._i, self._j, weights).merged(), rng)
        while (in_chain := exact.rest.degree <= 2)[1:].sum() > _FEW_IN_CHAINS * exact.rest.nodes:
            exact.eliminate(in_chain)
        self._chains, self._junctions = Substitution(exact), _Junctions(exact.rest, rng)

    def solve(self, currents: FloatArray, tolerance: float) -> FloatArray:
        """Potentials for rows of currents, with a relative error in energy norm of `tolerance`."""
        chains = self._chains
        columns = np.atleast_2d(currents).T.take(self._node[chains.order], axis=0)
        chains.backward(columns, self._junctions.solve(chains.forward(columns), tolerance))
        rows = np.ascontiguousarray(columns.take(chains.row[self._number], axis=0).T)
        return rows.reshape(currents.shape)


class _Junctions:
    """Preconditioned conjugate gradients, on all columns at once."""

    def __init__(self, graph: Graph, rng: np.random.Generator) -> None:
        sampled = Elimination(graph, rng)
        while (sampled.rest.nodes - 1) ** 2 > _DENSE_ENTRIES * len(sampled.rest.i):
            sampled.eliminate(np.ones(sampled.rest.nodes, bool))
        self._sampled, self._dense = Substitution(sampled), _dense_factor(sampled.rest)
        # L = Aᵀ W A is applied edge by edge, so that a stiff edge cancels nothing.
        ends, count = self._sampled.row[np.column_stack([graph.i, graph.j])], len(graph.i)
        signs, starts = np.tile([1.0, -1.0], count), 2 * np.arange(count + 1)
        self._across = csr_matrix((signs, ends.ravel(), starts), (count, graph.nodes))
        self._inject = csr_matrix(self._across.T.multiply(graph.weight))

    def solve(self, currents: FloatArray, tolerance: float) -> FloatArray:
        residual = currents.take(self._sampled.order, axis=0)
        solution, direction = np.zeros_like(residual), self._precondition(residual)
        first = error = _dots(residual, direction)  # about the error's energy
        for _ in range(_MOST_ITERATIONS):
            if (unsolved := error > tolerance**2 * first).sum() == 0:
                return solution.take(self._sampled.row, axis=0)
            response = self._inject @ (self._across @ direction)
            step = unsolved * error / np.where(unsolved, _dots(direction, response), 1)
            solution += step * direction
            residual -= step * response
            correction = self._precondition(residual)
            before, error = error, _dots(residual, correction)
            direction *= unsolved * error / np.where(unsolved, before, 1)
            direction += correction
        raise SolveError("the iterative solver failed: the weights span too wide a range")

    def _precondition(self, residual: FloatArray) -> FloatArray:
        columns = residual.copy()
        rest = self._sampled.forward(columns)
        rest[0] = 0
        return self._sampled.backward(columns, cho_solve(self._dense, rest, check_finite=False))


def _dense_factor(graph: Graph) -> tuple[FloatArray, bool]:
    upper = np.zeros((graph.nodes, graph.nodes), order="F")
    upper[graph.i, graph.j] = -graph.weight
    np.fill_diagonal(upper, -upper.sum(axis=0) - upper.sum(axis=1))
    upper[0], upper[0, 0] = 0, 1  # the ground
    try:
        return cho_factor(upper, overwrite_a=True, check_finite=False)
    except LinAlgError as error:
        raise SolveError(f"the graph's Laplacian cannot be factored: {error}") from error


def _dots(a: FloatArray, b: FloatArray) -> FloatArray:
    return (a.T @ b).diagonal()  # BLAS does the whole product sooner than NumPy its diagonal
