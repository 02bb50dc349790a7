"""A year in one town, restarted from state_dir every morning: python -m benchmarks.lifelong."""

import argparse
import gc
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mac_ros import Sparsifier
from mac_ros.backend.estimator import Estimator
from mac_ros.backend.solver import solve
from mac_ros.cli.output import print_table
from mac_ros.evaluation.maps import as_png
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.evaluation.town import Town
from mac_ros.graph.edges import Edges, concatenated
from mac_ros.graph.keys import track_of

SETTINGS = {"place_size": 1.5, "settle_after": 100, "budget": 100}
A_DAY, A_CYCLE = 150, 75  # poses
SPAN = 15  # days over which a figure is averaged, since the robot's way differs from day to day
SAMPLED = 5  # days from one measurement of the memory to the next
COMPARED = (3, 10, 20, 30, 60, 120, 240, 365)  # days on which everything so far is solved


class Day(NamedTuple):
    poses: float
    memory: float  # bytes of a sparsifier and an estimator after a start; NaN if not measured
    disk: float
    start_up: float  # seconds of CPU
    cpu: float
    error: float
    error_keeping_all: float  # of the same poses, without the false closures; NaN likewise
    per_place: float  # poses held, apart from this day's


class Life:
    def __init__(self, folder: str, town: Town) -> None:
        self.rejected: set[int] = set()
        self.refused = 0
        self._folder, self._town = folder, town
        self._sent: list[Edges] = []

    def day(self, number: int, compared: bool) -> Day:
        began = time.process_time()
        sparsifier, estimator = self._start()
        start_up, cpu = time.process_time() - began, 0.0
        with sparsifier:
            for edges in self._town.day(A_DAY, A_CYCLE):
                began = time.process_time()
                self.refused += len(sparsifier.add(edges))
                cycle = sparsifier.cycle()
                estimator.follow(cycle)
                cpu += time.process_time() - began
                self._town.delete(cycle.released)
                self._sent.append(edges)
                self.rejected.update(rejection.id for rejection in cycle.rejections)
            places = len(np.unique(sparsifier._published.past.settled["place"]))
        trajectory = estimator.trajectory()
        truth = self._town.truth(trajectory.keys)
        older = np.count_nonzero(track_of(trajectory.keys) < number - 1)
        return Day(
            len(trajectory.keys),
            self._memory() if number % SAMPLED == 0 else np.nan,
            sum(path.stat().st_size for path in Path(self._folder).iterdir()),
            start_up,
            cpu,
            trajectory_errors(trajectory, truth).ate_rmse,
            trajectory_errors(self._keeping_all(), truth).ate_rmse if compared else np.nan,
            older / max(places, 1),
        )

    def _start(self) -> tuple[Sparsifier, Estimator]:
        sparsifier, estimator = Sparsifier(state_dir=self._folder, **SETTINGS), Estimator()
        estimator.follow(sparsifier.cycle())
        return sparsifier, estimator

    def _memory(self) -> int:
        tracemalloc.start()
        sparsifier, _estimator = self._start()
        gc.collect()
        taken = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        sparsifier.close()
        return taken

    def _keeping_all(self):
        edges = concatenated(self._sent)
        edges = edges[[id_ not in self._town.false_ids for id_ in edges["id"].tolist()]]
        keys = np.union1d(edges["source"], edges["target"])
        return solve(edges, start=self._town.truth(keys)).trajectory


def draw(days: Day, path: str) -> None:
    figure = Figure(figsize=(11, 3.4), constrained_layout=True)
    held, cost, error = figure.subplots(1, 3)
    number = np.arange(1, len(days.poses) + 1)
    held.semilogy(number, A_DAY * number, color="#7f7f7f", label="driven")
    held.semilogy(number, days.poses, color="#d55e00", label="held")
    held.set(title="Poses", ylim=(10, None))
    named = {"memory": days.memory, "disk": days.disk, "start-up": days.start_up, "CPU": days.cpu}
    for name, values in named.items():
        smooth = np.array([_around(values, day) for day in number[SAMPLED - 1 :]])
        cost.plot(number[SAMPLED - 1 :], smooth / _around(values, 30), label=name)
    cost.set(title=f"Cost over day 30's ({SPAN}-day means)", ylim=(0, None))
    error.plot(number, days.error, color="#d55e00", linewidth=0.8, label="forgetting")
    error.plot(number, days.error_keeping_all, "o", color="#7f7f7f", label="keeping all")
    error.set(title="Error of the poses held (m)", ylim=(0, None))
    for axes in (held, cost, error):
        axes.set_xlabel("day")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right")
    Path(path).write_bytes(as_png(figure, dpi=100))


def _around(values: np.ndarray, day: int) -> float:
    """The mean of the days up to this one."""
    return float(np.nanmean(values[:day][-SPAN:]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--remembers", type=float, default=np.inf, help="days that a scan matches")
    parser.add_argument("--picture", help="a PNG to write")
    args = parser.parse_args()
    town = Town(seed=args.seed, remembers=args.remembers)
    with tempfile.TemporaryDirectory() as folder:
        life = Life(folder, town)
        lived = [life.day(n, n in (*COMPARED, args.days)) for n in range(1, args.days + 1)]
    days = Day(*np.array(lived).T)
    print(f"Means of the {SPAN} days up to day 30 and up to day {args.days}")
    rows = [("", "day 30", f"day {args.days}", "ratio")]
    for name in ("poses", "memory", "disk", "start_up", "cpu", "error"):
        early, late = (_around(getattr(days, name), day) for day in (30, args.days))
        rows.append((name, early, late, late / early))
    print_table(rows)
    print_table(
        [
            ("error over keeping all, at most", np.nanmax(days.error / days.error_keeping_all)),
            ("older poses for each place, at most", days.per_place.max()),
            ("false closures", len(town.false_ids)),
            ("… not rejected", len(town.false_ids - life.rejected)),
            ("true closures ever rejected", len(life.rejected - town.false_ids)),
            ("late closures refused", life.refused),
        ]
    )
    if args.picture:
        draw(days, args.picture)


if __name__ == "__main__":
    main()
