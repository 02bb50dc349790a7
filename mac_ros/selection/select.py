"""The public way in: arrays of edges in, a Selection out."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.arrays import IndexArray
from mac_ros.errors import InputError
from mac_ros.parameters import Parameter
from mac_ros.selection.fewest import SigmaOutcome, fewest, fewest_for_sigma
from mac_ros.selection.methods import Outcome, Selection, choose, report
from mac_ros.selection.priced import checked_groups, checked_indices, select_groups
from mac_ros.selection.problem import EdgeArrays, Problem
from mac_ros.selection.search import Search
from mac_ros.selection.settings import SelectionSettings
from mac_ros.spectral.threads import one_blas_thread

_DEFAULT = SelectionSettings()
_HANDFUL = 30  # closures, of which one less is worth a second search


def select_edges(
    fixed: EdgeArrays,
    candidates: EdgeArrays,
    budget: float,
    method: str = _DEFAULT.method,
    seed: int = _DEFAULT.seed,
    *,
    objective: str = _DEFAULT.objective,
    effort: int = _DEFAULT.effort,
    time_limit: float | None = None,
    warm_start: Selection | ArrayLike | None = None,
    costs: ArrayLike | None = None,
    groups: Sequence[ArrayLike] | None = None,
) -> Selection:
    """Choose min(budget, m) of the m candidates so that the graph's λ₂ is as high as can be.

    `fixed` and `candidates` are each three arrays (i, j, weight). Nodes are any unsigned
    64-bit integers, best numbered along the trajectory. Candidates that join separate pieces
    of the fixed graph are taken first.

    `groups` are index arrays into the candidates, and may overlap. Whole groups are then chosen,
    and an edge counts once. `costs` are positive, one for each group or else for each candidate,
    and 1 by default. With either, `budget` is the total cost allowed.

    `objective`, `effort` (0 to 5) and `warm_start` (an earlier Selection, or its indices or
    groups) apply to the method `mac`. After `time_limit` seconds the best selection so far is
    measured and returned. Without a time limit, the same arguments always give the same result.
    """
    search = _search(method, seed, objective, effort, time_limit)
    priced, grouped = costs is not None or groups is not None, groups is not None
    budget = Parameter(0.0 if priced else 0, "", minimum=0).checked("budget", budget)
    problem = Problem.from_arrays(fixed, candidates)
    items = checked_groups(problem.size, costs, groups) if priced else None
    start = _start(warm_start, items.count if items else problem.size, grouped)
    if items and not grouped and len(np.unique(items.costs)) <= 1:  # a budget of edges after all
        budget, items = len(items.within(np.arange(items.count), budget)), None
    with one_blas_thread():
        if items is None:
            return report(problem, choose(problem, budget, search, start), search)
        if method == "greedy_esp":
            raise InputError("greedy_esp takes single edges of one cost: use another method")
        selection = select_groups(problem, items, budget, search, start)
    return selection if grouped else replace(selection, groups=None)


def fewest_edges(
    fixed: EdgeArrays,
    candidates: EdgeArrays,
    connectivity: float | None = None,
    seed: int = _DEFAULT.seed,
    *,
    heading_sigma: float | None = None,
    effort: int = _DEFAULT.effort,
    time_limit: float | None = None,
) -> Selection:
    """As few candidates as meet one of two targets. That no fewer could is not guaranteed.

    `connectivity` (0 to 1) keeps λ₂ at that share of the full graph's, or above. Where the full
    graph has several components, the share is that of the weakest.

    `heading_sigma` keeps the root-mean-square uncertainty of the headings, √(tr L⁺ / n), at so
    many radians or below, for weights that are precisions. If even all candidates miss it, a
    RuntimeWarning says what they reach, and the result comes within 2% of that. Either way the
    Selection's `heading_sigma` is its own.
    """
    if (connectivity is None) == (heading_sigma is None):
        raise InputError("fewest_edges needs exactly one target: connectivity or heading_sigma")
    if heading_sigma is not None:
        search = _search("mac", seed, "trace", effort, time_limit)
        sigma = Parameter(1.0, "", above=0).checked("heading_sigma", heading_sigma)
        return _fewest_for_sigma(Problem.from_arrays(fixed, candidates), sigma, search)
    search = _search("mac", seed, "lambda2", effort, time_limit)
    share = Parameter(1.0, "", minimum=0, maximum=1).checked("connectivity", connectivity)
    problem = Problem.from_arrays(fixed, candidates)
    with one_blas_thread():
        solve = partial(choose, problem, search=search)
        outcome = fewest(problem, share, search, solve, least=problem.joins_needed)
        return report(problem, outcome, search)


def _fewest_for_sigma(problem: Problem, sigma: float, search: Search) -> Selection:
    last: Outcome | None = None

    def solve(budget: int) -> Outcome:
        """Each starts from the one before, so that a lucky selection is not lost."""
        nonlocal last
        last = choose(problem, budget, search, last.chosen if last else None)
        return last

    def afresh(budget: int) -> Outcome:
        """What select_edges gives for this budget."""
        search.rng = np.random.default_rng(search.seed)
        return choose(problem, budget, search)

    def lessened(found: SigmaOutcome, solver: Callable[[int], Outcome]) -> SigmaOutcome:
        nonlocal last
        while found.reached and not search.expired:
            last, size = found.outcome, len(found.outcome.chosen)
            again = fewest_for_sigma(problem, sigma, search, solver, problem.joins_needed, size - 1)
            if len(again.outcome.chosen) >= size or not again.reached:
                break
            found = again
        return found

    with one_blas_thread():
        found = fewest_for_sigma(problem, sigma, search, solve, problem.joins_needed)
        found = lessened(found, solve)  # the budgets that fell short lacked this start
        if len(found.outcome.chosen) <= _HANDFUL:
            found = lessened(found, afresh)
        selection = report(problem, found.outcome, search)
    if not found.reached:
        warnings.warn(
            f"a heading_sigma of {sigma:g} rad is out of reach: all {problem.size:,} candidates "
            f"give {found.best:.3g}, and the {len(selection.indices):,} chosen {found.sigma:.3g}",
            RuntimeWarning,
            stacklevel=3,
        )
    return replace(selection, heading_sigma=found.sigma)


def _search(method: str, seed: int, objective: str, effort: int, limit: float | None) -> Search:
    return Search(
        SelectionSettings(
            method=method, seed=seed, objective=objective, effort=effort, time_limit=limit or 0.0
        )
    )


def _start(start: Selection | ArrayLike | None, count: int, grouped: bool) -> IndexArray | None:
    if start is None:
        return None
    if isinstance(start, Selection):
        start = start.groups if grouped else start.indices
        if start is None:
            raise InputError("with groups, warm_start must be a selection of groups too")
    return checked_indices(
        np.unique(start), count, "warm_start", "groups" if grouped else "candidates"
    )
