"""The paper's open problem: the fewest candidates that reach a target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mac_ros.selection.methods import Outcome, choose
from mac_ros.selection.problem import TIE, Problem
from mac_ros.selection.search import Search
from mac_ros.selection.uncertainty import heading_sigma
from mac_ros.spectral.trace import STANDARD_ERROR

_SLACK = 0.005  # share of the budget to which it is found: finer than selection's own scatter
_FIRST_PART = 8  # without a guess, start from this part of the candidates: a usual answer
_LONGEST_STRIDE = 4.0  # so that the search overshoots into no needlessly large solve
# Where a sigma is out of reach, this much of the best is given up to spare the last candidates.
# With the error of its estimate, that stays within the 2% to which any target is met.
_CONCESSION = 0.015
# Where sigma levels off, 0.4% of it can be a tenth of the budget. So a sigma that is within its
# error of the target is measured again, to an error of so many times the slack.
_CLOSE, _FLAT = 1.5 * STANDARD_ERROR, 0.3


class SigmaOutcome(NamedTuple):
    outcome: Outcome
    sigma: float  # the outcome's own
    best: float | None = None  # what all candidates give, if that misses the target

    @property
    def reached(self) -> bool:
        return self.best is None


def fewest(
    problem: Problem,
    share: float,
    search: Search,
    solve: Callable[[int], Outcome],
    least: int,
    guess: int | None = None,
    slack: float = _SLACK,
) -> Outcome:
    """The smallest budget from `least` on at which `solve` has `share` of the full graph's λ₂.

    The result always meets the target, since at worst it is every candidate.
    """
    enough = choose(problem, problem.size, search)
    target = share * enough.value * (1 - TIE)
    bracket = _Bracket(least, problem.size, guess, slack)
    while bracket.is_open and not search.expired:
        outcome = solve(bracket.budget)
        enough = outcome if outcome.value >= target else enough
        bracket.narrow(outcome.value >= target)
    return enough


def fewest_for_sigma(
    problem: Problem,
    sigma: float,
    search: Search,
    solve: Callable[[int], Outcome],
    least: int,
    guess: int | None = None,
    slack: float = _SLACK,
) -> SigmaOutcome:
    """The smallest budget from `least` on at which `solve` has a heading_sigma of `sigma` or less.

    The full graph is measured only once the budgets tried suggest that nothing else will do. If
    it misses the target too, the result is the smallest budget that comes close to it.
    """
    tried: dict[int, SigmaOutcome] = {}

    def sigma_at(budget: int) -> float:
        if budget not in tried:
            outcome = solve(budget) if budget < problem.size else choose(problem, budget, search)
            value, error = heading_sigma(problem, outcome.chosen, search.seed), _FLAT * slack
            if error < STANDARD_ERROR and abs(value / sigma - 1) < _CLOSE:
                value = heading_sigma(problem, outcome.chosen, search.seed, error)
            tried[budget] = SigmaOutcome(outcome, value)
        return tried[budget].sigma

    def looks_out_of_reach() -> bool:
        """Returns diminish, so a line through the two largest budgets errs towards hope."""
        if len(tried) < 2:
            return False
        a, b = sorted(tried)[-2:]
        return sigma_at(b) + (sigma_at(b) - sigma_at(a)) / (b - a) * (problem.size - b) > sigma

    bracket = _Bracket(least, problem.size, guess, slack)
    while bracket.is_open and not search.expired:
        bracket.narrow(sigma_at(bracket.budget) <= sigma)
        if bracket.high == problem.size and looks_out_of_reach() and sigma_at(bracket.high) > sigma:
            break
    if (best := sigma_at(bracket.high)) <= sigma:
        return tried[bracket.high]

    target = best * (1 + _CONCESSION)
    high = min(budget for budget in tried if sigma_at(budget) <= target)
    low = max((budget for budget in tried if budget < high), default=least - 1)
    bracket = _Bracket(low + 1, high, guess, slack)
    while bracket.is_open and not search.expired:
        bracket.narrow(sigma_at(bracket.budget) <= target)
    return tried[bracket.high]._replace(best=best)


class _Bracket:
    """Gallops out from a guess, then bisects until too few and enough are within `slack`."""

    def __init__(self, least: int, enough: int, guess: int | None, slack: float) -> None:
        self.low, self.high, self._slack = least - 1, enough, slack
        self._next, self._stride = enough // _FIRST_PART, _LONGEST_STRIDE
        if guess is not None:
            self._next, self._stride = guess, 1 + 2 * slack

    @property
    def is_open(self) -> bool:
        return self.high - self.low > max(1, self._slack * self.high)

    @property
    def budget(self) -> int:
        """The one to try next."""
        return int(np.clip(self._next, self.low + 1, self.high - 1))

    def narrow(self, enough: bool) -> None:
        if enough:
            self.high = self.budget
            self._next = max(int(self.high / self._stride), (self.low + self.high) // 2)
        else:
            self.low = self.budget
            self._next = min(int(self.low * self._stride), (self.low + self.high) // 2)
        self._stride = min(self._stride**2, _LONGEST_STRIDE)
