"""Our selector: relax, harden, exchange. docs/method.md explains each step."""

from mac_ros.arrays import IndexArray
from mac_ros.selection.dense import polish_small
from mac_ros.selection.exchange import Choice, exchange
from mac_ros.selection.problem import Problem
from mac_ros.selection.relaxation import harden, relax
from mac_ros.selection.rounding import evenly_spaced
from mac_ros.selection.search import Search


def mac(
    problem: Problem, budget: int, search: Search, warm_start: IndexArray | None = None
) -> tuple[Choice, float]:
    """The best choice found, and a bound on the λ₂ of any choice."""
    relaxation = relax(problem, budget, search)
    chosen, vectors = harden(problem, budget, relaxation, search)
    hardened = Choice.of(problem, chosen, vectors, search)

    def choice(chosen: IndexArray) -> Choice:
        noise, merit = hardened.probe.noise, hardened.probe.merit
        return Choice.of(problem, problem.connected(chosen), vectors, search, noise, merit)

    # On regular graphs even spacing is hard to beat, so it is a start too.
    starts = [hardened, choice(evenly_spaced(problem.size, budget))]
    if warm_start is not None:
        starts.append(resized(problem, warm_start, budget, hardened, search))
    best = exchange(max(starts, key=lambda start: start.probe.merit), relaxation.bound, search)

    rivals = starts[1:]
    if (polished := polish_small(problem, best.chosen, search)) is not None:
        best, rivals = choice(polished), [best, *rivals]
    for rival in rivals if search.wants_lambda2 else ():
        # A Ritz value is never too low, so most rivals are out without an exact solve.
        if rival.probe.modes.values[0] > best.lambda2 and rival.lambda2 > best.lambda2 * (1 + 1e-9):
            best = rival
    return best, relaxation.bound


def resized(
    problem: Problem, chosen: IndexArray, budget: int, like: Choice, search: Search
) -> Choice:
    """An earlier selection, joined up and then grown or cut to the budget."""
    start = Choice.of(
        problem, problem.with_joins(chosen), like.probe.vectors, search, like.probe.noise
    )
    if len(start.chosen) == budget:
        return start
    return start.traded(start.best_others(2 * (budget - len(start.chosen))), budget)
