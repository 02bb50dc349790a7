"""Groups that join the pieces of the fixed graph at little cost: a set cover, so a search."""

import heapq
from collections.abc import Iterator

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.selection.items import Groups
from mac_ros.selection.problem import TIE, Problem
from mac_ros.spectral.components import Components

_MOST_WORK = 2_000_000  # entries of groups looked at in search of better than the greedy choice
_STEP_WORK = 1000  # what a step costs beside its entries


def cheap_joins(problem: Problem, groups: Groups, budget: float) -> tuple[IndexArray, bool]:
    """Groups that join all pieces, and whether it is proven that none do within the budget.

    They are the greedy choice. Only if that is over the budget does a depth-first search look for
    others.
    """
    owner, edge = groups.members.nonzero()
    a, b = (problem.pieces.labels[ends[edge]] for ends in problem.candidates[:2])
    owner, a, b = (column[a != b].astype(np.intp) for column in (owner, a, b))
    pieces = problem.pieces.count
    greedy, alone = _greedy(owner, a, b, groups.costs)
    if groups.cost(greedy) <= budget:
        return greedy, False
    if groups.knapsack(alone / groups.costs, budget) @ alone < problem.joins_needed * (1 - TIE):
        return greedy, True

    def branches(chosen: list[int]) -> IndexArray:
        """The groups that join the part with the fewest of them, best first."""
        inside = np.isin(owner, chosen)
        part = Components(pieces, a[inside], b[inside]).labels
        across = part[a] != part[b]
        ends = np.unique(owner[across] * pieces + np.array([part[a[across]], part[b[across]]]))
        group, touched = np.divmod(ends, pieces)
        rarest = touched[np.argmin(np.bincount(touched)[touched])] if len(ends) else -1
        useful = group[touched == rarest]
        cost_per_part = groups.costs[useful] / (np.bincount(group)[useful] - 1)
        return useful[np.argsort(cost_per_part, kind="stable")]

    stack: list[Iterator[list[int]]] = [iter([[]])]
    for _ in range(_MOST_WORK // (len(owner) + _STEP_WORK)):
        while stack and (chosen := next(stack[-1], None)) is None:
            stack.pop()
        if not stack or chosen is None:
            break
        grown = [[*chosen, group] for group in branches(chosen)]
        if not grown:
            return np.array(chosen, np.intp), False
        stack.append(each for each in grown if groups.cost(np.array(each)) <= budget)
    return greedy, not stack


def _greedy(
    owner: IndexArray, a: IndexArray, b: IndexArray, costs: FloatArray
) -> tuple[IndexArray, FloatArray]:
    """Groups by their cost for each join that they add, and the joins that each makes alone.

    Group owner[k] links the pieces a[k] and b[k]. What a group adds can only fall, so it is counted
    again only when it heads the queue.
    """
    links: dict[int, list[list[int]]] = {}
    for group, *ends in zip(owner.tolist(), a.tolist(), b.tolist(), strict=True):
        links.setdefault(group, []).append(ends)
    parent: dict[int, int] = {}

    def joins(group: int) -> dict[int, int]:
        """The new parents of parts that the group would merge."""
        merged: dict[int, int] = {}
        for ends in links[group]:
            first, second = (_root(merged, _root(parent, end)) for end in ends)
            if first != second:
                merged[first] = second
        return merged

    alone, chosen = np.zeros(len(costs)), []
    alone[list(links)] = [len(joins(group)) for group in links]
    queue = sorted((costs[group] / alone[group], group) for group in links)
    while queue:
        price, group = heapq.heappop(queue)
        if merged := joins(group):
            if costs[group] / len(merged) > price:
                heapq.heappush(queue, (costs[group] / len(merged), group))
            else:
                chosen.append(group)
                parent.update(merged)
    return np.array(chosen, np.intp), alone


def _root(parent: dict[int, int], part: int) -> int:
    """Union-find with path halving. A part without an entry is its own parent."""
    while (above := parent.get(part, part)) != part:
        parent[part] = parent.get(above, above)
        part = parent[part]
    return part
