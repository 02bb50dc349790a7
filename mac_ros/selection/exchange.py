"""Improve a selection by trading whole edges: add a batch, refactor, drop a batch.

A whole edge saturates. With R its effective resistance, adding it gains about
slope / (1 + w R), and dropping it loses about slope / (1 − w R). A group of edges
is scored in the same way, for its cost.
"""

import math
from functools import cached_property

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.selection.items import Items, Singles
from mac_ros.selection.objective import Probe, settled_probe
from mac_ros.selection.problem import Links, Problem
from mac_ros.selection.rounding import largest
from mac_ros.selection.search import Search
from mac_ros.spectral.eigen import fiedler
from mac_ros.spectral.laplacian import Laplacian, differences
from mac_ros.spectral.resistance import ResistanceSketch

_SAMPLES = 8  # random solves for the resistances: each is off by half, which a batch averages out
_SHARPNESS = 8.0  # softer than the objective's, so that a trade also serves the next modes up
_LARGEST_DROP = 0.17  # share of the edges that may go between two factorisations
_FAR = 0.5  # share of the bound below which the relaxation is a poor guide
# Shares of the movable edges that a round trades: bold at first, careful at last, and in between
# for the extra rounds.
_FIRST_SHARE, _LAST_SHARE, _EXTRA_SHARE = 0.1, 0.03, 0.05
_WORTHWHILE = 0.04  # a gain in the objective that is above its noise
_EARNED_ROUNDS = 2  # by such a gain
_MOST_EXTRA_ROUNDS = 12  # caps the time where gains go on
_FEW = 30  # edges to move, below which each one matters and trades are given more rounds
_HARD_CASE_ROUNDS = 3  # added for few edges, or far below the bound
# A selection grows by a fifth, so that its scores stay current, but by at least a fiftieth of the
# budget, so that it is soon there.
_GROWTH_PARTS, _BUDGET_PARTS = 5, 50
# Stretches of poses for each edge of a batch. More of them follow the scores; fewer spread wider.
_ADDING_CELLS, _DROPPING_CELLS = 4, 2
_SHORTLIST = 4  # times the batch: spreading reaches no further down the scores
_BRIDGE = 1e-9  # redundancy that keeps a bridge's loss finite
_NO_LOSS = 1e-200  # so that favour still ranks edges that carry no current
_FINE_SHARE = 0.01  # of the budget: a trade whose new low modes a probe still catches
# Rounds where the candidates are twice the budget, and more with effort. They grow by a power of
# the doublings: a wide choice takes longer to exploit, and else does no better than a narrow one.
_FINE_ROUNDS, _FINE_POWER = 8, 1.5
_FINALISTS = 3  # each costs an exact λ₂


class Choice:
    """Chosen items, with their graph factored and probed."""

    def __init__(
        self,
        problem: Problem,
        chosen: IndexArray,
        laplacian: Laplacian,
        probe: Probe,
        search: Search,
    ) -> None:
        self.problem, self.chosen, self.probe = problem, chosen, probe
        self._laplacian, self._search = laplacian, search

    @classmethod
    def of(
        cls,
        problem: Problem,
        chosen: IndexArray,
        vectors: FloatArray | None,
        search: Search,
    ) -> "Choice":
        laplacian = problem.factored(chosen)
        probe = settled_probe(laplacian, vectors, search)
        return cls(problem, chosen, laplacian, probe, search)

    def sibling(self, chosen: IndexArray) -> "Choice":
        """Another choice, probed so that its objective compares with ours."""
        laplacian, ours = self.problem.factored(chosen), self.probe
        probe = settled_probe(laplacian, ours.vectors, self._search, ours.noise, ours.objective)
        return Choice(self.problem, chosen, laplacian, probe, self._search)

    def settled(self) -> "Choice":
        """The same choice, with its modes two inverse iterations further."""
        probe = settled_probe(self._laplacian, self.probe.vectors, self._search, self.probe.noise)
        return Choice(self.problem, self.chosen, self._laplacian, probe, self._search)

    def is_far_below(self, bound: float, exactly: bool = False) -> bool:
        return bool((self.lambda2 if exactly else self.probe.modes.values[0]) < _FAR * bound)

    def resized(self, budget: float) -> "Choice":
        """Cut down to the budget, or grown to it a fifth at a time."""
        choice, items = self, self.problem.items
        goal = items.cost(self.chosen)
        while goal != budget:
            step = max(
                goal // (_GROWTH_PARTS * items.unit), budget // (_BUDGET_PARTS * items.unit), 1
            )
            goal = budget if self._search.expired else min(goal + step * items.unit, budget)
            missing = math.ceil((goal - items.cost(choice.chosen)) / items.unit)
            choice = choice.traded(choice.best_others(2 * missing), goal)
        return choice.filled(budget)

    def filled(self, budget: float) -> "Choice":
        """With the best groups that fit into what unequal costs have left of the budget."""
        choice, problem, search = self, self.problem, self._search
        while groups := problem.groups:
            chosen = groups.needed(choice.chosen)
            fits = (groups.costs <= budget - groups.cost(chosen)) & groups.novel(chosen)
            if not fits.any():
                break
            count = math.ceil((budget - groups.cost(chosen)) / groups.costs[fits].mean())
            gains = np.where(fits, choice.gains, -np.inf)
            best = _spread(gains, groups, problem.candidates, count, _ADDING_CELLS, problem, search)
            more = groups.within(np.concatenate([chosen, best]), budget)
            if len(more) <= len(chosen):
                break
            choice = choice.sibling(more)
        return choice

    @cached_property
    def lambda2(self) -> float:
        return fiedler(self._laplacian, self.probe.vectors[0], self._search.rng)[0]

    @cached_property
    def gains(self) -> FloatArray:
        """What each item would add to the objective, for its cost; −∞ if it brings nothing new."""
        links, groups = self.problem.candidates, self.problem.groups
        sketch = ResistanceSketch(self._laplacian, _SAMPLES, self._search.rng)
        if groups is None:
            saturation = 1 + links.weight * sketch.resistance(links.i, links.j)
            gains = self.probe.slope(links, _SHARPNESS) / saturation
            gains[self.chosen] = -np.inf
            return gains
        flows = self.probe.flows(links, _SHARPNESS) * (groups.times(self.chosen) == 0)
        drops = differences(sketch.potentials, links.i, links.j) * np.sqrt(links.weight)
        slope, load = groups.pooled(flows, drops)
        return np.where(groups.novel(self.chosen), slope / (1 + load) / groups.costs, -np.inf)

    def best_others(self, count: int) -> IndexArray:
        """The `count` most promising of the items not chosen, spread over the graph."""
        problem, count = self.problem, min(count, self.problem.size - len(self.chosen))
        if count <= 0:
            return self.chosen[:0]
        items, links = problem.items, problem.candidates
        return _spread(self.gains, items, links, count, _ADDING_CELLS, problem, self._search)

    def traded(
        self,
        newcomers: IndexArray,
        budget: float,
        favour: FloatArray | None = None,
    ) -> "Choice":
        """Add `newcomers`, then drop down to `budget`. A candidate's loss counts `favour`-fold."""
        problem, search, noise = self.problem, self._search, self.probe.noise
        pool = np.concatenate([self.chosen, newcomers])
        items, edges = problem.items.take(pool)
        links, laplacian = problem.candidates.take(edges), problem.laplacian(edges)
        kept = np.ones(len(pool), bool)
        # Groups fall back on these joins where better ones would cost more than the budget.
        joins = problem.joins(self.chosen) if problem.groups else pool[:0]
        laplacian.factor(problem.weights(links.weight))
        probe = Probe(laplacian, self.probe.vectors, search, noise)
        while (excess := problem.items.cost(pool[kept]) - budget) > 0:
            sketch = ResistanceSketch(laplacian, _SAMPLES, search.rng)
            loss = _losses(items, links, kept, probe, sketch, slice(len(problem.fixed.i), None))
            loss /= np.minimum(items.costs, excess)  # to save more than the excess is no gain
            if favour is not None:
                loss = (loss + _NO_LOSS) * favour[pool]
            if problem.joins_needed:
                best = problem.joins(pool[kept][np.argsort(-loss[kept])])
                affordable = problem.items.within(best, budget)
                joins = joins if problem.groups and len(affordable) < len(best) else affordable
            loss[~kept | problem.mask(joins)[pool]] = np.inf
            count = math.ceil(min(excess / items.costs[kept].mean(), _LARGEST_DROP * kept.sum()))
            batch = _spread(-loss, items, links, count, _DROPPING_CELLS, problem, search)
            kept[batch[: np.searchsorted(np.cumsum(items.costs[batch]), excess) + 1]] = False
            laplacian.factor(problem.weights(links.weight * items.cover(kept)))
            probe = Probe(laplacian, probe.vectors, search, noise)
        return Choice(problem, pool[kept], laplacian, probe, search)


def exchange(start: Choice, budget: float, bound: float, search: Search) -> Choice:
    """The best choice met in rounds of trades that shrink.

    Far below the bound, whole edges are nothing like their fractions. There the trades go on
    for as long as they pay.
    """
    best = current = start
    size, rounds = len(start.chosen), search.effort.exchange_rounds
    movable = min(size, start.problem.size - size)
    if rounds and (movable < _FEW or start.is_far_below(bound)):
        rounds += _HARD_CASE_ROUNDS
    shares = [
        *np.geomspace(_FIRST_SHARE, _LAST_SHARE, rounds),
        *[_EXTRA_SHARE] * _MOST_EXTRA_ROUNDS,
    ]
    paid_in = -np.inf
    for count, share in enumerate(shares):
        if search.expired or count >= max(rounds, paid_in + 1 + _EARNED_ROUNDS):
            break
        newcomers = current.best_others(max(2, int(share * movable)))
        current = current.traded(newcomers, budget).filled(budget)
        gain = current.probe.objective - best.probe.objective
        best = current if gain > 0 else best
        paid_in = count if gain > _WORTHWHILE else paid_in
    return best


def refine(start: Choice, budget: float, search: Search) -> list[Choice]:
    """The best few choices met in many small trades, for graphs of many revisits.

    There the low eigenvalues crowd together. A large trade brings up more new low modes than a
    probe can follow, and so the probe flatters it. Even a small one may be flattered, so the
    caller gets several to measure.
    """
    current, size = start.settled(), len(start.chosen)
    best = [current]
    doublings = math.log2(start.problem.size / size)
    rounds = (_FINE_ROUNDS + search.effort.exchange_rounds) * doublings**_FINE_POWER
    for _ in range(math.ceil(rounds)):
        if search.expired:
            break
        newcomers = current.best_others(max(2, int(_FINE_SHARE * size)))
        current = current.traded(newcomers, budget).filled(budget).settled()
        best = sorted([*best, current], key=lambda choice: -choice.probe.objective)[:_FINALISTS]
    return best


def _losses(
    items: Items,
    links: Links,
    kept: BoolArray,
    probe: Probe,
    sketch: ResistanceSketch,
    edges: slice,
) -> FloatArray:
    """What the objective would lose with each item. `edges` are the links in the sketch."""
    if isinstance(items, Singles):
        slope, redundancy = probe.slope(links, _SHARPNESS), sketch.redundancy(edges)
    else:
        flows = probe.flows(links, _SHARPNESS) * (items.times(np.flatnonzero(kept)) == 1)
        slope, redundancy = items.pooled(flows, sketch.residuals(edges))
    return slope / (redundancy + _BRIDGE)


def _spread(
    score: FloatArray,
    items: Items,
    links: Links,
    count: int,
    cells: int,
    problem: Problem,
    search: Search,
) -> IndexArray:
    """`count` high scores, first those that lead in the stretch of poses at one of their ends.

    Each score assumes that the other edges stay, which is far off for close neighbours.
    """
    top = largest(score, min(_SHORTLIST * count, int(np.count_nonzero(score > -np.inf))))
    top = top[np.argsort(-score[top])]
    width = max(1, problem.nodes // (cells * count))
    i, j, _ = links.take(items.first_edges(top))
    ends = (np.column_stack([i, j]) + search.rng.integers(width)) // width
    leads = np.zeros(len(top), bool)
    leads[np.unique(ends, return_index=True)[1] // 2] = True
    return items.apart(np.concatenate([top[leads], top[~leads]]))[:count]
