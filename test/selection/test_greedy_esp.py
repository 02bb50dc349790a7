import numpy as np
import pytest
from support.spectra import (
    dense_laplacian,
    random_graph,
)

from mac_ros import select_edges


@pytest.mark.parametrize("seed", range(3))
def test_greedy_esp_matches_a_dense_greedy_on_the_log_determinant(seed):
    graph, chosen = random_graph(np.random.default_rng(seed), 40, 50, 3), []
    for _ in range(20):
        others = sorted(set(range(50)) - set(chosen))
        trees = [
            np.linalg.slogdet(dense_laplacian(*graph, [*chosen, k])[1:, 1:])[1] for k in others
        ]
        chosen.append(others[np.argmax(trees)])
    assert select_edges(*graph, 20, "greedy_esp").indices.tolist() == sorted(chosen)
