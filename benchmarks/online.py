"""Selecting while the graph grows: python -m benchmarks.online --graphs FOLDER."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from benchmarks import peer
from benchmarks.cases import FOUR, Case, geometric_mean, parser_for, read_cases, timed
from mac_ros import select_edges
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.solver import solve
from mac_ros.cli.output import print_table
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.evaluation.playback import OnlineRun, run_online
from mac_ros.evaluation.worlds import with_false_closures
from mac_ros.formats.recording import Recording
from mac_ros.graph.edges import Edges, selection_input
from mac_ros.online.selector import Selector
from mac_ros.online.settings import SparsifierSettings
from mac_ros.outliers.detector import Detector

CYCLES = 20
SEEDS = 3


def replayed(case: Case, edges: Edges, backend: bool = False, **settings: object) -> OnlineRun:
    return run_online(
        Recording(edges),
        SparsifierSettings(**settings),
        every=-(-int(case.row["poses"]) // CYCLES),
        backend=BackendSettings() if backend else None,
        course=False,
    )


@contextmanager
def stopwatch(owner: type, method: str) -> Iterator[list[float]]:
    """The seconds of each call of a method."""
    seconds, real = [], getattr(owner, method)

    def watched(*arguments: object) -> object:
        started = time.perf_counter()
        result = real(*arguments)
        seconds.append(time.perf_counter() - started)
        return result

    with patch.object(owner, method, watched):
        yield seconds


def growth(case: Case) -> list[float]:
    """Each time is the least of three runs."""
    policy, times = {"policy": "growth", "growth_rate": case.budget / case.row["poses"]}, []
    for _ in range(3):
        with stopwatch(Selector, "select") as selections, stopwatch(Detector, "test") as tests:
            run = replayed(case, case.edges, **policy)
        cycles = sum(step.select_seconds for step in run.history)
        rest = cycles - sum(selections) - sum(tests)
        times.append([cycles, sum(selections), selections[-1], sum(tests), rest])
    cycles, selecting, finishing, testing, rest = np.min(times, axis=0)
    reference = madow = 0.0
    later = np.maximum(case.edges["source"], case.edges["target"])
    for step in run.history:
        problem = (*selection_input(case.edges[later < step.status.poses]), step.status.budget)
        if step.status.budget >= step.status.loop_closures_seen:  # nothing to choose yet
            continue
        reference += peer.reference_seconds(*problem)
        madow += timed(select_edges, *problem, "madow")[1]
    evictions = np.array([run.status.evictions, run.history[-2].status.evictions]) / case.budget
    speeds = reference / cycles, reference / selecting, madow / selecting
    shares = 100 * np.array([selecting - finishing, finishing, testing, rest]) / cycles
    return [run.status.lambda2 / case.reference, *evictions, *speeds, *shares]


def false_closures(case: Case) -> list[list[object]]:
    """The worst of the seeds; for the error, their median."""
    truth = solve(case.edges).trajectory

    def runs_on(edges: Edges) -> tuple[list[OnlineRun], float]:
        runs = [replayed(case, edges, True, budget=case.budget, seed=seed) for seed in range(SEEDS)]
        return runs, np.median([trajectory_errors(run.trajectory, truth).ate_rmse for run in runs])

    (clean, clean_error), rows = runs_on(case.edges), []
    for length in (1, 8):
        edges, false = with_false_closures(case.edges, 0.05, length)
        runs, error = runs_on(edges)
        paper = edges[edges["closure"]][
            select_edges(*selection_input(edges), case.budget, "madow").indices
        ]
        rows.append(
            [
                f"{case.graph}, {'single' if length == 1 else f'runs of {length}'}",
                100 * max(np.isin(run.graph["id"], false).sum() for run in runs) / case.budget,
                100 * np.isin(paper["id"], false).mean(),
                min(run.status.retained for run in runs) / case.budget,
                error / clean_error,
                100 * max(run.status.rejected for run in clean) / case.row["candidates"],
            ]
        )
    return rows


def print_growth(every: list[Case]) -> None:
    cases = [case for case in every if case.graph in FOUR]
    print(f"{CYCLES} cycles of growth to 20%. Speed is over re-solving with {peer.REFERENCE}.")
    rows = {case.graph: growth(case) for case in cases if case.percent == 20}
    rows["geometric mean"] = [geometric_mean(column) for column in zip(*rows.values(), strict=True)]
    header = (
        "",
        "λ₂ / reference",
        "evictions / budget",
        "before finishing",
        "speed",
        "of selection alone",
        "that over our madow",
        "selecting (%)",
        "finishing (%)",
        "outlier test (%)",
        "the rest (%)",
    )
    print_table([[name, *row] for name, row in rows.items()], header)


def print_false_closures(every: list[Case]) -> None:
    print("5% false closures at a budget of 10%.")
    header = (
        "",
        "false kept (%)",
        "by madow (%)",
        "budget filled",
        "error / clean",
        "clean rejected (%)",
    )
    cases = [c for c in every if c.graph in (*FOUR, "ais2klinik") and c.percent == 10]
    print_table([row for case in cases for row in false_closures(case)], header)


def main() -> None:
    parser, parts = parser_for(__doc__), {"growth": print_growth, "false": print_false_closures}
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    for name in [args.only] if args.only else parts:
        parts[name](read_cases(args.graphs))


if __name__ == "__main__":
    main()
