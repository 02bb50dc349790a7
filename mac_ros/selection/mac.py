"""Our selector: relax, harden, exchange. docs/methods.md explains each step."""

from mac_ros.arrays import IndexArray
from mac_ros.selection.dense import polish_small
from mac_ros.selection.exchange import Choice, exchange, refine
from mac_ros.selection.problem import TIE, Problem
from mac_ros.selection.relaxation import harden, relax
from mac_ros.selection.rounding import evenly_spaced
from mac_ros.selection.search import Search

_USEFUL_START = 0.5  # share of the budget; growing a smaller warm start takes too many trades


def mac(
    problem: Problem, budget: float, search: Search, warm_start: IndexArray | None = None
) -> tuple[Choice, float]:
    """The best choice found, and a bound on the λ₂ of any choice."""
    relaxation = relax(problem, budget, search)
    chosen, vectors = harden(problem, budget, relaxation, search)
    hardened, bound = Choice.of(problem, chosen, vectors, search).filled(budget), relaxation.bound

    # On regular graphs even spacing is hard to beat, so it is a start too.
    even = evenly_spaced(problem.size, max(int(budget / problem.items.unit), 1))
    rivals = [hardened.sibling(problem.connected(even, budget)).filled(budget)]
    if warm_start is not None and problem.items.cost(warm_start) >= _USEFUL_START * budget:
        warm = hardened.sibling(problem.with_joins(warm_start, budget))
        rivals.append(warm.resized(budget))
        if problem.groups and problem.groups.cost(warm.chosen) <= budget:
            rivals.append(warm.filled(budget))  # resizing trades, and may have lost by it
    best = exchange(max(hardened, *rivals, key=_objective), budget, bound, search)

    if search.effort.exchange_rounds and relaxation.laplacian.iterative:
        if best.is_far_below(bound, exactly=True):
            finalists = refine(best, budget, search)
            best, rivals = finalists[0], [*finalists[1:], best, *rivals]
    elif search.effort.exchange_rounds and (best.is_far_below(bound) or not search.wants_lambda2):
        # A handful of whole edges is nothing like the relaxation, so build one up greedily too.
        grown = hardened.sibling(problem.with_joins(chosen[:0], budget)).resized(budget)
        best = max(best, exchange(grown, budget, bound, search), key=_objective)

    if (polished := polish_small(problem, best.chosen, budget, search)) is not None:
        best, rivals = best.sibling(polished), [best, *rivals]
    for rival in rivals if search.wants_lambda2 else ():
        # A Ritz value is never too low, so most rivals are out without an exact solve.
        if rival.probe.modes.values[0] > best.lambda2 and rival.lambda2 > best.lambda2 * (1 + TIE):
            best = rival
    return best, bound


def _objective(choice: Choice) -> float:
    return choice.probe.objective
