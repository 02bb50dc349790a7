"""Which closures a cycle retains: a cheap rule of admission, and MAC as the graph grows."""

from collections.abc import Callable, Collection
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.graph.contraction import JOIN_DEPTH, ContractedProblem
from mac_ros.graph.weights import OdometryWeights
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


class Schedule(NamedTuple):
    """What has happened since the last re-selection. It is saved with the graph."""

    poses: int = 0  # at that time
    seen: int = 0  # closures, likewise
    changes: int = 0
    sufficed: int = 0  # closures retained when the heading target was last met
    best_sigma: float = 0.0  # what all closures held gave, if that missed the heading target


class Candidates(NamedTuple):
    """The retained closures and the reserve, with their columns of the table."""

    ids: KeyArray
    links: Links  # between the odometry's rows
    retained: BoolArray
    pinned: BoolArray
    recent: BoolArray
    priority: FloatArray


class Decision(NamedTuple):
    retained: BoolArray
    dropped: IndexArray  # those that the reserve has no room for
    recent: BoolArray
    priority: FloatArray
    schedule: Schedule


class Selector:
    """Makes one decision. `marginal` are the ids that only just passed the outlier test."""

    def __init__(
        self,
        weights: OdometryWeights,
        candidates: Candidates,
        marginal: Collection[int],
        settings: SparsifierSettings,
        schedule: Schedule,
        closures_seen: int,
    ) -> None:
        self._weights, self._settings, self._schedule = weights, settings, schedule
        self._ids, self._links, self._pinned = candidates.ids, candidates.links, candidates.pinned
        self._retained = candidates.retained | candidates.pinned
        self._recent, self._priority = candidates.recent.copy(), candidates.priority.copy()
        self._competing = ~candidates.pinned
        self._marginal_ids = marginal
        self._poses, self._seen = len(weights.odometry.row_of), closures_seen

    def select(self, fresh: IndexArray, restructured: bool, order: Order | None) -> Decision:
        """`restructured` says that odometry did more than grow, or that candidates left."""
        budget = self._settings.allowance(self._poses, self._seen)
        if budget is None:
            grown = self._poses > (1 + _TARGET_GROWTH) * self._schedule.poses
            if order or restructured or grown or self._competing[fresh].any():
                self._reselect(None, order)
            budget = _count(self._retained)
        else:
            room = max(budget - _count(self._pinned), 0)
            if not self._admit(room, fresh[self._competing[fresh]], restructured, order):
                self._reselect(room, order)
        dropped = self._surplus(budget)
        return Decision(self._retained, dropped, self._recent, self._priority, self._schedule)

    @cached_property
    def _marginal(self) -> BoolArray:
        return np.array([id_ in self._marginal_ids for id_ in self._ids.tolist()], bool)

    def _admit(self, room: int, fresh: IndexArray, restructured: bool, order: Order | None) -> bool:
        """Decide without a solve. False if MAC has to."""
        settings, schedule = self._settings, self._schedule
        if _count(self._competing) <= room:
            self._retained |= self._competing
            return True
        free = room - _count(self._competing & self._retained)
        if settings.irrevocable and free <= 0:
            return True
        if not (free or len(fresh) or restructured or order):
            return True
        most_changes = max(_growth(room) * room, _FEW)
        if order or settings.method != "mac" or not 0 <= free < most_changes - schedule.changes:
            return False
        if len(fresh) and self._has_grown(room):
            return False
        joins = self._joins()[:room]
        if not self._retained[joins].all():
            if settings.irrevocable or self._share_apart() > _growth(room):
                return False  # large maps that meet need far more than their joins
            free = self._take_joins(joins, free)
            if self._schedule.changes > most_changes:
                return False
            schedule = self._schedule
        leverage, usual = self._leverage(), np.inf
        if len(fresh) and len(leverage.losses):
            usual = max((1 + settings.swap_gain) * leverage.losses.mean(), 1)  # 1 halves a variance
            if leverage.across(self._links.take(fresh), *_MIDDLE * schedule.poses).max() > usual:
                return False  # a first return changes what the whole graph needs
        if free:
            self._fill(free, leverage)
        if settings.irrevocable or np.isinf(usual):
            return True
        while len(pool := fresh[~self._retained[fresh]]):
            if self._schedule.changes > schedule.changes:
                leverage = self._leverage()
            if not self._swap_in(pool, leverage, usual, joins):
                break
            if self._schedule.changes > most_changes:
                return False
        return True

    def _has_grown(self, room: int) -> bool:
        """A small budget waits for as much growth as would earn it a few more closures."""
        factor = 1 + min(max(_growth(room), _FEW / max(room, 1)), _MOST_GROWTH)
        return (
            self._poses > factor * self._schedule.poses or self._seen > factor * self._schedule.seen
        )

    def _share_apart(self) -> float:
        """Of the poses, those outside the largest piece of the retained graph."""
        odometry = self._weights.odometry
        retained = self._links.take(np.flatnonzero(self._retained))
        skeleton, pieces = pieces_of(odometry, self._weights.ties.joined(retained))
        sizes = np.bincount(pieces.labels[skeleton.node_before(odometry.rows())])
        return float(1 - sizes.max() / sizes.sum())

    def _take_joins(self, joins: IndexArray, free: int) -> int:
        """In place of the closures of least leverage. Gives the room that is still free."""
        missing = _count(~self._retained[joins])
        self._retained[joins] = True
        self._evict(max(missing - free, 0), self._leverage(), joins)
        self._schedule = self._schedule._replace(changes=self._schedule.changes + missing)
        return max(free - missing, 0)

    def _evict(self, count: int, leverage: Leverage, joins: IndexArray) -> int:
        """The retained closures of least leverage, but no joins. Gives how many could go."""
        retained = np.flatnonzero(self._retained)
        movable = self._competing[retained] & ~np.isin(retained, joins)
        weakest = retained[movable][np.argsort(leverage.losses[movable], kind="stable")[:count]]
        self._retained[weakest] = False
        return len(weakest)

    def _fill(self, free: int, leverage: Leverage) -> None:
        """With the recent closures of most leverage."""
        others = self._competing & ~self._retained
        recent = others & self._recent
        pool = np.flatnonzero(recent if _count(recent) > free else others)
        self._schedule = self._schedule._replace(changes=self._schedule.changes + free)
        while free:
            guess = leverage.of(self._links.take(pool))
            ranking = np.flatnonzero(guess.gain >= _NEARLY_BEST * guess.gain.max())
            ranking = ranking[np.argsort(-guess.gain[ranking])]
            # The best of each chain, at both its ends, changes little for the best of another.
            first = np.unique(guess.nodes[:, ranking].T, return_index=True)[1]
            alone = np.bincount(first // 2, minlength=len(ranking)) == 2
            alone[0] = True
            best = ranking[alone][:free]
            self._retained[pool[best]] = True
            pool = np.delete(pool, best)
            free -= len(best)
            if free:
                leverage = self._leverage()

    def _swap_in(
        self, pool: IndexArray, leverage: Leverage, usual: float, joins: IndexArray
    ) -> bool:
        """The best of the pool for the retained closure of least leverage, if it is worth that."""
        guess = leverage.of(self._links.take(pool))
        # A loose tail leaves the robot itself adrift, so that takes less.
        need = guess.gain / np.where(guess.trailing, 1, _REMARKABLE)
        if need.max() <= usual or not self._evict(1, leverage, joins):
            return False
        self._retained[pool[need.argmax()]] = True
        self._schedule = self._schedule._replace(changes=self._schedule.changes + 1)
        return True

    def _surplus(self, budget: int) -> IndexArray:
        """What the reserve has no room for. It keeps a sample, weighted by marginal gain."""
        reserve = np.flatnonzero(~self._retained)
        capacity = self._settings.reserve_capacity(self._poses, budget)
        if len(reserve) <= capacity:
            return reserve[:0]
        if not self._priority.any():  # as after a restart
            pool, contracted = self._contracted()
            self._rank(pool, contracted.problem, Search(self._settings))
        unranked = reserve[self._priority[reserve] == 0]
        if len(unranked):
            self._priority[unranked] = 1 / _uniform(self._ids[unranked])
            self._priority[self._joins()] = np.inf
        count = len(reserve) - int(capacity)
        return reserve[np.argpartition(self._priority[reserve], count - 1)[:count]]

    def _leverage(self) -> Leverage:
        return Leverage(self._weights, self._links.take(np.flatnonzero(self._retained)))

    def _fixed(self) -> Links:
        return self._weights.ties.joined(self._links.take(np.flatnonzero(self._pinned)))

    def _joins(self) -> IndexArray:
        """The closures that should hold the pieces of odometry together, retained ones first."""
        if len(self._weights.odometry.starts) < 2:
            return np.zeros(0, np.intp)
        skeleton, pieces = pieces_of(self._weights.odometry, self._fixed())
        a, b = (pieces.labels[skeleton.node_before(end)] for end in self._links[:2])
        across = np.flatnonzero(self._competing & (a != b))
        if not len(across):
            return across
        criteria = self._ids, -self._links.weight, ~self._retained, self._marginal
        ranking = across[np.lexsort([column[across] for column in criteria])]
        links = Links(a, b, self._links.weight).take(ranking)
        problem = Problem(pieces.count, links.take(ranking[:0]), links, 1.0, JOIN_DEPTH)
        return ranking[problem.joins(np.arange(len(ranking)))]

    def _contracted(self) -> tuple[IndexArray, ContractedProblem]:
        """The closures that compete, and the problem of choosing among them."""
        pool, keys = np.flatnonzero(self._competing), self._weights.odometry.keys
        # Along the trajectory, whatever the order of arrival: rounding relies on that.
        ends = np.sort([keys[self._links.i[pool]], keys[self._links.j[pool]]], axis=0)
        pool = pool[np.lexsort((self._ids[pool], *ends))]
        return pool, ContractedProblem(self._weights, self._fixed(), self._links.take(pool))

    def _rank(self, pool: IndexArray, problem: Problem, search: Search) -> None:
        gains = marginal_gains(problem, np.flatnonzero(self._retained[pool]), search)
        self._priority[pool] = gains**2 / _uniform(self._ids[pool])

    def _reselect(self, room: int | None, order: Order | None) -> None:
        """Run MAC. Without `room`, for the policy's target."""
        settings = self._settings
        pool, contracted = self._contracted()
        if settings.policy == "uncertainty":
            sigma = max(settings.heading_sigma, self._schedule.best_sigma)
            contracted = contracted.refined(coarseness_for(contracted, sigma)) or contracted
            settings = replace(settings, objective="trace")
        problem, search = contracted.problem, Search(settings)
        previous = Previous(
            np.flatnonzero(self._retained[pool]), np.flatnonzero(self._recent[pool])
        )

        def solve(budget: int) -> Outcome:
            if settings.irrevocable:
                return extend(problem, budget, previous, search)
            if order is Order.FINISH and room is not None:
                return finish(problem, budget, previous, search)
            if order in (Order.FULL, Order.FINISH):
                return choose(problem, budget, search, previous.chosen)
            return revise(problem, budget, previous, settings.swap_gain, search, exact=room is None)

        if not problem.size:
            chosen = previous.chosen
        elif room is None:
            chosen = self._fewest(problem, search, solve, len(previous.chosen))
        else:
            chosen = solve(room).chosen
        self._retained[pool] = problem.mask(chosen)
        self._schedule = self._schedule._replace(poses=self._poses, seen=self._seen, changes=0)
        self._recent[:] = False
        self._priority[:] = 0
        capacity = settings.reserve_capacity(self._poses, len(chosen))
        if 0 < _CROWDED * capacity < problem.size - len(chosen):
            self._rank(pool, problem, search)

    def _fewest(
        self, problem: Problem, search: Search, solve: Callable[[int], Outcome], retained: int
    ) -> IndexArray:
        """As few as meet the policy's target."""
        settings, least = self._settings, len(problem.joins(np.arange(problem.size)))
        if settings.irrevocable:
            least = max(least, retained)
        how = search, solve, least, retained or None, _SLACK
        if settings.policy == "connectivity":
            return fewest(problem, settings.connectivity, *how).chosen
        attempt = fewest_for_sigma(problem, settings.heading_sigma, *how)
        chosen = attempt.outcome.chosen
        sufficed = len(chosen) if attempt.reached else self._schedule.sufficed
        self._schedule = self._schedule._replace(sufficed=sufficed, best_sigma=attempt.best or 0.0)
        limit = max(settings.budget, sufficed, least)
        return chosen if len(chosen) <= limit else solve(limit).chosen


def _count(mask: BoolArray) -> int:
    return int(np.count_nonzero(mask))


def _growth(room: int) -> float:
    return min(max(room / _DEAR, _GROWTH[0]), _GROWTH[1])


def _uniform(ids: KeyArray) -> FloatArray:
    """Uniform in (0, 1]. Keeping the highest of gain / this draws a sample that is weighted
    by gain (Duffield, Lund and Thorup 2007)."""
    return (ids % np.uint64(1 << 20) + 1.0) / (1 << 20)
