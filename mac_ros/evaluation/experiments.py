"""The experiments of Doherty et al., "MAC: Graph Sparsification by Maximizing Algebraic
Connectivity" (arXiv 2403.19879): benchmark graphs, and three sessions with false closures.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.backend.settings import BackendSettings
from mac_ros.evaluation import figures, page, plots, report, worlds
from mac_ros.evaluation.comparison import Comparison, Trial
from mac_ros.evaluation.folder import write_csv, write_json
from mac_ros.formats.atomic import atomic_path, write_text
from mac_ros.formats.recording import Recording
from mac_ros.geometry.poses import Trajectory
from mac_ros.online.settings import SparsifierSettings

FILES = ("report.html", "settings.json", "results.json", "results.csv", "figures")
_FALSE_SHARE = 0.05
_MAPPED_PERCENT = 20  # the budget of the paper's qualitative figures


@dataclass(frozen=True)
class Experiment:
    name: str
    recording: Recording
    backend: BackendSettings
    truth: Trajectory | None = None
    false_ids: KeyArray | None = None

    def trials(
        self, settings: SparsifierSettings, methods: Sequence[str], budgets: Sequence[int]
    ) -> list[Trial]:
        """Each method in batch, unscreened as in the paper; among false closures, the node too."""
        trials = []
        for budget in budgets:
            sized = replace(settings, budget=budget)
            trials += [Trial(replace(sized, method=method)) for method in methods]
            if self.false_ids is not None and "mac" in methods:
                trials.append(Trial(sized, online=True, label="mac online"))
        return trials


def benchmark(name: str, recording: Recording) -> Experiment:
    """Plain least squares, against the full graph's solution."""
    return Experiment(name, recording, BackendSettings(kernel="none"))


def grid(side: int, seed: int) -> Experiment:
    return benchmark("grid", Recording(worlds.grid3d(side, seed).edges))


def sessions(seed: int) -> Experiment:
    """Three sessions with false closures and a Cauchy kernel, against the ground truth."""
    world = worlds.fooled(worlds.sessions(3, seed=seed), _FALSE_SHARE, seed=seed)
    backend = BackendSettings(kernel="cauchy")
    return Experiment("sessions", Recording(world.edges), backend, world.truth, world.false_ids)


class ExperimentResults:
    """Gathers experiments. The folder is complete after each, so a run cut short loses little."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.folder = folder
        self.rows: list[dict[str, Any]] = []
        self._parts: list[str] = []
        write_json(folder / "settings.json", settings)

    def add(self, experiment: Experiment, comparison: Comparison) -> None:
        name, false = experiment.name, experiment.false_ids
        runs = [run.figures for run in comparison.runs]
        for run in comparison.runs:
            fooled = None if false is None else int(np.isin(false, run.ids).sum())
            self.rows.append({"graph": name, **asdict(run.figures), "false_retained": fooled})
        curves = plots.draw_curves(runs, plots.PAPER_PANELS)
        with atomic_path(self.folder / "figures" / f"{name}.png") as path:
            path.write_bytes(curves)
        mapped = min(runs, key=lambda run: abs(run.percent - _MAPPED_PERCENT)).budget
        description = report.describe(comparison)
        if false is not None:
            description += f" {len(false):,} of the closures are false."
        self._parts += [
            page.heading(name),
            page.paragraph(description),
            *map(page.warning, report.caveats(comparison)),
            page.picture(curves, f"{name}: λ₂, errors and time against the budget"),
            *report.maps(comparison, [mapped]),
            page.foldable("All runs", page.table(*figures.table(runs))),
        ]
        write_json(self.folder / "results.json", {"runs": self.rows})
        write_csv(self.folder / "results.csv", self.rows)
        document = page.document("mac_ros: the paper's experiments", self._parts)
        write_text(self.folder / "report.html", document)
