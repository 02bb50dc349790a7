"""Against iSAM2 with every closure: python -m benchmarks.payoff --graphs FOLDER."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.cases import geometric_mean, parser_for
from benchmarks.streams import Streamed, cycles_of, keep_all, ours, resident_bytes
from mac_ros.cli.output import print_table
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.formats.reading import read_recording

# Poses a cycle; then the error and the λ₂ that selecting on every pose in every cycle gives.
STREAMS = {
    "intel": (10, 0.036, 0.0495),
    "kitti_05": (10, 0.058, 18.8),
    "sphere2500": (25, 0.57, 0.0353),
    "torus3D": (50, 0.35, 0.145),
    "city10000": (100, 0.063, 0.0441),
}
TOWNS = (500, 1000, 2000, 5000, 10_000, 20_000)
SEEDS = 3


def stream(name: str, path: Path) -> list[float]:
    every, error, lambda2 = STREAMS[name]
    cycles, rivals, runs = cycles_of(read_recording(path).edges, every), [], []
    for seed in range(SEEDS):
        rivals.append(keep_all(cycles))
        runs.append(ours(cycles, policy="fraction", fraction=0.1, seed=seed))
    errors = (trajectory_errors(run.trajectory, rivals[0].trajectory).ate_rmse for run in runs)
    return [
        np.median(
            [
                run.seconds.sum() / rival.seconds.sum()
                for run, rival in zip(runs, rivals, strict=True)
            ]
        ),
        geometric_mean(errors) / error,
        geometric_mean(run.status.lambda2 for run in runs) / lambda2,
    ]


def town(poses: int, sparse: bool) -> list[float]:
    """CPU, slowest cycle, added peak memory, final error, and error of the newest pose."""
    world = worlds.manhattan(poses, 3 * poses)
    cycles, before = cycles_of(world.edges, 100), resident_bytes(reset_peak=True)
    run: Streamed = ours(cycles, policy="growth", growth_rate=0.05) if sparse else keep_all(cycles)
    errors = [
        trajectory_errors(each, world.truth).ate_rmse for each in (run.trajectory, run.newest)
    ]
    return [run.seconds.sum(), run.seconds.max(), resident_bytes(peak=True) - before, *errors]


def main() -> None:
    folder = parser_for(__doc__).parse_args().graphs
    rows = {name: stream(name, folder / f"{name}.g2o") for name in STREAMS}
    rows["geometric mean"] = [geometric_mean(column) for column in zip(*rows.values(), strict=True)]
    header = "a tenth of the closures", "CPU / keep-all", "error / listed", "λ₂ / listed"
    print_table([[name, *row] for name, row in rows.items()], header)

    print("\nTowns with three closures a pose, under a growth rate of 0.05.")
    table = []
    for poses in TOWNS:
        figures = []
        for sparse in (True, False):  # each in a process of its own, for its memory
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                figures.append(np.array(pool.submit(town, poses, sparse).result()))
        table.append([poses, *(figures[0] / figures[1])[:3], *figures[0][3:], *figures[1][3:]])
    ratios = [f"{name} / keep-all" for name in ("CPU", "slowest cycle", "memory")]
    print_table(
        table, ["poses", *ratios, "error (m)", "newest pose (m)", "keep-all: error", "newest pose"]
    )


if __name__ == "__main__":
    main()
