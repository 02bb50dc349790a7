"""Select within a budget of costs: check a caller's costs and groups, and put them on offer."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix, identity

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.errors import InputError
from mac_ros.selection.bound import full_lambda2
from mac_ros.selection.items import Groups
from mac_ros.selection.joining import cheap_joins
from mac_ros.selection.methods import Outcome, Selection, choose, report
from mac_ros.selection.problem import Problem
from mac_ros.selection.search import Search


def checked_groups(
    size: int, costs: ArrayLike | None, groups: Sequence[ArrayLike] | None
) -> Groups:
    """As the caller numbers them, so some may be empty. Without groups, each candidate is one."""
    members = identity(size, format="csr") if groups is None else _members(groups, size)
    count, each = members.shape[0], "candidate" if groups is None else "group"
    return Groups(members, np.ones(count) if costs is None else _costs(costs, count, each))


def select_groups(
    problem: Problem, groups: Groups, budget: float, search: Search, start: IndexArray | None
) -> Selection:
    """`groups` and the result are in the caller's numbering."""
    twin = _cheapest_twins(groups)
    usable = np.unique(twin[(groups.costs <= budget) & (np.diff(groups.members.indptr) > 0)])
    items, edges = groups.take(usable)
    problem = replace(problem, candidates=problem.candidates.take(edges), groups=items)
    joins, hopeless = cheap_joins(problem, items, budget)
    if items.cost(joins) <= budget:
        problem = replace(problem, groups=replace(items, cheap_joins=joins))
        start = None if start is None else np.flatnonzero(np.isin(usable, twin[start]))
        outcome = choose(problem, budget, search, start)
    else:
        ranking = np.concatenate([joins, problem.heaviest()])
        bound = 0.0 if hopeless else full_lambda2(problem, None, search.rng)
        outcome = Outcome(items.within(ranking, budget), 0.0, bound)
    selection = report(problem, outcome, search)
    chosen = np.sort(usable[items.needed(outcome.chosen)])
    return replace(selection, indices=np.sort(edges[selection.indices]), groups=chosen)


def _cheapest_twins(groups: Groups) -> IndexArray:
    """For each group, the cheapest with the same candidates.

    A match whose two keyframes have no other is such a pair. Left in, both would count in the
    bound, and they would share an inclusion that hardening is slow to give to one.
    """
    rows = np.split(groups.members.indices, groups.members.indptr[1:-1])
    cheapest, twin = dict[bytes, int](), np.zeros(groups.count, np.intp)
    for group in np.argsort(groups.costs, kind="stable").tolist():
        twin[group] = cheapest.setdefault(rows[group].tobytes(), group)
    return twin


def _members(groups: Sequence[ArrayLike], size: int) -> csr_matrix:
    if isinstance(groups, Mapping | Set | str) or not np.iterable(groups):
        raise InputError("groups must be a sequence of index arrays, one for each group")
    rows = [checked_indices(group, size, f"group {k}") for k, group in enumerate(groups)]
    starts = np.cumsum([0, *map(len, rows)])
    columns = np.concatenate([np.zeros(0, np.intp), *rows])
    return csr_matrix((np.ones(len(columns)), columns, starts), shape=(len(rows), size))


def checked_indices(values: Any, size: int, name: str, of: str = "candidates") -> IndexArray:
    """Distinct and ascending."""
    try:
        indices = np.asarray(sorted(values) if isinstance(values, Set) else values)
    except (TypeError, ValueError):
        indices = np.asarray(None)
    if indices.ndim != 1 or (len(indices) and indices.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a flat array of whole numbers: indices of {of}")
    if (outside := (indices < 0) | (indices >= size)).any():
        raise InputError(
            f"{name} holds {indices[outside][0]}, but there are {size} {of}, from 0 on"
        )
    return np.unique(indices).astype(np.intp)


def _costs(values: ArrayLike, count: int, each: str) -> FloatArray:
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex numbers have no order")
        costs = np.asarray(values, float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"costs must be real numbers, one for each {each}") from error
    if costs.shape != (count,):
        raise InputError(f"costs must be {count} numbers, one for each {each}, not {costs.shape}")
    if (bad := ~(np.isfinite(costs) & (costs > 0))).any():
        k = int(np.argmax(bad))
        raise InputError(f"the cost of {each} {k} is {costs[k]}, but must be positive and finite")
    with np.errstate(over="ignore"):
        if not np.isfinite(costs.sum()):
            raise InputError("the costs are too large to add up: give them in a larger unit")
    return costs
