"""Drive a Sparsifier with a table of edges."""

import numpy as np

from mac_ros.graph.edges import index_poses


def batches(edges, count):
    """Edges in order of arrival, split where as many poses have come."""
    keys, i, j = index_poses(edges)
    ends = len(keys) * np.arange(1, count) // count
    return np.split(edges, np.searchsorted(np.maximum(i, j), ends))


def play(sparsifier, edges, cycles=10):
    results = []
    for batch in batches(edges, cycles):
        sparsifier.add(batch)
        results.append(sparsifier.cycle())
    return results


def ids(edges):
    return set(edges["id"].tolist())
