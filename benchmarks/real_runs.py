"""Real runs, cut, thinned and reversed, against plain GTSAM.

python -m benchmarks.real_runs --graphs FOLDER [--paces 5 50] [WORD ...]

It reads every planar NAME.g2o below FOLDER that has a NAME_truth.txt, of lines "key x y".
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import gtsam
import numpy as np

from benchmarks.cases import geometric_mean
from mac_ros import Sparsifier
from mac_ros.backend import gtsam_objects
from mac_ros.backend.estimator import Estimator
from mac_ros.cli.output import print_table
from mac_ros.estimation.guess import aligned
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.least_squares import LeastSquares
from mac_ros.formats.reading import read_recording
from mac_ros.geometry.groups import SE2
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.edges import Edges, concatenated, fingerprint

Run = tuple[Edges, np.ndarray]  # over the keys 0, 1, 2 …; and rows of key, x and y


def later_keys(edges: Edges) -> np.ndarray:
    sources = np.where(is_absolute(edges), 0, edges["source"])
    return np.maximum(sources, edges["target"]).astype(int)


def renumbered(run: Run, number: Callable[[np.ndarray], np.ndarray]) -> Run:
    """Poses whose new number is negative are left out."""
    edges, truth = run[0].copy(), run[1].copy()
    relative = ~is_absolute(edges)
    sources = number(np.where(relative, edges["source"], edges["target"]).astype(int))
    targets = number(edges["target"].astype(int))
    edges["source"][relative], edges["target"] = sources[relative], targets
    edges["id"] = fingerprint(edges)
    truth[:, 0] = number(truth[:, 0])
    return edges[np.minimum(sources, targets) >= 0], truth[truth[:, 0] >= 0]


def variants(run: Run) -> Iterator[tuple[str, Run]]:
    edges, truth = run
    last = later_keys(edges).max()
    yield "whole", run
    yield "first 70%", renumbered(run, lambda keys: np.where(keys < 0.7 * last, keys, -1))
    yield "last 70%", renumbered(run, lambda keys: keys - int(0.3 * last))
    kept = ~edges["closure"] | (np.random.default_rng(0).random(len(edges)) < 1 / 3)
    yield "a third", (edges[kept], truth)
    yield "reversed", renumbered(run, lambda keys: last - keys)


def ours(edges: Edges, pace: int) -> np.ndarray:
    sparsifier, estimator, cycles = Sparsifier(), Estimator(), later_keys(edges) // pace
    order = cycles.argsort(kind="stable")
    for batch in np.split(edges[order], 1 + np.flatnonzero(np.diff(cycles[order]))):
        sparsifier.add(batch)
        estimator.follow(sparsifier.cycle())
    estimator.follow(sparsifier.cycle(full=True))
    return estimator.trajectory().poses[:, :2]


def plain_gtsam(edges: Edges) -> np.ndarray:
    """The stated noise and a Cauchy kernel. It solves 30 times while the graph grows."""
    odometry, later = edges[~edges["closure"]], later_keys(edges)
    odometry = odometry[later_keys(odometry).argsort()]
    steps, backward = SE2.from_rows(odometry["pose"]), odometry["source"] > odometry["target"]
    steps[backward] = SE2.inverse(steps[backward])
    nodes, graph, located = SE2.identity[None], gtsam.NonlinearFactorGraph(), False
    if not is_absolute(edges).any():
        graph.add(gtsam_objects.anchor_factors([0], planar=True)[0])
    for part in np.array_split(np.arange(len(steps)), 30):
        new = edges[(later > part[0]) & (later <= part[-1] + 1)]
        nodes = np.concatenate([nodes, SE2.accumulated(nodes[-1], steps[part])])
        for factor in gtsam_objects.edge_factors(new[~is_absolute(new)], True, Kernel()):
            graph.add(factor)
        for fix in new[is_absolute(new)]:
            noise = gtsam.noiseModel.Gaussian.Information(fix["information"][:2, :2])
            noise = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Cauchy(3), noise)
            where = gtsam.Pose2(*fix["pose"][:2], 0)
            graph.add(gtsam.PoseTranslationPrior2D(int(fix["target"]), where, noise))
        if is_absolute(new).any() and not located:
            problem, located = LeastSquares.of(edges[later < len(nodes)]), True
            nodes = aligned(SE2, nodes, problem.gauge.labels, problem.factors)
        values = gtsam_objects.to_values(np.arange(len(nodes)), nodes)
        values = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
        nodes = gtsam_objects.from_values(values, planar=True)
    return nodes[:, :2, 2]


def error(positions: np.ndarray, run: Run) -> float:
    """In the frame of the fixes, or without any, after the best rigid fit."""
    edges, truth = run
    truth = truth[truth[:, 0] < len(positions)]
    mapped, true = positions[truth[:, 0].astype(int)] @ [1, 1j], truth[:, 1:3] @ [1, 1j]
    if not is_absolute(edges).any():
        mapped, true = mapped - mapped.mean(), true - true.mean()
        mapped *= np.exp(1j * np.angle(np.vdot(mapped, true)))
    return float(np.sqrt(np.mean(np.abs(mapped - true) ** 2)))


def real_runs(folder: Path) -> Iterator[tuple[str, Run]]:
    for truth in sorted(folder.rglob("*_truth.txt")):
        name = truth.name.removesuffix("_truth.txt")
        for graph in truth.parent.glob(f"{name}*.g2o"):
            recording = read_recording(graph)
            yield (
                graph.stem,
                (concatenated([recording.edges, recording.absolute]), np.loadtxt(truth)),
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="only the runs that hold one")
    parser.add_argument("--graphs", type=Path, required=True)
    parser.add_argument("--paces", type=int, nargs="+", default=[5, 50], help="poses a cycle")
    args, table, every = parser.parse_args(), [], []
    for name, run in real_runs(args.graphs):
        if any(word in name for word in args.words):
            ratios = {}
            for variant, changed in variants(run):
                errors = np.array([error(ours(changed[0], pace), changed) for pace in args.paces])
                ratios[variant] = errors / error(plain_gtsam(changed[0]), changed)
            worst = max(ratios, key=lambda variant: ratios[variant].max())
            rows = np.array(list(ratios.values()))
            flip = (rows.max(axis=1) / rows.min(axis=1)).max()
            table.append([name, geometric_mean(rows.ravel()), rows.max(), worst, flip])
            every += rows.ravel().tolist()
    table.append(["all", geometric_mean(every), max(every), "", max(row[4] for row in table)])
    print_table(table, ["", "error over GTSAM's", "worst", "in", "most between paces"])


if __name__ == "__main__":
    main()
