"""Run any selector on a Problem, and measure what it chose."""

from dataclasses import dataclass

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.selection.bound import full_lambda2, modal_bound
from mac_ros.selection.frank_wolfe import frank_wolfe
from mac_ros.selection.greedy_esp import greedy_esp
from mac_ros.selection.mac import mac
from mac_ros.selection.problem import Problem
from mac_ros.selection.rounding import evenly_spaced, likeliest
from mac_ros.selection.search import Search
from mac_ros.spectral.components import Components
from mac_ros.spectral.eigen import Modes, fiedler
from mac_ros.spectral.laplacian import Laplacian

_BOUND_SHARPNESS = 6.0  # soft, since the modes of one selection alone are easy to beat


@dataclass(frozen=True)
class Outcome:
    """In the problem's units. `value` is the weakest component's λ₂: what selection raises."""

    chosen: IndexArray
    value: float
    bound: float
    vectors: FloatArray | None = None  # low modes, to start the next solve from


def choose(
    problem: Problem, budget: float, search: Search, warm_start: IndexArray | None = None
) -> Outcome:
    """With groups, their cheap_joins must be within the budget."""
    items, heaviest = problem.items, problem.heaviest()
    budget = min(budget, items.cost(heaviest))
    if problem.nodes == problem.components.count or (
        budget < problem.joins_needed and not problem.groups
    ):
        return Outcome(problem.connected(items.within(heaviest, budget)), 0.0, 0.0)
    if budget in (0, items.cost(heaviest)):  # no choice, so the value is its own bound
        chosen = heaviest if budget else heaviest[:0]
        value, vector = fiedler(problem.factored(chosen), None, search.rng)
        return Outcome(chosen, value, value, vector[None])
    if search.method == "mac":
        best, bound = mac(problem, budget, search, warm_start)
        return Outcome(best.chosen, best.lambda2, bound, best.probe.vectors)

    bound = np.inf
    if search.method == "naive":
        chosen = items.within(heaviest, budget)
    elif search.method == "even":
        chosen = evenly_spaced(problem.size, max(int(budget / items.unit), 1))
    elif search.method == "greedy_esp":
        chosen = greedy_esp(problem, int(budget), search)
    else:
        inclusion, bound = frank_wolfe(problem, budget, search)
        if search.method == "nearest":
            chosen = items.within(
                likeliest(inclusion, items.per_cost(problem.candidates.weight)), budget
            )
        else:
            chosen = items.draw(inclusion, search.rng)
            chosen = chosen[np.argsort(-inclusion[chosen], kind="stable")]
    return measured(problem, problem.connected(chosen, budget), search, bound, budget)


def measured(
    problem: Problem,
    chosen: IndexArray,
    search: Search,
    bound: float = np.inf,
    budget: float | None = None,
) -> Outcome:
    """The outcome of a selection that has all its joins. The budget is its cost, unless given."""
    budget = problem.items.cost(chosen) if budget is None else budget
    value, vector = fiedler(problem.factored(chosen), None, search.rng)
    modes = Modes(np.array([value]), vector[None])
    return Outcome(chosen, value, min(bound, bound_at(problem, budget, modes, search)))


def bound_at(problem: Problem, budget: float, modes: Modes, search: Search) -> float:
    """A bound without a relaxation: from a selection's own modes, and from the full graph."""
    full = full_lambda2(problem, modes.vectors[0], search.rng)
    return min(full, modal_bound(problem, budget, modes, _BOUND_SHARPNESS))


@dataclass(frozen=True)
class Selection:
    """Which candidates to keep, and how good that is."""

    indices: IndexArray  # into the candidates, ascending
    lambda2: float  # of the fixed and the selected edges; 0 if they fall into several components
    upper_bound: float  # no selection within the budget has a higher λ₂
    component_lambda2: tuple[float, ...]  # in order of the components' lowest nodes
    heading_sigma: float | None = None  # radians, where a target for it was given
    groups: IndexArray | None = None  # those chosen, ascending, where groups were given

    @property
    def components(self) -> int:
        return len(self.component_lambda2)


def report(problem: Problem, outcome: Outcome, search: Search) -> Selection:
    indices = np.sort(problem.items.edges(outcome.chosen))
    if problem.components.count == 1 and outcome.value > 0:
        value = outcome.value * problem.scale
        return Selection(indices, value, max(outcome.bound * problem.scale, value), (value,))
    links = problem.fixed.joined(problem.candidates.take(indices))
    parts = Components(problem.nodes, links.i, links.j)
    order = np.argsort(parts.labels[links.i], kind="stable")
    ends = np.cumsum(np.bincount(parts.labels[links.i], minlength=parts.count))
    values = []
    for members in np.split(order, ends)[:-1]:
        i, j, weight = links.take(members)
        nodes, local = np.unique([i, j], return_inverse=True)
        mass = np.ones(len(nodes)) if problem.mass is None else problem.mass[nodes]
        value = float(weight.sum() * (1 / mass).sum())  # right for one node or two
        if len(nodes) > 2:
            i, j = local.reshape(2, -1)
            laplacian = Laplacian(Components(len(nodes), i, j, mass), i, j).factor(weight)
            value = fiedler(laplacian, None, search.rng)[0]
        values.append(value * problem.scale)
    bound = outcome.bound * problem.scale if problem.components.count == 1 else 0.0
    return Selection(indices, 0.0, bound, tuple(values))
