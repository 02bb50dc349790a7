"""Groups that join the pieces of the fixed graph at little cost: a set cover, so a search."""

from collections.abc import Iterator

import numpy as np

from mac_ros.arrays import IndexArray
from mac_ros.selection.offers import Groups
from mac_ros.selection.problem import Problem
from mac_ros.spectral.components import Components

_MOST_WORK = 2_000_000  # entries of groups looked at in search of better than the greedy choice
_STEP_WORK = 1000  # what a step costs beside its entries


def cheap_joins(problem: Problem, groups: Groups, budget: float) -> tuple[IndexArray, bool]:
    """Groups that join all pieces, and whether it is proven that none do within the budget.

    They are the greedy choice, by cost for each part joined. Only if that is over the budget does
    a depth-first search look for others.
    """
    owner, edge = groups.members.nonzero()
    a, b = (problem.pieces.labels[ends[edge]] for ends in problem.candidates[:2])
    owner, a, b = (column[a != b].astype(np.intp) for column in (owner, a, b))
    pieces = problem.pieces.count

    def next_groups(chosen: list[int]) -> tuple[IndexArray, IndexArray]:
        """The groups that join something, best first; and those at the part with the fewest."""
        inside = np.isin(owner, chosen)
        part = Components(pieces, a[inside], b[inside]).labels
        across = part[a] != part[b]
        ends = np.unique(owner[across] * pieces + np.array([part[a[across]], part[b[across]]]))
        group, touched = np.divmod(ends, pieces)
        useful, parts = np.unique(group, return_counts=True)
        ranking = useful[np.argsort(groups.costs[useful] / (parts - 1), kind="stable")]
        rarest = touched[np.argmin(np.bincount(touched)[touched])] if len(ends) else -1
        return ranking, ranking[np.isin(ranking, group[touched == rarest])]

    greedy: list[int] = []
    while len(ranking := next_groups(greedy)[0]):
        greedy.append(ranking[0])
    if groups.cost(np.array(greedy, np.intp)) <= budget:
        return np.array(greedy, np.intp), False

    stack: list[Iterator[list[int]]] = [iter([[]])]
    for _ in range(_MOST_WORK // (len(owner) + _STEP_WORK)):
        while stack and (chosen := next(stack[-1], None)) is None:
            stack.pop()
        if not stack or chosen is None:
            break
        branches = next_groups(chosen)[1]
        if len(branches) == 0:
            return np.array(chosen, np.intp), False
        grown = [[*chosen, group] for group in branches]
        stack.append(each for each in grown if groups.cost(np.array(each)) <= budget)
    return np.array(greedy, np.intp), not stack
