"""select_edges where every street is driven 135 times: python -m benchmarks.revisits."""

import numpy as np

from benchmarks.cases import timed
from mac_ros import select_edges
from mac_ros.cli.output import print_table
from mac_ros.evaluation import worlds
from mac_ros.graph.edges import selection_input

POSES, VISITS, BUDGET = 200_000, 135, 1000  # a town of 12 × 12 blocks
FEW, MANY = 2500, 20_000


def measure(closures: int) -> dict[str, float]:
    """Medians over three seeds for mac; one run for each baseline."""
    graph = selection_input(worlds.manhattan(POSES, closures, visits=VISITS).edges)
    runs = [timed(select_edges, *graph, BUDGET, seed=seed) for seed in range(3)]
    return {
        "lambda2": np.median([selection.lambda2 for selection, _ in runs]),
        "mac": np.median([seconds for _, seconds in runs]),
        **{method: timed(select_edges, *graph, BUDGET, method)[1] for method in ("madow", "even")},
    }


def main() -> None:
    few, many = measure(FEW), measure(MANY)
    rows = [
        ("time", many["mac"] / few["mac"], "≤ 8"),
        ("λ₂", many["lambda2"] / few["lambda2"], "≥ 1"),
        ("time of madow", many["madow"] / few["madow"], ""),
        ("time of even, with its bound", many["even"] / few["even"], ""),
    ]
    print_table(rows, (f"{MANY:,} candidates over {FEW:,}", "measured", "target"))


if __name__ == "__main__":
    main()
