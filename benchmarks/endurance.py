"""A long run in a small town under a fixed budget: python -m benchmarks.endurance."""

import argparse
from collections.abc import Iterator

import numpy as np

from benchmarks.streams import ours, resident_bytes
from mac_ros.cli.output import print_table
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.graph import poses
from mac_ros.graph.edges import PLANE, Edges, make_edges
from mac_ros.graph.poses import Trajectory

BLOCKS, EVERY = 12, 100


def drive(count: int) -> tuple[Trajectory, np.ndarray]:
    """The true poses, and for each a random earlier one at the same place, or itself."""
    rng = np.random.default_rng(0)
    truth = worlds.street_walk(count, BLOCKS, rng)
    place = np.rint(truth[:, :2]) @ [1000, 1]
    order = np.argsort(place, kind="stable")
    first, earlier = np.searchsorted(place[order], place[order]), np.empty(count, int)
    earlier[order] = order[first + (rng.random(count) * (np.arange(count) - first)).astype(int)]
    return Trajectory(np.arange(count, dtype=np.uint64), truth), earlier


def cycles(truth: Trajectory, earlier: np.ndarray) -> Iterator[tuple[int, Edges]]:
    """Made as they are needed, so that the input takes no memory."""
    rng, sigmas = np.random.default_rng(1), worlds.SIGMAS[PLANE]
    for start in range(0, len(earlier), EVERY):
        new = np.arange(max(start, 1), min(start + EVERY, len(earlier)))
        back = new[earlier[new] < new - 10]
        i, j = np.concatenate([new - 1, earlier[back]]), np.concatenate([new, back])
        noise = poses.from_planar(sigmas * rng.normal(size=(len(i), 3)))
        motion = poses.compose(poses.between(truth.poses[i], truth.poses[j]), noise)
        information = np.tile(np.diag(sigmas**-2), (len(i), 1, 1))
        yield int(new[-1]), make_edges(i, j, motion, information, np.arange(len(i)) >= len(new))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--poses", type=int, default=200_000)
    parser.add_argument("--budget", type=int, default=1000)
    args = parser.parse_args()
    (truth, earlier), memory = drive(args.poses), []

    def watched() -> Iterator[tuple[int, Edges]]:
        for cycle in cycles(truth, earlier):
            yield cycle
            memory.append(resident_bytes())

    run = ours(watched(), budget=args.budget)
    tenths = [part.mean() for part in np.array_split(run.seconds, 10)]
    early = len(memory) // 10
    print(
        f"{args.poses:,} poses, {run.status.loop_closures_seen:,} closures, budget {args.budget:,}"
    )
    rows = [
        ("a cycle in the last tenth over one in the second", tenths[-1] / tenths[1]),
        (
            "memory added from the second tenth on (bytes a pose)",
            (memory[-1] - memory[early]) / (len(memory) - early) / EVERY,
        ),
        ("error against the truth (m)", trajectory_errors(run.trajectory, truth).ate_rmse),
        ("closures rejected (%)", 100 * run.status.rejected / run.status.loop_closures_seen),
        ("CPU of a cycle in each tenth (ms)", " ".join(f"{1e3 * each:.0f}" for each in tenths)),
    ]
    print_table(rows)


if __name__ == "__main__":
    main()
