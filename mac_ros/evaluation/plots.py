"""Curves over budgets, over time, and maps side by side. Each function returns a PNG."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator

from mac_ros.evaluation.comparison import Comparison, Run
from mac_ros.evaluation.figures import Figures
from mac_ros.evaluation.maps import as_png, plot_map
from mac_ros.evaluation.metrics import aligned

_STYLES = {  # Okabe and Ito's colours, which colour-blind readers tell apart
    "mac": ("#d55e00", "o"),
    "madow": ("#0072b2", "s"),
    "nearest": ("#56b4e9", "v"),
    "naive": ("#7f7f7f", "x"),
    "even": ("#009e73", "^"),
    "greedy_esp": ("#cc79a7", "D"),
}
REPORT_PANELS = {
    "lambda2": "λ₂ (shaded up to its bound)",
    "ate_rmse": "Translation error, ATE RMSE (m)",
    "revisit_gap": "Revisit gap of the closures dropped (m)",
    "rpe_rmse": "Rotation error, RPE RMSE (°)",
    "solve_seconds": "Selection time (s)",
    "backend_seconds": "Back-end time (s)",
}
PAPER_PANELS = {
    "lambda2": REPORT_PANELS["lambda2"],
    "ate_mean": "Mean translation error (m)",
    "rpe_mean": "Mean relative rotation error (°)",
    "solve_seconds": REPORT_PANELS["solve_seconds"],
}
_SPACING: Any = {"hspace": 0.08, "wspace": 0.04}
_SHOWN = 1e-3  # metres; a smaller refined error would only stretch the axis
_LINEAR = ("lambda2", "backend_seconds")
_BOUNDED = ("mac", "madow", "nearest")  # the methods whose own work gives a bound


def draw_curves(
    runs: Sequence[Figures], panels: dict[str, str], target_error: float | None = None
) -> bytes:
    """A panel for each figure in `panels`, against the budget, if any run has it."""
    panels = {
        name: title for name, title in panels.items() if np.isfinite(_column(runs, name)).any()
    }
    columns = 3 if len(panels) > 4 else 2
    figure, grid = _grid(len(panels), columns, 12 / columns, 3.2)
    methods = list(dict.fromkeys(run.method for run in runs))
    for axes, (name, title) in zip(grid, panels.items(), strict=True):
        for method in methods:
            own = sorted((run for run in runs if run.method == method), key=lambda run: run.budget)
            percent, values = _column(own, "percent"), _column(own, name)
            if name not in _LINEAR:
                values[values < 1e-9] = np.nan  # the full graph against itself
            if name == "solve_seconds" and percent[0] < 100 and own[0].evictions is None:
                values[percent == 100] = np.nan  # nothing to select
            style = _style(method)
            axes.plot(percent, values, **style)
            if name == "ate_rmse" and np.nanmax([0, *_column(own, "refined_ate_rmse")]) > _SHOWN:
                refined = np.maximum(_column(own, "refined_ate_rmse"), _SHOWN)
                axes.plot(percent, refined, "--", color=style["color"], linewidth=1.2)
                title = f"{panels[name]}\ndashed: refined"
            if name == "lambda2" and method in (set(_BOUNDED) & set(methods) or methods):
                bound = _column(own, "upper_bound")
                axes.fill_between(percent, values, bound, color=style["color"], alpha=0.12, lw=0)
        if name == "ate_rmse" and target_error:
            axes.axhline(target_error, color="black", linestyle=":", linewidth=1)
        if name not in _LINEAR and 0 < axes.dataLim.height < np.inf:
            _logarithmic(axes)
        if name == "backend_seconds":
            axes.set_ylim(bottom=0)
        _finish(axes, title, "Budget (% of the loop closures)")
    beside = grid[min(columns, len(grid)) - 1]
    beside.legend(fontsize=9, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return as_png(figure)


def draw_history(runs: Sequence[Run]) -> bytes:
    """λ₂ and the closures held over the course of online runs, a line for each budget."""
    figure, (spectral, count) = _grid(2, 2, 5.8, 3.3)
    replays = [(run.figures, run.online) for run in runs if run.online]
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(replays)))
    for (figures, replay), shade in zip(replays, shades, strict=True):
        time, statuses = _column(replay.history, "time"), [step.status for step in replay.history]
        style: Any = {"color": shade, "drawstyle": "steps-post", "marker": "." * (len(time) < 3)}
        spectral.plot(time, _column(statuses, "lambda2"), **style)
        count.plot(time, _column(statuses, "retained"), label=f"{figures.budget:,}", **style)
    seen = _column(statuses, "loop_closures_seen")
    count.plot(time, seen, ":", **style | {"color": "black"}, linewidth=1, label="seen")
    count.legend(title="budget", fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    if spectral.dataLim.height > 0:
        _logarithmic(spectral)
    clock = "Time in the bag (s)" if replay.time_unit == "seconds" else "Poses"
    _finish(spectral, f"{figures.method}: λ₂", clock)
    _finish(count, f"{figures.method}: closures retained", clock)
    return as_png(figure)


def draw_maps(comparison: Comparison, runs: Sequence[Run]) -> bytes:
    """Each run's own solution, aligned with the reference."""
    figure, grid = _grid(len(runs), 2 if len(runs) == 4 else 3, 4.2, 4.2)
    for axes, run in zip(grid, runs, strict=True):
        trajectory, title = run.trajectory, run.figures.method
        if run.figures.ate_rmse is not None:
            trajectory = aligned(trajectory, comparison.reference)
            title += f": ATE {round(run.figures.ate_rmse, 9):.3g} m"
        plot_map(axes, trajectory, comparison.edges, run.ids, title)
    return as_png(figure)


def _grid(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(columns * width, rows * height), constrained_layout=_SPACING)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _column(records: Sequence[object], name: str) -> np.ndarray:
    return np.array([getattr(record, name) for record in records], float)


def _style(method: str) -> dict[str, Any]:
    color, marker = _STYLES.get(method, ("black", "*"))
    ours = method == "mac"
    line = {"linewidth": 2 if ours else 1.2, "zorder": 3 if ours else 2}
    return {"label": method, "color": color, "marker": marker, "markersize": 4, **line}


def _logarithmic(axes: Axes) -> None:
    """A log scale with plain numbers, of which a narrow range gets more."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    steps = (1,) if high > 200 * low else (1, 2, 5)
    locator = LogLocator(subs=steps) if high > 10 * low else MaxNLocator(5, steps=[1, 2, 5, 10])
    axes.yaxis.set_major_locator(locator)
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_locator(NullLocator())


def _finish(axes: Axes, title: str, xlabel: str) -> None:
    axes.set_title(title, fontsize=11)
    axes.set_xlabel(xlabel, fontsize=9)
    axes.tick_params(which="both", labelsize=9)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
