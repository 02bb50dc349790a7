"""GPS with multipath, and the honesty of the covariance: python -m benchmarks.absolute."""

import time

import numpy as np

from benchmarks import faulty
from benchmarks.streams import cycles_of
from mac_ros import Sparsifier
from mac_ros.backend.estimator import Estimator
from mac_ros.cli.output import print_table
from mac_ros.evaluation import worlds
from mac_ros.geometry import poses

SEEDS = 10


def gps_error(seed: int) -> float:
    """1.5 km with a dozen closures and a biased gyro, in a UTM frame of any heading.

    Every fifth pose has a fix that is good to a metre, and a tenth of those are 30 m off.
    """
    rng, world = (
        np.random.default_rng(seed),
        faulty.biased(faulty.long_loops(1500, 12, seed), 0.002),
    )
    frame = poses.from_planar(np.array([500_000, 5_400_000, rng.uniform(-np.pi, np.pi)]))
    truth = poses.compose(frame, world.truth.poses)[:, :2]
    jumps = 30 * np.exp(2j * np.pi * rng.random(1500)) * (rng.random(1500) < 0.1)
    fixes = truth + rng.normal(size=truth.shape) + np.column_stack([jumps.real, jumps.imag])
    sparsifier, estimator = Sparsifier(), Estimator()
    for newest, edges in cycles_of(world.edges, 20):
        sparsifier.add(edges)
        for key in range(newest - 19, newest + 1, 5):
            sparsifier.add_position(key, fixes[key], np.eye(2))
        estimator.follow(sparsifier.cycle())
    return float(np.sqrt(((estimator.trajectory().poses[:, :2] - truth) ** 2).sum(axis=1).mean()))


def honesty(misstated: float, count: int, closures: int) -> tuple[float, float]:
    """The newest position's mean squared Mahalanobis error in each run's second half, and the
    share of the CPU that reading the covariance in every cycle adds."""
    distances, loop, reading = [], 0.0, 0.0
    for seed in range(SEEDS):
        world = faulty.misstated(worlds.manhattan(count, closures, seed), misstated, misstated)
        truth = poses.between(world.truth.poses[:1], world.truth.poses)
        sparsifier, estimator = Sparsifier(budget=50), Estimator()
        for key, edges in cycles_of(world.edges, 20):
            started = time.process_time()
            sparsifier.add(edges)
            estimator.follow(sparsifier.cycle())
            followed = time.process_time()
            covariance = estimator.covariance(key)[:2, :2]
            loop, reading = loop + followed - started, reading + time.process_time() - followed
            error = (estimator.pose(key) - truth[key])[:2]
            distances += [error @ np.linalg.solve(covariance, error)] * (2 * key > count)
    return float(np.mean(distances)), reading / loop


def main() -> None:
    errors = [gps_error(seed) for seed in range(SEEDS)]
    print_table([["error with GPS (m)", np.median(errors), max(errors)]], ["", "median", "worst"])
    cases = [(factor, 600, 200) for factor in (1, 0.1, 10)] + [(1, 1500, 4500)]
    table = [[*case, *honesty(*case)] for case in cases]
    print_table(table, ["stated / real", "poses", "closures", "Mahalanobis²", "added CPU"])


if __name__ == "__main__":
    main()
