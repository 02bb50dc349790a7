"""Carry a selection over to a graph that has grown, changing it only for a real gain."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.selection.exchange import Choice
from mac_ros.selection.methods import Outcome, choose, measured
from mac_ros.selection.problem import Problem
from mac_ros.selection.rounding import evenly_spaced
from mac_ros.selection.search import Search

_UNSETTLED = 0.06  # change of objective in one trade that calls for another
_LEAST_TRADES, _MOST_TRADES = 4, 8  # with fewer, closures do not line up into paths
_AFFORDABLE = 16_000  # nodes times trades; a larger problem makes only the trades that pay at once
_CHALLENGERS = 0.05  # share of the budget in each trade, beyond that of the arrivals
_FEW = 16  # additions that are quicker made by a trade than by a solve of their own
# Further below the bound than this, batch solves differ by a fifth with their luck. A harder
# search then ends above most of them.
_NEARLY = 0.9
_NOTICEABLE = 0.02  # gain in λ₂ or in tr(L⁺): two batch solves differ by as much


class Previous(NamedTuple):
    chosen: IndexArray
    arrivals: IndexArray  # candidates that are new since then


def revise(
    problem: Problem, budget: int, previous: Previous, swap_gain: float, search: Search, exact: bool
) -> Outcome:
    """Fill or cut to the budget, and swap where a newcomer is `swap_gain` better.

    Unless it is `exact`, the value is an estimate.
    """
    held, arrivals = len(previous.chosen), previous.arrivals
    new_share = len(arrivals) / max(problem.size, 1)
    mostly_new = budget - held > max(held, _FEW) or new_share > 0.5
    if search.method != "mac" or mostly_new or not problem.joins_needed < budget < problem.size:
        return choose(problem, budget, search, previous.chosen if held else None)
    # An even sample of the arrivals goes in first. Without it the newest odometry would hang
    # loose and hide every other weakness.
    sample = min(max(budget - held, round(new_share * budget)), len(arrivals))
    seeded = np.union1d(previous.chosen, arrivals[evenly_spaced(len(arrivals), sample)])
    best = choice = Choice.of(problem, problem.with_joins(seeded), None, search)
    favour = 1 + swap_gain * problem.mask(previous.chosen)
    challengers = max(3, int(budget * (_CHALLENGERS + new_share)))
    least = min(max(_AFFORDABLE // problem.nodes, 1), _LEAST_TRADES)
    for count in range(1, _MOST_TRADES + 1):
        newcomers = choice.best_others(2 * max(budget - len(choice.chosen), 0) + challengers)
        before, choice = choice, choice.traded(newcomers, budget, favour)
        if len(best.chosen) != budget or choice.probe.objective > best.probe.objective:
            best = choice
        settled = (
            count >= least and abs(choice.probe.objective - before.probe.objective) < _UNSETTLED
        )
        if settled or search.expired:
            break
    value = best.lambda2 if exact else float(best.probe.modes.values[0])
    return Outcome(best.chosen, value, np.inf)


def finish(problem: Problem, budget: int, previous: Previous, search: Search) -> Outcome:
    """A batch solve, unless the previous selection is as good: every swap costs the back end."""
    new = choose(problem, budget, search, previous.chosen)
    if search.method != "mac" or not problem.joins_needed < budget < problem.size:
        return new
    if search.wants_lambda2 and new.value < _NEARLY * new.bound and not search.expired:
        new = choose(problem, budget, search.harder(), new.chosen)
    if not len(previous.chosen) == len(problem.with_joins(previous.chosen)) == budget:
        return new
    old = Choice.of(problem, previous.chosen, new.vectors, search)
    gains = [old.probe.trace / old.sibling(new.chosen).probe.trace]
    gains += [new.value / old.lambda2] * search.wants_lambda2
    return new if max(gains) > 1 + _NOTICEABLE else Outcome(old.chosen, old.lambda2, new.bound)


def extend(problem: Problem, budget: int, previous: Previous, search: Search) -> Outcome:
    """Fill up to the budget, joins first, without ever dropping what was chosen."""
    joined = problem.with_joins(previous.chosen)
    joins = joined[~problem.mask(previous.chosen)[joined]]
    kept = np.concatenate([previous.chosen, joins[: max(budget - len(previous.chosen), 0)]])
    room = max(min(budget, problem.size) - len(kept), 0)
    open_problem, rest = problem.given(kept)
    if open_problem.joins_needed or problem.nodes == 0:
        return Outcome(kept, 0.0, 0.0)
    if search.method != "mac" or room > _FEW:
        added = rest[choose(open_problem, room, search).chosen]
        return measured(problem, np.concatenate([kept, added]), search)
    choice = Choice.of(open_problem, rest[:0], None, search)
    if room:
        choice = choice.traded(choice.best_others(3 * room), room)
    chosen = np.concatenate([kept, rest[choice.chosen]])
    return Outcome(chosen, choice.lambda2, np.inf)


def marginal_gains(problem: Problem, chosen: IndexArray, search: Search) -> FloatArray:
    """What each candidate would add, over the median. The chosen get 1, and missing joins ∞."""
    joined = problem.with_joins(chosen)
    gains = Choice.of(problem, joined, None, search).gains
    others = np.isfinite(gains)
    gains[others] = (
        gains[others] / max(np.median(gains[others]) if others.any() else 0, 1e-300) + 1e-9
    )
    gains[joined] = np.inf
    gains[chosen] = 1
    return gains
