"""Write a comparison as one folder: settings, figures, a graph and a trajectory a run, a page."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from mac_ros.evaluation import figures, page, payoff, plots
from mac_ros.evaluation.comparison import Comparison, Run
from mac_ros.evaluation.folder import write_csv, write_json
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.evaluation.playback import OnlineRun
from mac_ros.evaluation.recommendation import Advice, smallest_budgets
from mac_ros.formats.atomic import write_text
from mac_ros.formats.g2o import write_g2o
from mac_ros.formats.trajectories import write_tum
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.stamps import tum_stamps
from mac_ros.online.reports import out_of_reach
from mac_ros.outliers.verdicts import listed

FILES = ("report.html", "settings.json", "results.json", "results.csv", "runs")
_MOST_MAP_ROWS = 4


def summarise(comparison: Comparison, advice: Advice) -> dict[str, Any]:
    """The comparison as plain data."""
    full, truth = comparison.full, comparison.truth
    runs, rival = [run.figures for run in comparison.runs], comparison.keep_all
    by_error = smallest_budgets(comparison, advice.trust, replace(advice.targets, revisit=np.inf))
    beside = {}
    if rival:
        verdict = {"pays": payoff.pays(rival, runs), "conclusion": payoff.conclusion(rival, runs)}
        beside = {"keep_all": asdict(rival) | verdict}
    return {
        "poses": comparison.poses,
        "loop_closures_seen": comparison.closures,
        "reference": "ground truth" if truth else "full graph",
        "full_graph": {
            "cost": full.cost,
            "components": comparison.components,
            "backend_seconds": full.seconds,
            "converged": full.converged,
            "certified": full.certified,
            "certified_objective": full.certified_objective,
            **(asdict(trajectory_errors(full.trajectory, truth)) if truth else {}),
        },
        "noise": [asdict(each) for each in comparison.verdict.noise],
        "trust": asdict(advice.trust),
        "target_error": advice.targets.error,
        "target_revisit": advice.targets.revisit,
        "smallest_budget": {method: run and run.budget for method, run in by_error.items()},
        "advice": {
            "budget": advice.run and advice.run.budget,
            "launch": advice.launch,
            "run": advice.run and asdict(advice.run),
            "text": " ".join(advice.lines),
        },
        "runs": [asdict(run) for run in runs],
        **beside,
        "rejections": listed(comparison.verdict.rejections),
        "warnings": [*comparison.recording.warnings, *caveats(comparison), *advice.trust.doubts],
    }


def caveats(comparison: Comparison) -> list[str]:
    """What a reader must know before trusting the figures."""
    runs, full = [run.figures for run in comparison.runs], comparison.full
    pieces, false = comparison.components, int(comparison.verdict.false.sum())
    jumps = len(comparison.verdict.rejections) - false
    found = {
        "the graph has no loop closures, so every run is the same": not comparison.closures,
        "the full graph's solve did not converge: raise --max-iterations": not full.converged,
        "the full graph's solve could not be certified": full.certified is False,
        f"the graph has {pieces} components, which no edge places against each other": pieces > 1,
        f"{false:,} closures were judged false, and the full graph is without them": false > 0,
        f"{jumps:,} GPS fixes or priors were judged false, and take no part": jumps > 0,
        **{str(stretch): True for stretch in comparison.verdict.stretches},
    }
    for run in comparison.runs:
        if run.online and (best := run.online.status.best_heading_sigma):
            found[out_of_reach(best)] = True
    for problem, affected in {
        "did not converge (raise --max-iterations)": [r for r in runs if not r.converged],
        "could not be certified": [r for r in runs if r.certified is False],
        "left the graph in pieces, so that its errors mean little": [
            r for r in runs if r.components > pieces
        ],
    }.items():
        names = ", ".join(f"{run.method} at {run.budget:,}" for run in affected)
        found[f"{names}: {problem}"] = bool(affected)
    return [text for text, applies in found.items() if applies]


def describe(comparison: Comparison) -> str:
    full, truth = comparison.full, comparison.truth
    against = "the full graph's solution"
    if truth:
        error = trajectory_errors(full.trajectory, truth).ate_rmse
        against = f"the ground truth, which the full graph misses by {error:.3g} m"
    proof = ""
    if full.certified_objective is not None:
        proof = f" Its proven optimum under isotropic noise is {full.certified_objective:,.6g}."
    return (
        f"{comparison.poses:,} poses and {comparison.closures:,} loop closures in "
        f"{'2D' if comparison.problem.group.planar else '3D'}. The full graph solves in "
        f"{full.seconds:.2f} s to a cost of {full.cost:,.6g}.{proof} "
        f"Errors are against {against}."
    )


def write_report(
    folder: Path, comparison: Comparison, name: str, settings: dict[str, Any], advice: Advice
) -> None:
    """Write FILES into the folder; `name` is the input's and `settings` are the effective ones."""
    summary = summarise(comparison, advice)
    write_json(folder / "settings.json", settings)
    write_json(folder / "results.json", summary)
    write_csv(folder / "results.csv", summary["runs"])

    edges, runs = comparison.edges, folder / "runs"
    keys = comparison.problem.keys
    stamps = tum_stamps(edges, keys, comparison.recording.known_stamps)
    if stamps is None and keys[-1] > 2**53:  # number the poses once, for all files alike
        stamps = np.arange(len(keys)) * 10**9

    def save(stem: str, trajectory: Trajectory) -> None:
        times = None if stamps is None else stamps[np.searchsorted(keys, trajectory.keys)]
        write_tum(runs / f"{stem}.tum", trajectory, times)

    save("reference", comparison.reference)
    save("full", comparison.full.trajectory)
    for run in comparison.runs:
        stem = f"{run.figures.method}_{run.figures.budget}"
        save(stem, run.trajectory)
        if run.refined:
            save(f"{stem}_refined", run.refined)
        graph = run.online.graph if run.online else edges[run.kept]
        write_g2o(runs / f"{stem}.g2o", graph, run.trajectory)
        if run.online:
            write_json(runs / f"{stem}.json", _course(run.online))

    all_figures = [run.figures for run in comparison.runs]
    curves = plots.draw_curves(all_figures, plots.REPORT_PANELS, advice.targets.error)
    parts = [
        page.paragraph(" ".join(advice.trust.findings)),
        *map(page.warning, summary["warnings"]),
        page.paragraph(describe(comparison)),
        page.heading("Advice"),
        *map(page.paragraph, advice.lines),
        *([page.command(advice.launch)] if advice.launch else []),
        *_smallest_budgets(advice),
        *_beside_keep_all(comparison),
        page.heading("Over budgets"),
        page.picture(curves, "λ₂, errors, cost and times against the budget, for each method"),
        *_history(comparison.runs),
        page.heading("Maps"),
        *maps(comparison, _budgets_to_map(comparison, advice)),
        page.heading("All runs"),
        page.table(*figures.table(all_figures)),
        page.foldable("Settings", page.table(("setting", "value"), settings.items())),
    ]
    write_text(folder / "report.html", page.document(f"mac_ros: {name}", parts))


def maps(comparison: Comparison, budgets: Sequence[int]) -> list[str]:
    """For each budget the methods' maps, of which the first are shown and the others folded."""
    parts = []
    for budget in budgets:
        runs = [run for run in comparison.runs if run.figures.budget == budget]
        caption = f"Budget of {figures.describe_budget(runs[0].figures)}"
        picture = page.picture(plots.draw_maps(comparison, runs), f"{caption}: each method's map")
        parts.append(page.foldable(caption, picture, unfolded=budget == budgets[0]))
    return parts


def _smallest_budgets(advice: Advice) -> list[str]:
    rows = [
        (method, figures.describe_budget(run) if run else "none")
        for method, run in advice.smallest.items()
    ]
    headings = "method", "smallest sufficient budget of those tried"
    return [page.table(headings, rows)] if advice.trust.trusted else []


def _budgets_to_map(comparison: Comparison, advice: Advice) -> list[int]:
    """The smallest budgets, where methods differ most, and the one advised for the first."""
    budgets = sorted({run.figures.budget for run in comparison.runs})
    advised = next(iter(advice.smallest.values()))
    if advised and advised.budget not in budgets[:_MOST_MAP_ROWS]:
        return [*budgets[: _MOST_MAP_ROWS - 1], advised.budget]
    return budgets[:_MOST_MAP_ROWS]


def _beside_keep_all(comparison: Comparison) -> list[str]:
    if not (rival := comparison.keep_all):
        return []
    runs = [run.figures for run in comparison.runs]
    conclusion = page.paragraph(payoff.conclusion(rival, runs))
    return [page.heading(payoff.TITLE), conclusion, page.table(*payoff.table(rival, runs))]


def _history(runs: Sequence[Run]) -> list[str]:
    online = [run for run in runs if run.online and run.online.history]
    parts = [page.heading("Over time")] if online else []
    for method in dict.fromkeys(run.figures.method for run in online):
        png = plots.draw_history([run for run in online if run.figures.method == method])
        parts.append(page.picture(png, f"λ₂ and closures retained over time, for {method}"))
    return parts


def _course(replay: OnlineRun) -> dict[str, Any]:
    return {
        "time_unit": replay.time_unit,
        "cycles": [
            {
                "time": step.time,
                "backend_seconds": step.backend_seconds,
                "cpu_seconds": step.cpu_seconds,
                **vars(step.status),
                "noise": [asdict(each) for each in step.status.noise],
            }
            for step in replay.history
        ],
        "rejections": listed(replay.rejections),
    }
