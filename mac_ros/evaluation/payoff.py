"""Whether sparsifying paid: online runs beside iSAM2 with every closure."""

from collections.abc import Sequence
from dataclasses import dataclass

from mac_ros.evaluation.figures import Figures, cell, describe_budget

TITLE = "Beside keeping every closure in iSAM2"
_BENT = 2.0  # times our error, from which keeping everything is the worse map


@dataclass(frozen=True)
class KeepAllFigures:
    cpu_seconds: float | None = None
    slowest_cycle_seconds: float | None = None
    ate_rmse: float | None = None
    failure: str = ""  # why there are no figures


def table(rival: KeepAllFigures, runs: Sequence[Figures]) -> tuple[list[str], list[list[str]]]:
    headings = ["", "CPU (s)", "slowest cycle (s)", "ATE (m)", "CPU over keep-all's"]
    named: list[tuple[str, KeepAllFigures | Figures]] = [
        ("keep-all", rival),
        *((f"{run.method} at {run.budget:,}", run) for run in runs),
    ]
    rows = []
    for name, run in named:
        share = run.cpu_seconds and rival.cpu_seconds and run.cpu_seconds / rival.cpu_seconds
        times = (cell(key, getattr(run, key)) for key in ("cpu_seconds", "slowest_cycle_seconds"))
        error = run.refined_ate_rmse if isinstance(run, Figures) else run.ate_rmse
        rows.append([name, *times, cell("ate_rmse", error), f"{share:.2f}" if share else "-"])
    return headings, rows


def pays(rival: KeepAllFigures, runs: Sequence[Figures]) -> bool:
    """Whether some run took less CPU, or keeping everything failed."""
    return rival.cpu_seconds is None or _cpu(min(runs, key=_cpu)) < rival.cpu_seconds


def conclusion(rival: KeepAllFigures, runs: Sequence[Figures]) -> str:
    if not rival.cpu_seconds:
        return f"There is nothing to compare with: {rival.failure or 'the input has no cycle'}."
    cheaper = [run for run in runs if _cpu(run) < rival.cpu_seconds]
    best = (
        min(cheaper, key=lambda run: run.refined_ate_rmse or 0) if cheaper else min(runs, key=_cpu)
    )
    text = (
        f"{best.method} with {describe_budget(best)}, takes "
        f"{_cpu(best) / rival.cpu_seconds:.2f} times the CPU of keeping every closure"
    )
    if cheaper:
        text = f"Sparsifying pays here: the most accurate run that saves CPU, {text}."
    else:
        text = f"Sparsifying does not pay here in CPU: the cheapest run, {text}."
    if best.refined_ate_rmse is not None and rival.ate_rmse is not None:
        ours, theirs = (cell("ate_rmse", ate) for ate in (best.refined_ate_rmse, rival.ate_rmse))
        text += f" Its refined error is {ours} m, against {theirs} m."
        if best.rejected and rival.ate_rmse > _BENT * best.refined_ate_rmse:
            text += " Keeping everything also keeps the false closures."
    return text


def _cpu(run: Figures) -> float:
    return run.cpu_seconds or 0.0
