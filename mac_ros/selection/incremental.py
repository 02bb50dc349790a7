"""Carry a selection from one cycle to the next, changing it only for a real gain."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.selection.exchange import Choice
from mac_ros.selection.methods import Outcome, bound_at, choose, measured
from mac_ros.selection.problem import Problem
from mac_ros.selection.rounding import evenly_spaced
from mac_ros.selection.search import Search

_UNSETTLED = 0.06  # change of merit in one trade that calls for another
_MOST_TRADES = 8
_FEW = 16  # additions that are quicker made by a trade than by a solve of their own


class Previous(NamedTuple):
    chosen: IndexArray
    vectors: FloatArray | None  # its low modes, extended to the present nodes
    arrivals: IndexArray  # candidates that are new since then


def revise(
    problem: Problem, budget: int, previous: Previous, swap_gain: float, search: Search
) -> Outcome:
    """Fill or cut to the budget, and swap where a newcomer is `swap_gain` better."""
    held, arrivals = len(previous.chosen), previous.arrivals
    news = len(arrivals) / max(problem.size, 1)
    mostly_new = budget - held > max(held, _FEW) or news > 0.5
    if search.method != "mac" or mostly_new or not problem.joins_needed < budget < problem.size:
        return choose(problem, budget, search, previous.chosen if held else None)
    # An even sample of the arrivals goes in first. Without it the newest odometry would hang
    # loose and hide every other weakness.
    sample = min(max(budget - held, round(news * budget)), len(arrivals))
    seeded = np.union1d(previous.chosen, arrivals[evenly_spaced(len(arrivals), sample)])
    vectors = _centred(problem, previous.vectors)
    best = choice = Choice.of(problem, problem.with_joins(seeded), vectors, search)
    favour = 1 + swap_gain * problem.mask(previous.chosen)
    challengers = max(3, int(budget * (0.05 + news)))
    for _ in range(_MOST_TRADES if news or len(best.chosen) != budget else 0):
        newcomers = choice.best_others(2 * max(budget - len(choice.chosen), 0) + challengers)
        before, choice = choice, choice.traded(newcomers, budget, favour)
        if len(best.chosen) != budget or choice.probe.merit > best.probe.merit:
            best = choice
        if abs(choice.probe.merit - before.probe.merit) < _UNSETTLED or search.expired:
            break
    bound = bound_at(problem, budget, best.probe.modes, search)
    return Outcome(best.chosen, best.lambda2, bound, best.probe.vectors)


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
    choice = Choice.of(open_problem, rest[:0], _centred(problem, previous.vectors), search)
    if room:
        choice = choice.traded(choice.best_others(3 * room), room)
    chosen = np.concatenate([kept, rest[choice.chosen]])
    bound = bound_at(problem, len(chosen), choice.probe.modes, search)
    return Outcome(chosen, choice.lambda2, bound, choice.probe.vectors)


def most_promising(problem: Problem, outcome: Outcome, count: int, search: Search) -> IndexArray:
    """The `count` unchosen candidates that are most worth keeping for later."""
    chosen = problem.with_joins(outcome.chosen)
    joins = chosen[~problem.mask(outcome.chosen)[chosen]]
    choice = Choice.of(problem, chosen, outcome.vectors, search)
    return np.concatenate([joins, choice.best_others(count - len(joins))])[:count]


def _centred(problem: Problem, vectors: FloatArray | None) -> FloatArray | None:
    return None if vectors is None else problem.components.centre(vectors.copy())
