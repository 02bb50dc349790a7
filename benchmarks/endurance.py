"""A long run in a small town under a fixed budget: python -m benchmarks.endurance."""

import argparse
from collections.abc import Iterator

import numpy as np

from benchmarks.streams import ours, resident_bytes
from mac_ros.cli.output import print_table
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.geometry import poses
from mac_ros.geometry.groups import PLANE
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges, make_edges

BLOCKS, EVERY, PER_POSE = 12, 100, 3


def drive(count: int) -> tuple[Trajectory, np.ndarray]:
    """The true poses, and for each a few random earlier ones at the same place, or itself."""
    rng = np.random.default_rng(0)
    truth = worlds.street_walk(count, BLOCKS, rng)
    place = np.rint(truth[:, :2]) @ [1000, 1]
    order = np.argsort(place, kind="stable")
    first, earlier = np.searchsorted(place[order], place[order]), np.empty((PER_POSE, count), int)
    back = rng.random(earlier.shape) * (np.arange(count) - first)
    earlier[:, order] = order[first + back.astype(int)]
    return Trajectory(np.arange(count, dtype=np.uint64), truth), earlier.T


def cycles(truth: Trajectory, earlier: np.ndarray) -> Iterator[tuple[int, Edges]]:
    """Made as they are needed, so that the input takes no memory."""
    rng, sigmas = np.random.default_rng(1), worlds.SIGMAS[PLANE]
    for start in range(0, len(earlier), EVERY):
        new = np.arange(max(start, 1), min(start + EVERY, len(earlier)))
        pairs = np.unique([earlier[new].ravel(), new.repeat(PER_POSE)], axis=1)
        i, j = np.hstack([[new - 1, new], pairs[:, pairs[0] < pairs[1] - 10]])
        noise = poses.from_planar(sigmas * rng.normal(size=(len(i), 3)))
        motion = poses.compose(poses.between(truth.poses[i], truth.poses[j]), noise)
        information = np.tile(np.diag(sigmas**-2), (len(i), 1, 1))
        yield int(new[-1]), make_edges(i, j, motion, information, np.arange(len(i)) >= len(new))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--poses", type=int, default=200_000)
    parser.add_argument("--budget", type=int, default=1000)
    args = parser.parse_args()
    truth, earlier = drive(args.poses)
    before = resident_bytes(reset_peak=True)
    run = ours(cycles(truth, earlier), budget=args.budget)
    memory = resident_bytes(peak=True) - before
    first, second = (part.sum() for part in np.array_split(run.seconds, 2))
    tenths = [part.mean() for part in np.array_split(run.seconds, 10)]
    print(
        f"{args.poses:,} poses, {run.status.loop_closures_seen:,} closures, budget {args.budget:,}"
    )
    rows = [
        ("CPU of the second half over the first", second / first),
        ("… with the final trajectory in the second", (second + run.finishing) / first),
        ("peak memory added (bytes a pose)", memory / args.poses),
        ("error against the truth (m)", trajectory_errors(run.trajectory, truth).ate_rmse),
        ("error of the newest pose, second half (m)", run.late_error(truth)),
        ("closures rejected (%)", 100 * run.status.rejected / run.status.loop_closures_seen),
        ("CPU of a cycle in each tenth (ms)", " ".join(f"{1e3 * each:.0f}" for each in tenths)),
    ]
    print_table(rows)


if __name__ == "__main__":
    main()
