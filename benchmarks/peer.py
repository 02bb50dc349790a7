"""Time the authors' implementation (MarineRoboticsGroup/mac) where it is importable.

As published it ignores its CHOLMOD option and its warm start, so it is timed with both in
effect and a vectorised gradient. Only its solve is timed, with the cheaper of its two roundings.
"""

import warnings

import numpy as np
from scipy.sparse import csr_matrix
from threadpoolctl import threadpool_limits

from benchmarks.cases import timed
from mac_ros import select_edges

try:
    from mac.solvers.mac import MAC
    from mac.utils.fiedler import find_fiedler_pair
    from mac.utils.graphs import Edge
except ImportError:
    MAC = None

REFERENCE = "the authors' code" if MAC else "our madow (the authors' code is not importable)"


def reference_seconds(
    fixed: tuple, candidates: tuple, budget: int, vectorised_laplacian: bool = False
) -> float:
    """`vectorised_laplacian` also takes out its last Python loop over edges: a stricter rival."""
    if MAC is None:
        return timed(select_edges, fixed, candidates, budget, "madow")[1]
    lists = [list(map(Edge, *(a.tolist() for a in edges))) for edges in (fixed, candidates)]
    solver = MAC(*lists, num_nodes=int(max(fixed[0].max(), fixed[1].max())) + 1)
    (i, j), block = solver.edge_list.T, None

    def value_and_gradient(x: np.ndarray, cache: object = None) -> tuple[float, np.ndarray]:
        nonlocal block
        value, vector, block = find_fiedler_pair(solver.laplacian(x), block, "tracemin_cholesky")
        return value, solver.weights * (vector[i] - vector[j]) ** 2

    def laplacian(x: np.ndarray) -> csr_matrix:
        used = x > solver.min_selection_weight_tol
        a, b, w = i[used], j[used], (x * solver.weights)[used]
        entries = np.concatenate([w, w, -w, -w]), (np.r_[a, b, a, b], np.r_[a, b, b, a])
        return solver.L_fixed + csr_matrix(entries, solver.L_fixed.shape)

    solver.problem = value_and_gradient
    if vectorised_laplacian:
        solver.laplacian = laplacian
    heaviest = np.zeros(len(i))
    heaviest[np.argsort(-solver.weights)[:budget]] = 1
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return timed(solver.solve, budget, heaviest, max_iters=20, relative_duality_gap_tol=1e-8)[1]
