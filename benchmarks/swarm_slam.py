"""Swarm-SLAM's selection over successive rounds: its own MAC, against examples/swarm_slam.py.

Needs a checkout of lajoiepy/cslam on PYTHONPATH, and its networkx and numba. Each graph is cut
into robots. The closures between them are the matches, with random scores, and every match that is
chosen passes verification. λ₂ is of Swarm-SLAM's own graph, in which those then weigh 1.
"""

import io
import time
from contextlib import redirect_stdout

import numpy as np
from cslam.algebraic_connectivity_maximization import (
    AlgebraicConnectivityMaximization,
    EdgeInterRobot,
)
from threadpoolctl import threadpool_limits

from benchmarks.cases import geometric_mean, parser_for
from examples.swarm_slam import as_arrays, run_mac_solver
from mac_ros import select_edges
from mac_ros.formats.reading import read_recording
from mac_ros.graph.edges import Edges, index_poses

GRAPHS = "intel", "city10000", "kitti_05", "sphere2500"
ROBOTS, SHOWN, SEEDS = 3, (1, 2, 5, 10, 20), range(3)


class WithOurs(AlgebraicConnectivityMaximization):
    run_mac_solver = run_mac_solver


def matches_of(edges: Edges, seed: int) -> list[EdgeInterRobot]:
    keys, i, j = index_poses(edges)
    length = -(-len(keys) // ROBOTS)
    pairs = np.unique(np.sort([i, j], axis=0)[:, edges["closure"]], axis=1).T.tolist()
    scores = np.random.default_rng(seed).uniform(0.5, 1, len(pairs))
    return [
        EdgeInterRobot(*divmod(a, length), *divmod(b, length), score)
        for (a, b), score in zip(pairs, scores.tolist(), strict=True)
        if a // length != b // length
    ]


def rounds(kind: type, matches: list[EdgeInterRobot], budget: int) -> tuple[list[float], float]:
    """λ₂ after each round, and the CPU seconds of all selections."""
    selector, everyone = kind(0, ROBOTS), dict.fromkeys(range(ROBOTS), True)
    selector.set_graph([], matches)
    # Until every robot has a verified match, Swarm-SLAM does not call MAC.
    meetings = {(match.robot0_id, match.robot1_id): match for match in reversed(matches)}
    selector.candidate_edges_to_fixed(list(meetings.values()))
    values, seconds = [], 0.0
    while len(values) < SHOWN[-1] and len(selector.candidate_edges) > budget:
        started = time.process_time()
        with redirect_stdout(io.StringIO()):
            chosen = selector.select_candidates(budget, everyone)
        seconds += time.process_time() - started
        selector.candidate_edges_to_fixed(chosen)
        graph = selector.rekey_edges(selector.fixed_edges, everyone) + selector.fill_odometry()
        values.append(select_edges(as_arrays(graph), (), 0).lambda2)
    return values, seconds


@threadpool_limits.wrap(1)
def main() -> None:
    folder = parser_for(__doc__).parse_args().graphs
    print("| graph | matches | budget |", *(f"round {k} |" for k in SHOWN), "CPU |")
    for name in GRAPHS:
        edges = read_recording(folder / f"{name}.g2o").edges
        for budget in (5, 20):
            gains, shares = [], []
            for seed in SEEDS:
                matches = matches_of(edges, seed)
                theirs, ours = (
                    rounds(kind, matches, budget)
                    for kind in (AlgebraicConnectivityMaximization, WithOurs)
                )
                gains.append(np.divide(ours[0], theirs[0]))
                shares.append(ours[1] / theirs[1])
            means = [f"{geometric_mean(column):.2f}" for column in np.transpose(gains)]
            cells = [means[k - 1] if k <= len(means) else "-" for k in SHOWN]
            row = name, len(matches), budget, *cells, f"{geometric_mean(shares):.2f}"
            print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
