"""How uncertain a graph leaves its poses' headings: √(tr L⁺ / n) radians, root mean square.

Each heading is taken against the mean of its component, and n counts poses: the total mass.
"""

import numpy as np

from mac_ros.arrays import IndexArray
from mac_ros.selection.problem import EdgeArrays, Problem
from mac_ros.spectral.components import Components
from mac_ros.spectral.laplacian import Laplacian
from mac_ros.spectral.threads import one_blas_thread
from mac_ros.spectral.trace import STANDARD_ERROR, inverse_trace


def heading_sigma(
    problem: Problem, chosen: IndexArray, seed: int = 0, error: float = STANDARD_ERROR
) -> float:
    """Of the fixed and the chosen edges, to within 1%. The problem's scale is taken into account.

    One seed draws the same noise for every choice, so two choices compare better than that.
    `error` is the relative standard error of the trace.
    """
    if problem.nodes == 0:
        return 0.0
    i, j, weight = problem.fixed.joined(problem.candidates.take(chosen))
    parts = Components(problem.nodes, i, j, problem.mass)
    laplacian = Laplacian(parts, i, j).factor(weight)
    trace = inverse_trace(laplacian, np.random.default_rng(seed), error)
    return float(np.sqrt(trace / problem.scale / parts.sizes.sum()))


def graph_heading_sigma(edges: EdgeArrays, seed: int = 0) -> float:
    """The same for a graph given as three arrays, (i, j, weight)."""
    with one_blas_thread():
        return heading_sigma(Problem.from_arrays(edges, ()), np.zeros(0, np.intp), seed)
