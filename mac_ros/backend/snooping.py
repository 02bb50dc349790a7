"""By how much would χ² change if some closures were let go, or one more were taken in?

This is Baarda's data snooping on the graph linearised at an estimate. With whitened Jacobian J,
the residuals of a fit are (I − H) r, where H = J (JᵀJ)⁻¹ Jᵀ. Freeing the residuals in the span
of A lowers χ² by gᵀ M⁻¹ g, with pull g = Aᵀ (I − H) r and stiffness M = Aᵀ (I − H) A.
"""

import numpy as np
from scipy.sparse import csr_matrix, diags, vstack
from scipy.spatial import cKDTree

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.backend.problem import Problem, normal_solver
from mac_ros.graph import poses
from mac_ros.graph.spanning import component_labels

_RUN_GAPS = (4, 16)  # poses; closures whose ends are both about this near form a run
_LONGEST_RUN = 50  # closures
_PROBES = 48  # draws of noise that estimate every M at once, to about a fifth
_SLACK = 1e-9  # stiffness of a closure that nothing else checks


class Snooper:
    """The fit of the `trusted` edges. A suspect is one trusted closure, or a run of them.

    `members` has a row for each suspect, the single closures first, and a column for each edge.
    Of the suspects that some cycle checks, `singles` are the closures and `encounters` the
    widest runs, lone closures among them.
    """

    def __init__(self, problem: Problem, estimate: FloatArray, trusted: BoolArray) -> None:
        self._d = d = len(problem.axes)
        root = np.linalg.cholesky(problem.on_axes(problem.edges["information"])).transpose(0, 2, 1)
        j_T_i = poses.between(estimate[problem.j], estimate[problem.i])
        rows = problem.block_rows(-root @ problem.on_axes(poses.adjoint(j_T_i)), root)
        self._all_rows = rows[:, problem.free_columns(d)].tocsr()
        self._rows = diags(np.repeat(trusted, d).astype(float)) @ self._all_rows
        self._solve = normal_solver(self._rows)
        self._residuals = self._unexplained(root @ problem.errors(estimate)[:, problem.axes, None])

        closures = np.flatnonzero(trusted & problem.edges["closure"])
        self.members, widest, leader = _suspects(problem, closures)
        # A run is false as one when its later poses are all off by one rigid motion.
        j_T_leader = poses.between(estimate[problem.j], estimate[problem.j[leader]])
        direction = np.sign(problem.j - problem.i)[:, None, None]
        self._offsets = direction * root @ problem.on_axes(poses.adjoint(j_T_leader))
        self.pull = self._gather(self._residuals)

        rng = np.random.default_rng(0)
        self._free = self._gather(self._offsets)
        self.stiffness = _SLACK * self._free
        for _ in range(_PROBES // 8):
            probes = self._gather(self._unexplained(rng.normal(size=(len(trusted), d, 8))))
            self.stiffness += probes @ probes.transpose(0, 2, 1) / (_PROBES - d - 1)
        checked = np.einsum("nii->n", np.linalg.solve(self._free, self.stiffness)) > 100 * _SLACK
        self.singles = np.flatnonzero(checked[: len(closures)])
        self.encounters = np.flatnonzero(checked & widest)

    def release(self, suspect: int, pull: FloatArray) -> FloatArray:
        """All pulls after letting this suspect go."""
        chosen = self.members[suspect].toarray().reshape(-1, 1, 1)
        coupling = self._gather(self._unexplained(chosen * self._offsets))
        exact = coupling[suspect] + _SLACK * self._free[suspect]
        return pull - coupling @ np.linalg.solve(exact, pull[suspect])

    def rise(self, edge: int) -> float:
        """The rise in χ² from trusting this edge too."""
        own_rows, residual = self._own_rows(edge), self._residuals[edge]
        covariance = np.eye(self._d) + own_rows @ self._solve(own_rows.T.toarray())
        return (residual.T @ np.linalg.solve(covariance, residual)).item()

    def relief_with(self, edge: int) -> FloatArray:
        """Each suspect's relief if this edge were trusted too."""
        spread = self._all_rows @ self._solve(self._own_rows(edge).T.toarray())
        spread = spread.reshape(-1, self._d, self._d)
        coupling = self._gather(spread)
        gain = coupling @ np.linalg.inv(np.eye(self._d) + spread[edge])
        stiffness = self.stiffness + gain @ coupling.transpose(0, 2, 1)
        return relief(self.pull - gain @ self._residuals[edge], np.linalg.inv(stiffness))

    def _own_rows(self, edge: int) -> csr_matrix:
        return self._all_rows[edge * self._d : (edge + 1) * self._d]

    def _unexplained(self, values: FloatArray) -> FloatArray:
        """(I − H) applied to (m, d, k); for an edge not trusted, what the others leave of it."""
        flat = values.reshape(-1, values.shape[-1])
        return (flat - self._all_rows @ self._solve(self._rows.T @ flat)).reshape(values.shape)

    def _gather(self, values: FloatArray) -> FloatArray:
        """Aᵀ applied to (m, d, k), for every suspect's A."""
        products = self._offsets.transpose(0, 2, 1) @ values
        return (self.members @ products.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def relief(pull: FloatArray, compliance: FloatArray) -> FloatArray:
    """gᵀ M⁻¹ g: the fall in χ² from letting each suspect go. `compliance` is M⁻¹."""
    return np.einsum("nij,nij->n", pull, compliance @ pull)


def _suspects(problem: Problem, closures: IndexArray) -> tuple[csr_matrix, BoolArray, IndexArray]:
    """Each suspect's members, whether it is a widest run, and each edge's run's first edge."""
    count = len(problem.edges)
    ends = np.sort(np.column_stack([problem.i, problem.j])[closures], axis=1)
    ones = np.ones(len(closures))
    groups = [csr_matrix((ones, (np.arange(len(closures)), closures)), (len(closures), count))]
    leader = np.arange(count)
    for gap in _RUN_GAPS if len(closures) else ():
        cells, cell = np.unique(ends // gap, axis=0, return_inverse=True)
        touching = cKDTree(cells).query_pairs(1, p=np.inf, output_type="ndarray")
        run = component_labels(len(cells), *touching.T)[cell.ravel()]
        first, size = np.unique(run, return_index=True, return_counts=True)[1:]
        short = size <= _LONGEST_RUN
        groups.append(csr_matrix((ones, (run, closures)), (len(size), count))[short])
        leader[closures[short[run]]] = closures[first[run]][short[run]]
    members = vstack(groups, format="csr")
    return members, np.arange(members.shape[0]) >= members.shape[0] - groups[-1].shape[0], leader
