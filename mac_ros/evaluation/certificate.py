"""What SE-Sync's proof says about a solve with full information matrices.

The proof is for the isotropic model alone. Its optimum is the best start that there is for the
full model, so a solve counts as certified if a descent from there finds nothing better.
"""

from dataclasses import replace

from mac_ros.backend import solver
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.solver import SolvedGraph
from mac_ros.evaluation.sesync.staircase import synchronise
from mac_ros.graph.covariances import NoiseSettings, in_one_dimension
from mac_ros.graph.edges import Edges
from mac_ros.spectral.threads import one_blas_thread

_BETTER = 1e-3  # share of the cost by which two descents into one minimum may differ


@one_blas_thread()
def certify(
    edges: Edges, solution: SolvedGraph, settings: BackendSettings, stated: Edges | None = None
) -> SolvedGraph:
    """The solution with `certified` set, or a better one if the isotropic optimum leads to it.

    Where `edges` carry noise that was learnt, the proof is for the `stated` ones.
    """
    stated = edges if stated is None else stated
    optimum = synchronise(in_one_dimension(stated, NoiseSettings()), solution.trajectory)
    best = solver.solve(edges, settings, start=optimum.trajectory)
    best = best if best.cost < (1 - _BETTER) * solution.cost else solution
    return replace(
        best,
        seconds=solution.seconds,
        certified=optimum.proven and best.converged,
        certified_objective=optimum.objective if optimum.proven else None,
    )
