"""Faulty runs, against ten lines of GTSAM: python -m benchmarks.trials [--seeds 3] [WORD ...]."""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import gtsam
import numpy as np

from benchmarks import faulty
from benchmarks.cases import geometric_mean
from benchmarks.streams import cycles_of, ours
from mac_ros.backend import gtsam_objects
from mac_ros.cli.output import print_table
from mac_ros.estimation.guess import chordal_guess
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.least_squares import LeastSquares
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.evaluation.worlds import World
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.keys import track_of


def town(seed: int) -> World:
    return worlds.manhattan(600, 300, seed, visits=4)


def loops(seed: int) -> World:
    return faulty.long_loops(1500, 12, seed)


def team(seed: int) -> World:
    return worlds.sessions(3, 200, 300, seed, visits=4)


# For each kind: the sound world, and what goes wrong with it.
KINDS: dict[str, tuple[Callable[[int], World], Callable[[World, int], World]]] = {
    "clean": (town, lambda world, _: world),
    "5% false": (town, lambda world, seed: worlds.fooled(world, 0.05, 1, seed)),
    "half false": (town, lambda world, seed: worlds.fooled(world, 1.0, 1, seed)),
    "false in runs": (town, lambda world, seed: worlds.fooled(world, 0.2, 8, seed)),
    "look-alike streets": (town, lambda world, seed: faulty.with_look_alikes(world, 3, 15, seed)),
    "heavy tails": (town, faulty.with_heavy_tails),
    "odometry overconfident": (town, lambda world, _: faulty.misstated(world, 0.01, 1)),
    "closures overconfident": (town, lambda world, _: faulty.misstated(world, 1, 0.01)),
    "closures underconfident": (town, lambda world, _: faulty.misstated(world, 1, 100)),
    "identity information": (
        town,
        lambda world, seed: faulty.with_identity_information(worlds.fooled(world, 0.05, 1, seed)),
    ),
    "cheap wheels": (town, lambda world, s: faulty.biased(worlds.fooled(world, 0.05, 1, s), 0.02)),
    "laps, half a turn of bias each": (
        lambda seed: faulty.round_a_block(4, 60, seed),
        lambda world, seed: faulty.biased(worlds.fooled(world, 0.1, 1, seed), -0.055),
    ),
    "heading glitch": (town, lambda world, _: faulty.slipped(world, 250, (0, 0, 0.8))),
    "kidnapped": (town, lambda world, _: faulty.slipped(world, 300, (12, -9, 2.5))),
    "long loops, false": (loops, lambda world, seed: worlds.fooled(world, 0.25, 1, seed)),
    "long loops, gyro bias": (loops, lambda world, _: faulty.biased(world, 0.003)),
    "long loops, overconfident": (loops, lambda world, _: faulty.misstated(world, 0.2, 1)),
    "team, one noisy": (team, lambda world, seed: faulty.with_a_noisy_robot(world, 6, seed)),
    "team, 20% false": (team, lambda world, seed: worlds.fooled(world, 0.2, 1, seed)),
    "3D, 10% false": (
        lambda seed: worlds.grid3d(6, seed),
        lambda world, seed: faulty.misstated(worlds.fooled(world, 0.1, 1, seed), 0.3, 1),
    ),
}


def plain_gtsam(world: World, gnc: bool = False, start: Trajectory | None = None) -> float:
    """The error of one solve of all edges, with a Cauchy kernel or GNC.

    It starts from odometry, and each further robot from its first closure to an earlier one.
    """
    edges, problem = world.edges, LeastSquares.of(world.edges)
    group, keys, later = problem.group, problem.keys, track_of(edges["target"])
    across = np.flatnonzero(track_of(edges["source"]) != later)
    tree = [*np.flatnonzero(~edges["closure"]), *across[np.unique(later[across], True)[1]]]
    nodes = group.from_rows(start.poses) if start else chordal_guess(LeastSquares.of(edges[tree]))
    factors = gtsam_objects.edge_factors(edges, group.planar, Kernel("none" if gnc else "cauchy"))
    graph = gtsam_objects.factor_graph(factors + gtsam_objects.held_still(keys[:1], nodes[:1]))
    values = gtsam_objects.to_values(keys, nodes)
    if gnc:
        parameters = gtsam.GncLMParams()
        parameters.setKnownInliers([*np.flatnonzero(~edges["closure"]).tolist(), len(edges)])
        values = gtsam.GncLMOptimizer(graph, values, parameters).optimize()
    else:
        values = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    solved = Trajectory(keys, group.to_rows(gtsam_objects.from_values(values, group.planar)))
    return trajectory_errors(solved, world.truth).ate_rmse


class Trial(NamedTuple):
    ours: float  # metres of error, at 20 poses a cycle
    plain: float  # the better of GTSAM's solves
    without_the_fault: float
    over_cauchy: float  # our CPU in all cycles, over that of the one solve
    over_gnc: float


def trial(kind: str, seed: int, gnc: bool = True) -> Trial:
    make, spoil = KINDS[kind]
    sound = make(seed)
    world = spoil(sound, seed)
    run, plain, costs = ours(cycles_of(world.edges, 20), budget=100), [], [np.nan, np.nan]
    for graduated in (False, True)[: 1 + gnc]:
        started = time.process_time()
        plain.append(plain_gtsam(world, graduated))
        costs[graduated] = run.cpu / (time.process_time() - started)
    error = trajectory_errors(run.trajectory, world.truth).ate_rmse
    return Trial(error, min(plain), plain_gtsam(sound, start=sound.truth), *costs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="only the kinds that hold one")
    parser.add_argument("--seeds", type=int, default=3)
    args, trials = parser.parse_args(), {}
    for kind in (kind for kind in KINDS if any(word in kind for word in args.words)):
        trials[kind] = np.array([trial(kind, seed) for seed in range(args.seeds)])
    trials["all"] = np.vstack(list(trials.values()))
    table = [
        [kind, *map(geometric_mean, rows.T), (rows[:, 0] / rows[:, 1:3].max(axis=1)).max()]
        for kind, rows in trials.items()
    ]
    errors = "ours (m)", "plain GTSAM", "without the fault"
    print_table(table, ["", *errors, "CPU / Cauchy", "CPU / GNC", "worst error ratio"])


if __name__ == "__main__":
    main()
