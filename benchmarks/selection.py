"""The selector against the paper's: python -m benchmarks.selection --graphs FOLDER [--plot PNG]."""

import resource
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations
from multiprocessing import get_context

import numpy as np

from benchmarks import peer
from benchmarks.cases import Case, geometric_mean, parser_for, read_cases, timed
from benchmarks.frontier import draw_frontier
from mac_ros import select_edges
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.solver import solve
from mac_ros.cli.output import print_table
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.graph.edges import selection_input

SEEDS = range(5)
Row = tuple[str, float, str]


def quality(cases: list[Case]) -> list[Row]:
    twelve, lowest, over_reference, over_even, bounds = [], [], [], [], []
    for case in cases:
        graph = selection_input(case.edges)
        runs = [select_edges(*graph, case.budget, seed=seed) for seed in SEEDS]
        values = np.array([run.lambda2 for run in runs])
        over_reference.append(values.min() / case.reference)
        over_even.append(values.min() / case.row["even"])
        bounds.append(max(run.upper_bound for run in runs) / case.row["upper_bound"])
        if case.among_twelve:
            twelve.append(np.median(values) / case.reference)
            lowest.append(select_edges(*graph, case.budget, effort=0).lambda2 / case.reference)
    return [
        ("λ₂ over the reference value, twelve cases", geometric_mean(twelve), "≥ 1.25"),
        ("  at effort 0", geometric_mean(lowest), "≥ 1"),
        ("λ₂ over the reference value, worst row and seed", min(over_reference), "≥ 0.995"),
        ("λ₂ over even, worst row and seed", min(over_even), "≥ 0.995"),
        ("bound over the reference's, worst row and seed", max(bounds), "≤ 1.01"),
    ]


def speed(twelve: list[Case]) -> list[Row]:
    """The quickest of three runs each, taken in turn."""
    seconds = np.full((len(twelve), 5), np.inf)
    for row, case in zip(seconds, twelve, strict=True):
        problem = (*selection_input(case.edges), case.budget)
        for _ in range(3):
            rivals = [peer.reference_seconds(*problem, strict) for strict in (False, True)]
            options = {}, {"effort": 0}, {"method": "madow"}
            row[:] = np.minimum(
                row, rivals + [timed(select_edges, *problem, **o)[1] for o in options]
            )
    reference, stricter, mac, quickest, madow = seconds.T
    return [
        ("speed over the reference", geometric_mean(reference / mac), "≥ 4"),
        ("  at effort 0", geometric_mean(reference / quickest), "≥ 10"),
        ("  of our madow, worst case", min(reference / madow), "≥ 1"),
        (
            "speed over the reference with its Laplacian vectorised too",
            geometric_mean(stricter / mac),
            "",
        ),
        ("  at effort 0", geometric_mean(stricter / quickest), ""),
    ]


def accuracy(twelve: list[Case]) -> list[Row]:
    plain = BackendSettings(kernel="none")
    truth = {case.graph: case.edges for case in twelve}
    truth = {name: solve(edges, plain).trajectory for name, edges in truth.items()}

    def error(case: Case, **options: str) -> float:
        odometry, closures = (case.edges[case.edges["closure"] == kind] for kind in (False, True))
        errors = []
        for seed in SEEDS:
            kept = select_edges(
                *selection_input(case.edges), case.budget, seed=seed, **options
            ).indices
            estimate = solve(np.concatenate([odometry, closures[kept]]), plain).trajectory
            errors.append(trajectory_errors(estimate, truth[case.graph]).ate_rmse)
        return float(np.median(errors))

    madow, mac, trace = np.array(
        [(error(c, method="madow"), error(c), error(c, objective="trace")) for c in twelve]
    ).T
    return [
        ("trajectory error over madow's", geometric_mean(mac / madow), "≤ 0.9"),
        ("  with the trace objective", geometric_mean(trace / madow), ""),
    ]


def share_of_optimum(nodes: int, size: int, budget: int, graphs: int) -> float:
    """Paths with random candidates, all weights log-uniform over six orders of magnitude."""
    rng, shares = np.random.default_rng(0), []
    subsets = np.array(list(combinations(range(size), budget)))
    for _ in range(graphs):
        start = rng.integers(nodes, size=size)
        i = np.r_[np.arange(nodes - 1), start]
        j = np.r_[np.arange(1, nodes), (start + rng.integers(1, nodes, size=size)) % nodes]
        weight, incidence = 10 ** rng.uniform(-3, 3, len(i)), np.eye(nodes)[i] - np.eye(nodes)[j]
        each = np.einsum("k,ka,kb->kab", weight, incidence, incidence)
        laplacians = each[: nodes - 1].sum(axis=0) + sum(each[nodes - 1 + k] for k in subsets.T)
        graph = (
            (i[part], j[part], weight[part]) for part in (slice(nodes - 1), slice(nodes - 1, None))
        )
        best = np.linalg.eigvalsh(laplacians)[:, 1].max()
        shares.append(select_edges(*graph, budget).lambda2 / best)
    return float(np.mean(shares))


def scaling(visits: float) -> list[Row]:
    """To be run in a process of its own, for its peak memory."""
    graphs = {
        n: selection_input(worlds.manhattan(n, visits=visits).edges) for n in (10_000, 100_000)
    }
    seconds = np.min(
        [[timed(select_edges, *graph, n // 5)[1] for n, graph in graphs.items()] for _ in range(3)],
        axis=0,
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [
        (
            f"time for 100,000 poses over 10,000, {visits} visits a street",
            seconds[1] / seconds[0],
            "≤ 15",
        ),
        ("  peak memory of the process (GB)", peak, "≤ 1.5"),
    ]


def simulated() -> list[Row]:
    rows = []
    for name, world in {
        "Manhattan": worlds.manhattan(5000),
        "Grid": worlds.grid3d(),
        "laps": worlds.laps(),
        "sessions": worlds.sessions(),
    }.items():
        graph, ratios = selection_input(world.edges), []
        for percent in (10, 20, 50):
            budget = len(graph[1][0]) * percent // 100
            ours, *papers = (select_edges(*graph, budget, m) for m in ("mac", "madow", "nearest"))
            ratios.append(ours.lambda2 / max(theirs.lambda2 for theirs in papers))
        rows.append(
            (f"λ₂ over our madow and nearest, simulated {name}", geometric_mean(ratios), "")
        )
    return rows


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--plot", help="Also draw λ₂ against time for every method, to this PNG.")
    args = parser.parse_args()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        large = [row for rows in pool.map(scaling, (2.5, 14)) for row in rows]
    cases = read_cases(args.graphs)
    twelve = [case for case in cases if case.among_twelve]
    rows = [*quality(cases), *speed(twelve), *accuracy(twelve)]
    rows.append(
        ("share of the optimum, 4 of 12 candidates", share_of_optimum(12, 12, 4, 200), "≥ 0.97")
    )
    rows.append(("  6 of 22, too many to try all", share_of_optimum(14, 22, 6, 40), "≥ 0.97"))
    print_table([*rows, *large, *simulated()], (f"against {peer.REFERENCE}", "measured", "target"))
    if args.plot:
        draw_frontier(args.plot)


if __name__ == "__main__":
    main()
