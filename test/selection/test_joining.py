import numpy as np
import pytest
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import minimum_spanning_tree

from mac_ros import select_edges


def test_pieces_are_joined_where_the_greedy_cover_costs_too_much():
    hub, leaves = np.zeros(6, int), np.arange(1, 7)
    groups = [[0, 1, 3, 4], [0, 1, 2], [3, 4, 5]]
    selection = select_edges(([], [], []), (hub, leaves, np.ones(6)), 2, groups=groups)
    assert selection.groups.tolist() == [1, 2]
    assert selection.lambda2 == pytest.approx(1)


def test_the_cheapest_spanning_tree_is_found_when_nothing_more_fits():
    rng = np.random.default_rng(0)
    i, j = np.triu_indices(40, 1)
    costs = rng.uniform(1, 2, len(i))
    least = minimum_spanning_tree(coo_matrix((costs, (i, j)), shape=(40, 40))).sum()
    graph = ([], [], []), (i, j, rng.uniform(1, 10, len(i)))
    assert select_edges(*graph, least + 1e-9, costs=costs).lambda2 > 0
    assert select_edges(*graph, 38.9, costs=costs).upper_bound == 0
