"""λ₂ against time for every method and effort, on simulated worlds."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.cases import timed
from mac_ros import select_edges
from mac_ros.evaluation import worlds
from mac_ros.evaluation.maps import as_png
from mac_ros.graph.edges import selection_input
from mac_ros.selection.search import EFFORTS
from mac_ros.selection.settings import METHODS


def draw_frontier(path: str) -> None:
    figure = Figure(figsize=(10, 4), constrained_layout=True)
    named = {
        "Manhattan, 5,000 poses": worlds.manhattan(5000),
        "3D grid, 2,744 poses": worlds.grid3d(14),
    }
    for axes, (name, world) in zip(figure.subplots(1, 2), named.items(), strict=True):
        graph = selection_input(world.edges)
        others = {method: np.array(_point(graph, method=method)) for method in METHODS[1:]}
        unit = others["madow"]
        ours = np.array([_point(graph, effort=effort) for effort in range(len(EFFORTS))]) / unit
        axes.plot(*ours.T, "o-", label="mac, effort 0 to 5")
        for method, marker in zip(METHODS[1:], "s^vDP", strict=True):
            axes.plot(*others[method] / unit, marker, label=method)
        axes.set(title=f"{name}, 10% kept", xscale="log", ylim=(0, None))
        axes.set(xlabel="time over madow's", ylabel="λ₂ over madow's")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    Path(path).write_bytes(as_png(figure, dpi=100))


def _point(graph: tuple, **options: object) -> tuple[float, float]:
    budget = len(graph[1][0]) // 10
    runs = [timed(select_edges, *graph, budget, seed=seed, **options) for seed in range(3)]
    return min(seconds for _, seconds in runs), float(np.median([run.lambda2 for run, _ in runs]))
