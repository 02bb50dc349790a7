"""The smallest budget that suffices, and how to launch the nodes with it."""

import math
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from mac_ros.evaluation.comparison import Comparison
from mac_ros.evaluation.figures import Figures, describe_budget
from mac_ros.evaluation.learnt import differs_from_stated
from mac_ros.evaluation.revisits import PERCENTILE
from mac_ros.evaluation.trust import Trust, assess
from mac_ros.online.settings import SparsifierSettings

_RESOLUTION = 1.1  # ratio of two budgets between which luck decides


@dataclass(frozen=True)
class Targets:
    """In metres."""

    error: float  # ATE
    revisit: float  # what dropping closures may add to the revisit gap, in quadrature

    def met_by(self, run: Figures, components: int) -> bool:
        sound = run.converged and run.components <= components
        allowed = math.hypot(run.revisit_gap_full or 0, self.revisit)
        accurate = run.ate_rmse is not None and run.ate_rmse <= self.error
        return sound and accurate and (run.revisit_gap or 0) <= allowed


@dataclass(frozen=True)
class Advice:
    targets: Targets
    trust: Trust
    smallest: dict[str, Figures | None]  # by method, among the runs asked for
    run: Figures | None  # with mac, at the budget advised
    launch: str | None
    lines: list[str]  # the answer, for a reader


def advise(
    comparison: Comparison,
    settings: SparsifierSettings,
    targets: Targets,
    parameters: Mapping[str, Any],
    search: bool,
) -> Advice:
    """`parameters` are those of the nodes that the user changed, apart from the policy."""
    trust = assess(comparison, targets.error)

    def suffices(run: Figures) -> bool:
        return targets.met_by(run, comparison.components)

    smallest = smallest_budgets(comparison, trust, targets)
    if obstacle := _obstacle(comparison, trust, targets):
        return Advice(targets, trust, smallest, None, None, [f"No advice: {obstacle}."])
    best = _search(comparison, settings, suffices) if search else smallest.get("mac")
    if best is None:
        tried = "" if search else " of those tried"
        text = f"No advice: no budget{tried} meets the targets with mac."
        return Advice(targets, trust, smallest, None, None, [text])
    launch = _launch_line(comparison, settings, best.budget, parameters)
    learnt = settings.screen and differs_from_stated(comparison.verdict.noise)
    lines = _answer(best, targets, settings, learnt)
    if (lucky := smallest.get("mac")) and lucky.budget < best.budget:
        lines.append(f"The run with {lucky.budget:,} met the targets by luck: another did not.")
    return Advice(targets, trust, smallest, best, launch, lines)


def smallest_budgets(
    comparison: Comparison, trust: Trust, targets: Targets
) -> dict[str, Figures | None]:
    """For each method, the smallest of the runs asked for that meets the targets."""
    smallest: dict[str, Figures | None] = {run.figures.method: None for run in comparison.runs}
    for run in sorted((run.figures for run in comparison.runs), key=lambda run: -run.budget):
        if trust.trusted and targets.met_by(run, comparison.components):
            smallest[run.method] = run
    return smallest


def _obstacle(comparison: Comparison, trust: Trust, targets: Targets) -> str | None:
    if not trust.trusted:
        return "the full graph's solution cannot be trusted, so check what is named above first"
    if not comparison.closures:
        return "there are no loop closures to choose from"
    if (error := comparison.full_error) is not None and error > targets.error:
        return (
            f"even with every closure the map is {error:.3g} m from the ground truth, "
            f"so --target-error must be more than that, and not {targets.error:g}"
        )
    return None


def _search(
    comparison: Comparison, settings: SparsifierSettings, suffices: Callable[[Figures], bool]
) -> Figures | None:
    """Bisect in batch. One selection can be lucky, so a budget has to suffice with two seeds."""
    batch = (run.figures for run in comparison.runs if not run.online)
    known = {run.budget: run for run in batch if run.method == "mac"}

    def measured(budget: int, seed: int) -> Figures:
        return comparison.probe(replace(settings, method="mac", budget=budget, seed=seed))

    @cache
    def passed(budget: int) -> Figures | None:
        run = known.get(budget) or measured(budget, settings.seed)
        choice = 0 < budget < everything
        lucky = suffices(run) and choice and not suffices(measured(budget, settings.seed + 1))
        return run if suffices(run) and not lucky else None

    everything = comparison.candidates
    starts = sorted({0, everything, *(budget for budget in known if budget < everything)})
    high = next(filter(passed, starts), None)
    if not high:
        return None if high is None else passed(0)
    low = starts[starts.index(high) - 1]
    while high > max(low + 1, _RESOLUTION * low):
        middle = min(max(round(math.sqrt(max(low, 1) * high)), low + 1), high - 1)
        low, high = (low, middle) if passed(middle) else (middle, high)
    return passed(high)


def _answer(
    run: Figures, targets: Targets, settings: SparsifierSettings, learnt: bool
) -> list[str]:
    lines = [
        f"Keep {describe_budget(run)}. That is the smallest budget found for an ATE within "
        f"{targets.error:g} m and revisits within {targets.revisit:g} m of the full graph's.",
        f"Its ATE is {round(run.ate_rmse or 0, 9):.3g} m.",
    ]
    if run.revisit_gap is not None:
        lines[1] += (
            f" Of the closures that it drops, {PERCENTILE}% line up within {run.revisit_gap:.3g} m"
            f" ({run.revisit_gap_full:.3g} m in the full graph)."
        )
    if settings.dropped_per_pose:
        lines.append(
            "That is the sparse graph alone: mac_backend also refines it with the dropped closures."
        )
    if learnt:
        lines.append(
            "A back end of your own does as well only if it uses the learnt noise and bias."
        )
    if settings.irrevocable:
        lines.append("An irrevocable selection can need more: check it with --online --budgets.")
    return lines


def _launch_line(
    comparison: Comparison, settings: SparsifierSettings, budget: int, parameters: Mapping[str, Any]
) -> str:
    """Under the user's policy, if that is one with a rate."""
    size: dict[str, Any] = {"budget": budget}
    if settings.policy == "growth":
        rate = budget / comparison.poses**settings.growth_exponent
        size = {"policy": "growth", "growth_rate": _rounded_up(rate)}
    elif settings.policy == "fraction":
        size = {"policy": "fraction", "fraction": min(_rounded_up(budget / comparison.closures), 1)}
    words = (
        f"{name}:={str(value).lower() if isinstance(value, bool) else value}"
        for name, value in {**parameters, **size}.items()
    )
    return shlex.join(["ros2", "launch", "mac_ros", "sparsifier.launch.py", *words])


def _rounded_up(rate: float) -> float:
    """To three digits."""
    return float(f"{rate * 1.005:.3g}")
