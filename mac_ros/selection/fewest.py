"""The paper's open problem: the fewest candidates whose λ₂ reaches a target."""

from collections.abc import Callable

import numpy as np

from mac_ros.selection.methods import Outcome, choose
from mac_ros.selection.problem import Problem
from mac_ros.selection.search import Search


def fewest(
    problem: Problem,
    share: float,
    search: Search,
    solve: Callable[[int], Outcome],
    least: int,
    guess: int | None = None,
    slack: float = 0.005,
) -> Outcome:
    """The smallest budget from `least` on at which `solve` has `share` of the full graph's λ₂.

    Gallops out from `guess`, then bisects until the bracket is within `slack`. The result always
    meets the target, since at worst it is every candidate.
    """
    enough = choose(problem, problem.size, search)
    target = share * enough.value * (1 - 1e-9)
    low, high = least - 1, problem.size  # too few, and enough
    budget, stride = (high // 8, 4.0) if guess is None else (guess, 1 + 2 * slack)
    while high - low > max(1, slack * high) and not search.expired:
        budget = int(np.clip(budget, low + 1, high - 1))
        outcome = solve(budget)
        if outcome.value >= target:
            enough, high = outcome, budget
            budget = max(int(high / stride), (low + high) // 2)
        else:
            low = budget
            budget = min(int(low * stride), (low + high) // 2)
        stride = min(stride * stride, 4.0)
    return enough
