"""Which closures a cycle retains: a cheap rule of admission, and MAC as the graph grows."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.graph.contraction import JOIN_DEPTH, ContractedProblem
from mac_ros.online.candidate_graph import CandidateGraph
from mac_ros.online.leverage import Leverage
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.spectrum import coarseness_for, pieces_of
from mac_ros.selection.fewest import fewest, fewest_for_sigma
from mac_ros.selection.methods import Outcome, choose
from mac_ros.selection.problem import Links, Problem
from mac_ros.selection.revision import Previous, extend, finish, marginal_gains, revise
from mac_ros.selection.search import Search

# Re-selections cost a geometric series, about 1 / growth times the last, and each costs more than
# in proportion to the budget. More of them raise λ₂.
_GROWTH = 0.1, 0.25  # share of the graph or the retained set that may be new between two
_MOST_GROWTH = 0.4  # for a budget of a few
_DEAR = 4000  # budget over that share, between those limits
_FEW = 6  # changes that are never worth one
_REMARKABLE = 2.0  # times the usual leverage, for which a closure in no tail is swapped in
_CROWDED = 0.5  # share of the reserve from which it may overflow before the next one
_NEARLY_BEST = 0.7  # share of the highest leverage, down to which closures are admitted together
_MIDDLE = np.array([0.1, 0.9])  # of the poses at the last re-selection; few closures span the ends
_TARGET_GROWTH = 0.01  # of the poses, after which a target is checked although no closure came
_SLACK = 0.04  # share by which a policy with a target may keep too many


class Order(Enum):
    """A re-selection that does not wait for the schedule."""

    REVISE = auto()  # from the last selection
    FULL = auto()  # from scratch
    FINISH = auto()  # from scratch and with care, since the input rests


@dataclass
class Schedule:
    """What has happened since the last re-selection. It is saved with the graph."""

    poses: int = 0  # at that time
    seen: int = 0  # closures, likewise
    changes: int = 0
    sufficed: int = 0  # closures retained when the heading target was last met
    best_sigma: float = 0.0  # what all closures held gave, if that missed the heading target


class Selector:
    """Works for one cycle on the graph's `retained` and `recent` flags."""

    def __init__(
        self, graph: CandidateGraph, settings: SparsifierSettings, schedule: Schedule, seen: int
    ) -> None:
        self._graph, self._settings, self._schedule = graph, settings, schedule
        self._closures = closures = graph.closures
        self._held = closures.competing()
        self._open = self._held  # those that compete
        self._poses, self._seen = len(graph.odometry.row_of), seen

    def select(
        self, allowance: int | None, fresh: IndexArray, restructured: bool, order: Order | None
    ) -> None:
        """`restructured` says that odometry did more than grow, or that closures left."""
        closures, schedule, settings = self._closures, self._schedule, self._settings
        fresh = fresh[self._open[fresh]]
        closures.recent[fresh] = True
        if allowance is None:
            if (
                order
                or restructured
                or len(fresh)
                or self._poses > (1 + _TARGET_GROWTH) * schedule.poses
            ):
                self._reselect(None, order)
            return
        room = max(allowance - int(np.count_nonzero(closures.pinned)), 0)
        self._set_marginal_aside(room)
        fresh, most_changes = fresh[self._open[fresh]], max(_growth(room) * room, _FEW)
        free = room - int(np.count_nonzero(self._open & closures.retained))
        if np.count_nonzero(self._open) <= room:
            closures.retained |= self._open
            return
        if (settings.irrevocable and free <= 0) or not (
            free or len(fresh) or restructured or order
        ):
            return
        if (
            order
            or settings.method != "mac"
            or free < 0
            or schedule.changes + free >= most_changes
            or (len(fresh) and self._has_grown(room))
        ):
            self._reselect(room, order)
            return
        joins = self._joins()[:room]
        if not (closures.retained[joins].all() and self._admit(free, fresh, joins, most_changes)):
            self._reselect(room, None)

    def _set_marginal_aside(self, room: int) -> None:
        """Once a front end has been caught out, and while there are enough others.

        A false closure that only just passes is the very one that would raise λ₂ most.
        """
        closures = self._closures
        marginal = self._open & closures.marginal
        if self._settings.irrevocable:
            marginal &= ~closures.retained
        if self._graph.rejected and 0 < marginal.sum() <= self._open.sum() - room:
            marginal[self._joins()] = False
            closures.retained &= ~marginal
            self._open = self._open & ~marginal

    def _admit(self, free: int, fresh: IndexArray, joins: IndexArray, most_changes: float) -> bool:
        """False if MAC should decide, as when a first return changes what the whole graph needs."""
        leverage, usual, changes = self._leverage(), np.inf, self._schedule.changes
        if len(fresh) and len(loss := leverage.of_retained()):
            usual = max((1 + self._settings.swap_gain) * loss.mean(), 1)  # 1 halves a variance
            if leverage.across(fresh, *_MIDDLE * self._schedule.poses).max() > usual:
                return False
        if free:
            self._fill(free, leverage)
        if self._settings.irrevocable or np.isinf(usual):
            return True
        while len(pool := fresh[~self._closures.retained[fresh]]):
            leverage = self._leverage() if self._schedule.changes > changes else leverage
            guess = leverage.of(pool)
            # A loose tail leaves the robot itself adrift, so that takes less.
            need = guess.gain / np.where(guess.trailing, 1, _REMARKABLE)
            if need.max() <= usual or not self._evict(leverage, joins):
                break
            self._closures.retained[pool[need.argmax()]] = True
            self._schedule.changes += 1
            if self._schedule.changes > most_changes:
                return False
        return True

    def _evict(self, leverage: Leverage, joins: IndexArray) -> bool:
        """The closure of least leverage, if any may go."""
        kept, loss = np.flatnonzero(self._closures.retained), leverage.of_retained()
        movable = self._open[kept] & ~np.isin(kept, joins) if len(joins) else self._open[kept]
        if movable.any():
            self._closures.retained[kept[movable][loss[movable].argmin()]] = False
        return bool(movable.any())

    def _has_grown(self, room: int) -> bool:
        """A small budget waits for as much growth as would earn it a few more closures."""
        factor = 1 + min(max(_growth(room), _FEW / max(room, 1)), _MOST_GROWTH)
        return (
            self._poses > factor * self._schedule.poses or self._seen > factor * self._schedule.seen
        )

    def surplus(self, budget: int) -> IndexArray:
        """What the reserve has no room for. It keeps a sample, weighted by marginal gain."""
        closures = self._closures
        reserve = np.flatnonzero(self._held & ~closures.retained)
        capacity = self._settings.reserve_capacity(self._poses, budget)
        if len(reserve) <= capacity:
            return reserve[:0]
        if len(unranked := reserve[closures.priority[reserve] == 0]):
            closures.priority[unranked] = 1 / _uniform(closures.edges["id"][unranked])
            closures.priority[self._joins()] = np.inf
        count = len(reserve) - int(capacity)
        return reserve[np.argpartition(closures.priority[reserve], count - 1)[:count]]

    def _fill(self, free: int, leverage: Leverage) -> None:
        """With the recent closures of most leverage."""
        closures = self._closures
        others = self._open & ~closures.retained
        recent = others & closures.recent
        pool = np.flatnonzero(recent if np.count_nonzero(recent) > free else others)
        self._schedule.changes += free
        while free:
            guess = leverage.of(pool)
            ranking = np.flatnonzero(guess.gain >= _NEARLY_BEST * guess.gain.max())
            ranking = ranking[np.argsort(-guess.gain[ranking])]
            # The best of each chain, at both its ends, changes little for the best of another.
            first = np.unique(guess.nodes[:, ranking].T, return_index=True)[1]
            alone = np.bincount(first // 2, minlength=len(ranking)) == 2
            alone[0] = True
            best = ranking[alone][:free]
            closures.retained[pool[best]], pool = True, np.delete(pool, best)
            if free := free - len(best):
                leverage = self._leverage()

    def _leverage(self) -> Leverage:
        return Leverage(self._graph, np.flatnonzero(self._closures.retained))

    def _joins(self) -> IndexArray:
        """The closures that should hold the pieces of odometry together, retained ones first."""
        if len(self._graph.odometry.starts) < 2:
            return np.zeros(0, np.intp)
        skeleton, pieces = pieces_of(self._graph.odometry, self._graph.fixed_links())
        closures, slots = self._closures, np.flatnonzero(self._open)
        criteria = closures.edges["id"], -closures.weight, ~closures.retained, closures.marginal
        ranking = slots[np.lexsort([column[slots] for column in criteria])]
        a, b, weight = closures.links(ranking)
        a, b = (pieces.labels[skeleton.node_before(end)] for end in (a, b))
        across, links = np.flatnonzero(a != b), Links(a, b, weight)
        if not len(across):
            return across
        problem = Problem(pieces.count, links.take(across[:0]), links.take(across), 1.0, JOIN_DEPTH)
        return ranking[across[problem.joins(np.arange(len(across)))]]

    def _reselect(self, room: int | None, order: Order | None) -> None:
        graph = self._graph
        closures = self._closures
        settings = self._settings
        schedule = self._schedule
        slots, keys = np.flatnonzero(self._open), graph.odometry.keys
        # Along the trajectory, whatever the order of arrival: rounding relies on that.
        ends = np.sort([keys[closures.a[slots]], keys[closures.b[slots]]], axis=0)
        slots = slots[np.lexsort((closures.edges["id"][slots], *ends))]
        contracted = ContractedProblem(graph.odometry, graph.fixed_links(), closures.links(slots))
        if room is None and settings.policy == "uncertainty":
            sigma = max(settings.heading_sigma, schedule.best_sigma)
            contracted = contracted.refined(coarseness_for(contracted, sigma)) or contracted
            settings = replace(settings, objective="trace")
        problem, search = contracted.problem, Search(settings)
        previous = Previous(
            np.flatnonzero(closures.retained[slots]), np.flatnonzero(closures.recent[slots])
        )

        def solve(budget: int) -> Outcome:
            if settings.irrevocable:
                return extend(problem, budget, previous, search)
            if order is Order.FINISH and room is not None:
                return finish(problem, budget, previous, search)
            if order in (Order.FULL, Order.FINISH):
                return choose(problem, budget, search, previous.chosen)
            return revise(problem, budget, previous, settings.swap_gain, search, exact=room is None)

        guess = len(previous.chosen)
        least = max(len(problem.joins(np.arange(problem.size))), guess * settings.irrevocable)
        if not problem.size:
            chosen = previous.chosen
        elif room is not None:
            chosen = solve(room).chosen
        elif settings.policy == "connectivity":
            chosen = fewest(
                problem, settings.connectivity, search, solve, least, guess or None, _SLACK
            ).chosen
        else:
            found = fewest_for_sigma(
                problem, settings.heading_sigma, search, solve, least, guess or None, _SLACK
            )
            chosen, schedule.best_sigma = found.outcome.chosen, found.best or 0.0
            if found.reached:
                schedule.sufficed = len(chosen)
            elif len(chosen) > (most := max(settings.budget, schedule.sufficed, least)):
                chosen = solve(most).chosen
        closures.retained[slots], closures.recent[:] = problem.mask(chosen), False
        schedule.poses, schedule.seen, schedule.changes = self._poses, self._seen, 0
        closures.priority[:] = 0
        if (
            problem.size - len(chosen)
            > _CROWDED * settings.reserve_capacity(self._poses, len(chosen))
            > 0
        ):
            closures.priority[slots] = marginal_gains(problem, chosen, search) ** 2 / _uniform(
                closures.edges["id"][slots]
            )


def _growth(room: int) -> float:
    return min(max(room / _DEAR, _GROWTH[0]), _GROWTH[1])


def _uniform(ids: KeyArray) -> FloatArray:
    """Uniform in (0, 1]. Keeping the highest of gain / this draws a sample that is weighted
    by gain (Duffield, Lund and Thorup 2007)."""
    return (ids % np.uint64(1 << 20) + 1.0) / (1 << 20)
