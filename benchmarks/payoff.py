"""Against keeping every closure: python -m benchmarks.payoff --graphs FOLDER [--towns N ...]."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.cases import geometric_mean, parser_for
from benchmarks.streams import cycles_of, keep_all, ours, periodic_batch, resident_bytes
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.solver import solve
from mac_ros.cli.output import print_table
from mac_ros.evaluation import worlds
from mac_ros.evaluation.folding import folded
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.formats.reading import read_recording

# Poses a cycle.
STREAMS = {"intel": 10, "kitti_05": 10, "sphere2500": 25, "torus3D": 50, "city10000": 100}
TENTH = {"policy": "fraction", "fraction": 0.1}
GROWTH = {"policy": "growth", "growth_rate": 0.05}
PLAIN = BackendSettings(kernel="none")


def distances(edges: np.ndarray, every: int) -> list[float]:
    """To the plain solution of all closures: the sparse graph's; ours and the folded over it."""
    run, full = ours(cycles_of(edges, every), with_graph=True, **TENTH), solve(edges, PLAIN)
    restated = folded(run.graph, run.trajectory, run.status.noise, BackendSettings())
    paths = solve(run.graph, PLAIN).trajectory, run.trajectory, solve(restated, PLAIN).trajectory
    sparse, *others = (trajectory_errors(each, full.trajectory).ate_rmse for each in paths)
    return [sparse, *np.divide(others, sparse)]


def cpu_ratios(cycles: list, *rivals: Callable) -> list[float]:
    """Ours over each rival's. Short runs vary much, so each is the best of three, taken in turn."""
    contenders = partial(ours, **TENTH), *rivals
    own, *others = np.min([[each(cycles).cpu for each in contenders] for _ in range(3)], axis=0)
    return [own / each for each in others]


def stream(name: str, path: Path) -> list[float]:
    edges = read_recording(path).edges
    cpu = cpu_ratios(cycles_of(edges, STREAMS[name]), keep_all, periodic_batch)
    return [*cpu, *distances(edges, STREAMS[name])]


def town(poses: int, contender: str) -> list[float]:
    """CPU, slowest cycle, added peak memory, final error, and error of the newest pose."""
    world = worlds.manhattan(poses, 3 * poses)
    world = worlds.fooled(world, 0.05) if contender == "5% false" else world
    cycles, before = cycles_of(world.edges, 100), resident_bytes(reset_peak=True)
    rivals = {"keep-all": keep_all, "periodic batch": periodic_batch}
    run = rivals[contender](cycles) if contender in rivals else ours(cycles, **GROWTH)
    memory = resident_bytes(peak=True) - before
    error = trajectory_errors(run.trajectory, world.truth).ate_rmse
    return [run.cpu, run.seconds.max(), memory, error, run.late_error(world.truth)]


def public_graphs(folder: Path) -> None:
    rows = {name: stream(name, folder / f"{name}.g2o") for name in STREAMS}
    rows["geometric mean"] = [geometric_mean(column) for column in zip(*rows.values(), strict=True)]
    weak = distances(read_recording(folder / "ais2klinik.g2o").edges, 100)
    rows["ais2klinik"] = [np.nan, np.nan, *weak]
    header = "CPU / keep-all", "CPU / batch", "sparse (m)", "ours / sparse", "folded / sparse"
    table = [[name, *row] for name, row in rows.items()]
    print_table(table, ["a tenth of the closures", *header])

    names = "intel", "kitti_05"
    graphs = {name: read_recording(folder / f"{name}.g2o").edges for name in names}
    graphs["town of 2,000"] = worlds.manhattan(2000).edges
    small = {name: cycles_of(edges, 2) for name, edges in graphs.items()}
    table = [[name, *cpu_ratios(each, keep_all)] for name, each in small.items()]
    print_table(table, ["two poses a cycle", "CPU / keep-all"])


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--towns", type=int, nargs="*", default=[500, 2000, 5000, 20_000])
    parser.add_argument("--only-towns", action="store_true")
    args = parser.parse_args()
    if not args.only_towns:
        public_graphs(args.graphs)
    print("\nTowns with three closures a pose, under a growth rate of 0.05, over keep-all's.")
    for poses in args.towns:
        figures = {}
        for contender in ("keep-all", "ours", "5% false", "periodic batch"):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # for its own memory
                figures[contender] = np.array(pool.submit(town, poses, contender).result())
        rival = figures.pop("keep-all")
        table = [[name, *(row / rival), *row[3:]] for name, row in figures.items()]
        header = "CPU", "slowest cycle", "memory", "error", "newest pose", "error (m)", "newest (m)"
        print_table(table, [f"{poses:,} poses", *header])


if __name__ == "__main__":
    main()
