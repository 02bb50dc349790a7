"""What a budget buys: single candidates at 1 each, or groups of them at their own costs.

The selectors choose among items. For Singles an item is a candidate, and nothing is converted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from math import comb
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_matrix

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.selection.rounding import largest, madow_round
from mac_ros.spectral.resistance import mean_square

_ALMOST = 1 - 1e-12  # an inclusion that still leaves a logarithm of the rest
_ROUNDING = 1e-10  # share by which the order of a million terms can change their sum
_PARTIAL_PER_FULL = 16  # selections with room left that are listed in search of each full one


@dataclass(frozen=True)
class Singles:
    """Each of `count` candidates by itself. Groups documents the methods."""

    count: int
    unit = 1

    @cached_property
    def costs(self) -> FloatArray:
        return np.ones(self.count)

    def cost(self, chosen: IndexArray) -> float:
        return len(chosen)

    def edges(self, chosen: IndexArray) -> IndexArray:
        return chosen

    def first_edges(self, chosen: IndexArray) -> IndexArray:
        return chosen

    def apart(self, ranking: IndexArray) -> IndexArray:
        return ranking

    def bringing(self, ranking: IndexArray, positions: IndexArray) -> IndexArray:
        return ranking[positions]

    def take(self, chosen: IndexArray) -> tuple["Singles", IndexArray]:
        return Singles(len(chosen)), chosen

    def within(self, ranking: IndexArray, budget: float) -> IndexArray:
        return ranking[: int(budget)]

    def needed(self, chosen: IndexArray) -> IndexArray:
        return chosen

    def cover(self, inclusion: FloatArray | BoolArray) -> FloatArray | BoolArray:
        return inclusion

    def per_cost(self, values: FloatArray, inclusion: FloatArray | None = None) -> FloatArray:
        return values

    def knapsack(self, per_cost: FloatArray, budget: float) -> FloatArray:
        inclusion = np.zeros(self.count)
        inclusion[largest(per_cost, int(budget))] = 1
        return inclusion

    def most(self, values: FloatArray, budget: float) -> float:
        return float(values[largest(values, int(budget))].sum())

    def draw(self, inclusion: FloatArray, rng: np.random.Generator) -> IndexArray:
        return madow_round(inclusion, rng)

    def selections(self, budget: float, most: int) -> Iterator[tuple[int, ...]] | None:
        few = comb(self.count, int(budget)) <= most
        return combinations(range(self.count), int(budget)) if few else None

    def swaps(self, chosen: IndexArray, others: IndexArray, budget: float) -> IndexArray:
        swaps, place = np.tile(chosen, (len(chosen), len(others), 1)), np.arange(len(chosen))
        swaps[place, :, place] = others
        return np.vstack([chosen, swaps.reshape(-1, len(chosen))])


@dataclass(frozen=True)
class Groups:
    """Sets of candidates, which may overlap. None is empty, and every candidate is in one."""

    members: csr_matrix  # (groups, candidates), of ones
    costs: FloatArray
    # Groups that join all pieces within the budget, for when those of a selection cost too much.
    cheap_joins: IndexArray = field(default_factory=lambda: np.zeros(0, np.intp))

    @property
    def count(self) -> int:
        return len(self.costs)

    @property
    def unit(self) -> float:
        """A typical cost."""
        return float(self.costs.mean())

    def cost(self, chosen: IndexArray) -> float:
        """Added in ascending order of index, as a caller would to check it."""
        return float(self.costs[np.sort(chosen)].sum())

    def edges(self, chosen: IndexArray) -> IndexArray:
        """The candidates that these groups bring, each once, in the groups' order."""
        return self._brought(chosen)[0]

    def first_edges(self, chosen: IndexArray) -> IndexArray:
        """One candidate of each group, which tells where in the graph it is."""
        return self.members.indices[self.members.indptr[chosen]]

    def bringing(self, ranking: IndexArray, positions: IndexArray) -> IndexArray:
        """The groups that first bring edges(ranking)[positions], in the ranking's order."""
        return ranking[np.unique(self._brought(ranking)[1][positions])]

    def take(self, chosen: IndexArray) -> tuple["Groups", IndexArray]:
        """These groups over their own candidates, and which of ours those are."""
        edges = self.edges(chosen)
        return Groups(self.members[chosen][:, edges], self.costs[chosen]), edges

    def within(self, ranking: IndexArray, budget: float) -> IndexArray:
        """Down the ranking, each group that still fits and brings something new."""
        taken, left, have = list[int](), budget, set[int]()
        doubt = _ROUNDING * budget
        for group, cost in zip(ranking.tolist(), self.costs[ranking].tolist(), strict=True):
            if cost > left + doubt or have.issuperset(self._lists[group]):
                continue
            if cost < left - doubt or self.cost(np.array([*taken, group])) <= budget:
                taken.append(group)
                have.update(self._lists[group])
                left -= cost
        return np.array(taken, np.intp)

    def needed(self, chosen: IndexArray) -> IndexArray:
        """Without the groups whose candidates all come with others. The dearest go first."""
        times, keep = self.times(chosen), np.ones(len(chosen), bool)
        spare = np.flatnonzero(self.members[chosen] @ (times == 1) == 0)
        for k in spare[np.argsort(-self.costs[chosen[spare]], kind="stable")]:
            if times[edges := self._lists[chosen[k]]].min() > 1:
                times[edges] -= 1
                keep[k] = False
        return chosen[keep]

    def times(self, chosen: IndexArray) -> IndexArray:
        """How many of these groups each candidate is in."""
        return np.bincount(self.members[chosen].indices, minlength=self.members.shape[1])

    def novel(self, chosen: IndexArray) -> BoolArray:
        """Which groups have a candidate that these lack."""
        return self.members @ (self.times(chosen) == 0) > 0

    def apart(self, ranking: IndexArray) -> IndexArray:
        """The groups that share no candidate with an earlier one."""
        firsts = np.bincount(self._brought(ranking)[1], minlength=len(ranking))
        return ranking[firsts == np.diff(self.members.indptr)[ranking]]

    def cover(self, inclusion: FloatArray | BoolArray) -> FloatArray | BoolArray:
        """Each candidate's chance, 1 − Π (1 − x), if its groups come with chances x.

        Booleans may have a row for each of several selections.
        """
        if inclusion.dtype == bool:
            return inclusion @ self.members > 0
        return -np.expm1(np.log1p(-_ALMOST * inclusion) @ self.members)

    def per_cost(self, values: FloatArray, inclusion: FloatArray | None = None) -> FloatArray:
        """Each group's sum of the candidates' values, over its cost.

        With an `inclusion`, a value counts by the chance that no other group brings it.
        """
        if inclusion is None:
            return self.members @ values / self.costs
        absent = np.log1p(-_ALMOST * inclusion)
        return self.per_cost(values * np.exp(absent @ self.members)) / np.exp(absent)

    def pooled(self, flows: FloatArray, samples: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each group's slope, and the mean square of `samples` along the group's own flows.

        For one edge that is the samples' plain mean square: w R, or 1 − w R. Edges that run side
        by side add theirs up and saturate together, while those far apart do not.
        """
        slope = self.members @ np.square(flows).sum(axis=0)
        along = sum(mean_square((flow * samples) @ self.members.T) for flow in flows)
        return slope, along / np.where(slope > 0, slope, 1.0)

    def knapsack(self, per_cost: FloatArray, budget: float) -> FloatArray:
        """The inclusions of most value within the budget: ones, one fraction, and zeros."""
        order, inclusion = np.argsort(-per_cost), np.zeros(self.count)
        costs = self.costs[order]
        inclusion[order] = np.clip((budget - np.append(0, np.cumsum(costs)[:-1])) / costs, 0, 1)
        return inclusion

    def most(self, values: FloatArray, budget: float) -> float:
        """No selection brings a larger sum of these values, none of which is negative."""
        per_cost = self.per_cost(values)
        return float(min(self.knapsack(per_cost, budget) @ (per_cost * self.costs), values.sum()))

    def draw(self, inclusion: FloatArray, rng: np.random.Generator) -> IndexArray:
        """Each with its chance, by Madow's method. Their cost is the budget only on average."""
        count = np.ceil(inclusion.sum())
        drawn = madow_round(np.append(inclusion, count - inclusion.sum()), rng)
        return drawn[drawn < self.count]

    def selections(self, budget: float, most: int) -> Iterator[tuple[int, ...]] | None:
        """All that leave no room for another group; None if over `most`."""
        chosen, spent = np.zeros((1, self.count), bool), np.zeros(1)
        for group, cost in enumerate(self.costs):
            fits = spent + cost <= budget
            grown = chosen[fits] | (np.arange(self.count) == group)
            chosen, spent = np.vstack([chosen, grown]), np.append(spent, spent[fits] + cost)
            if len(spent) > _PARTIAL_PER_FULL * most:
                return None
        full = chosen[(chosen | (spent[:, None] + self.costs > budget)).all(axis=1)]
        return (tuple(np.flatnonzero(row)) for row in full) if len(full) <= most else None

    def swaps(self, chosen: IndexArray, others: IndexArray, budget: float) -> IndexArray:
        """`chosen`, then each way to put one of `others` in for one of them, refilled; padded."""
        rankings = (
            np.concatenate([[other], np.roll(chosen, -place - 1)[:-1], others])
            for place in range(len(chosen))
            for other in others
        )
        return padded([chosen, *(self.within(ranking, budget) for ranking in rankings)])

    @cached_property
    def _lists(self) -> list[list[int]]:
        return [
            edges.tolist() for edges in np.split(self.members.indices, self.members.indptr[1:-1])
        ]

    def _brought(self, ranking: IndexArray) -> tuple[IndexArray, IndexArray]:
        """edges(ranking), and for each the place in the ranking of the first group that has it."""
        rows = self.members[ranking]
        first = np.sort(np.unique(rows.indices, return_index=True)[1])
        return rows.indices[first].astype(np.intp), np.searchsorted(rows.indptr, first, "right") - 1


Items: TypeAlias = Singles | Groups


def padded(selections: Sequence[Any]) -> IndexArray:
    """Rows of one length: a shorter selection repeats its members."""
    width = max(map(len, selections))
    return np.array([each if len(each) == width else np.resize(each, width) for each in selections])
