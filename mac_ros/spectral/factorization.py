"""Sparse factorisation of a positive definite matrix whose pattern stays and values change.

CHOLMOD through scikit-sparse 0.4 or 0.5 where it is installed, else SciPy's SuperLU.
CHOLMOD runs simplicial: pose graphs have too little fill for supernodes to pay.
"""

from typing import Any

import numpy as np
from scipy.sparse import csc_matrix, diags, tril
from scipy.sparse.linalg import spilu, splu

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.errors import SolveError

try:
    from sksparse import cholmod
except (ImportError, ValueError):  # ValueError: built against another NumPy
    cholmod = None


class SuperLU:
    """Takes the lower triangle, as CHOLMOD does."""

    def __init__(self, lower: csc_matrix, ordering: str = "amd") -> None:
        self._pattern = lower
        self._factor: Any = None

    def order(self) -> IndexArray:
        """The rows in elimination order, which SciPy tells only with some factor: a diagonal."""
        dominant = diags(np.full(self._pattern.shape[0], 1e9))
        matrix = (self._pattern + self._pattern.T + dominant).tocsc()
        options = {"SymmetricMode": True}
        factor = spilu(matrix, 1.0, 1, permc_spec="MMD_AT_PLUS_A", relax=1, options=options)
        return np.argsort(factor.perm_c)

    @staticmethod
    def dissect(lower: csc_matrix) -> IndexArray | None:
        """The rows in nested-dissection order; None where that is not on offer."""
        return None

    def factor(self, lower: csc_matrix) -> None:
        matrix = (tril(lower) + tril(lower, -1).T).tocsc()
        try:
            self._factor = splu(
                matrix, "MMD_AT_PLUS_A", 0.0, relax=1, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            raise SolveError(f"the graph's Laplacian cannot be factored: {error}") from error

    def solve(self, columns: FloatArray) -> FloatArray:
        return np.asfortranarray(self._factor.solve(columns))

    def update(self, column: csc_matrix) -> bool:
        """Add column · columnᵀ to the factored matrix; False where that needs a new factor."""
        return False

    def log_determinant(self) -> float:
        return float(np.log(np.abs(self._factor.U.diagonal())).sum())


class Cholmod:
    """The ordering and the symbolic analysis are done once, at construction."""

    def __init__(self, lower: csc_matrix, ordering: str = "amd") -> None:
        if hasattr(cholmod, "analyze"):  # scikit-sparse 0.4
            factor = cholmod.analyze(lower, mode="simplicial", ordering_method=ordering)
            self._calls = factor.cholesky_inplace, factor.solve_A, factor.update_inplace, factor.P
        else:
            factor = cholmod.CholeskyFactor(
                lower, lower=True, order=ordering, supernodal_mode="simplicial"
            )
            self._calls = factor.factorize, factor.solve, factor.update, factor.get_perm
        self._factor = factor

    def order(self) -> IndexArray:
        return self._calls[3]().astype(np.intp)

    @staticmethod
    def dissect(lower: csc_matrix) -> IndexArray | None:
        try:
            return Cholmod(lower, "metis").order()
        except cholmod.CholmodError:  # built without METIS
            return None

    def factor(self, lower: csc_matrix) -> None:
        try:
            self._calls[0](lower)
        except cholmod.CholmodError as error:
            raise SolveError(f"the graph's Laplacian cannot be factored: {error}") from error

    def solve(self, columns: FloatArray) -> FloatArray:
        return self._calls[1](columns)

    def update(self, column: csc_matrix) -> bool:
        self._calls[2](column)
        return True

    def log_determinant(self) -> float:
        return float(self._factor.logdet())


Factorization: type[Cholmod] | type[SuperLU] = SuperLU if cholmod is None else Cholmod
