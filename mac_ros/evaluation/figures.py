"""What is measured in one run, and how a table shows it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Figures:
    """One row of the JSON and the CSV. None means not measured."""

    method: str
    budget: int
    percent: float  # the budget's share of the closures
    retained: int
    lambda2: float
    upper_bound: float
    components: int
    ate_rmse: float | None = None  # metres, of the sparse graph alone
    refined_ate_rmse: float | None = None  # once the back end has used the dropped closures too
    ate_mean: float | None = None
    rpe_rmse: float | None = None  # degrees
    rpe_mean: float | None = None
    revisit_gap: float | None = None  # metres, by the true closures that the run did not use
    revisit_gap_full: float | None = None  # by the same closures, in the full graph's solution
    full_cost: float | None = None  # of the full graph at this run's poses
    solve_seconds: float  # selecting; online, over all cycles
    backend_seconds: float
    converged: bool
    certified: bool | None
    certified_objective: float | None = None  # the proven optimum of SE-Sync's isotropic model
    evictions: int | None = None
    rejected: int | None = None
    heading_sigma: float | None = None  # radians, by the stated noise
    cpu_seconds: float | None = None  # online: of both objects, over all cycles
    slowest_cycle_seconds: float | None = None


HEADINGS = {
    "method": "method",
    "percent": "budget",
    "retained": "kept",
    "lambda2": "λ₂",
    "upper_bound": "bound",
    "heading_sigma": "heading σ (rad)",
    "ate_rmse": "ATE (m)",
    "refined_ate_rmse": "refined ATE (m)",
    "revisit_gap": "revisit gap (m)",
    "rpe_rmse": "RPE (°)",
    "full_cost": "full cost",
    "solve_seconds": "select (s)",
    "backend_seconds": "back end (s)",
    "evictions": "evicted",
    "rejected": "rejected",
    "components": "components",
    "converged": "converged",
    "certified": "certified",
    "certified_objective": "SE-Sync optimum",
}
_UNREMARKABLE = {"components": 1, "converged": True}


def table(runs: Sequence[Figures]) -> tuple[list[str], list[list[str]]]:
    """Headings and rows of text, without the columns that have nothing to tell."""
    names = [
        name
        for name in HEADINGS
        if any(getattr(run, name) not in (None, _UNREMARKABLE.get(name)) for run in runs)
    ]
    rows = [[cell(name, getattr(run, name)) for name in names] for run in runs]
    return [HEADINGS[name] for name in names], rows


def describe_budget(run: Figures) -> str:
    return f"{run.budget:,} closures ({cell('percent', run.percent)})"


def cell(name: str, value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if name == "percent":
        return f"{value:.0f}%" if value >= 5 else f"{value:.2g}%"
    if name.endswith("seconds"):
        return f"{value:.3f}"
    if isinstance(value, float):
        if name.endswith("rmse") and value < 1e-9:  # round-off of a trajectory against itself
            return "0"
        return f"{value:,.0f}" if 1e3 <= value < 1e9 else f"{value:#.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
