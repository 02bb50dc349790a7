"""A long run under a fixed budget, and what the back end gains: python -m benchmarks.endurance."""

import argparse
import resource
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from benchmarks.cases import timed
from mac_ros import Sparsifier
from mac_ros.backend.batch import solve
from mac_ros.cli.output import print_table
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.graph.edges import Edges
from mac_ros.graph.poses import Trajectory

CYCLES = 100


def stream(edges: Edges, poses: int, budget: int, traced: bool) -> tuple[np.ndarray, Edges]:
    """Each cycle's seconds or, `traced`, its peak bytes; and the final graph."""
    arrived = poses * np.arange(1, CYCLES) // CYCLES
    batches, costs = np.split(edges, np.searchsorted(edges["target"].astype(int), arrived)), []
    sparsifier = Sparsifier(budget=budget)
    if traced:
        tracemalloc.start()
    for batch in batches:
        tracemalloc.reset_peak()
        sparsifier.add(batch)
        seconds = timed(sparsifier.cycle)[1]
        costs.append(tracemalloc.get_traced_memory()[1] if traced else seconds)
    tracemalloc.stop()
    return np.array(costs), sparsifier.graph()


def back_end(edges: Edges) -> tuple[float, float, Trajectory]:
    """Seconds, added peak memory and result of one batch solve."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    solution = solve(edges)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return solution.seconds, peak - before, solution.trajectory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--poses", type=int, default=100_000)
    parser.add_argument("--budget", type=int, default=5000)
    args = parser.parse_args()
    # Started while we are still small, as a child inherits its parent's peak.
    pools = [ProcessPoolExecutor(1, get_context("spawn")) for _ in range(2)]
    for pool in pools:
        pool.submit(int).result()
    world = worlds.manhattan(args.poses, 3 * args.poses, visits=2.5)
    seconds, graph = stream(world.edges, args.poses, args.budget, traced=False)
    memory, _ = stream(world.edges, args.poses, args.budget, traced=True)
    early, late = slice(20, 30), slice(90, 100)  # by the first, budget and reserve are full
    cycle = np.arange(1, CYCLES + 1)
    growth = {"poses": cycle, "cycle time": seconds, "peak memory of a cycle": memory}
    rows = [(name, values[late].mean() / values[early].mean()) for name, values in growth.items()]
    print(
        f"{args.poses:,} poses, {world.edges['closure'].sum():,} closures, budget {args.budget:,}"
    )
    print_table(rows, ("last tenth of the run over its third", ""))

    sparse, full = (
        pool.submit(back_end, edges).result()
        for pool, edges in zip(pools, (graph, world.edges), strict=True)
    )
    errors = [trajectory_errors(run[2], world.truth).ate_rmse for run in (sparse, full)]
    rows = [("time", sparse[0] / full[0]), ("memory", sparse[1] / full[1])]
    rows.append(("error against the truth", errors[0] / errors[1]))
    print_table(rows, ("back end's batch solve, over keeping everything", ""))


if __name__ == "__main__":
    main()
