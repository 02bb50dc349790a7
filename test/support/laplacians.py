"""Factored Laplacians of small graphs."""

import numpy as np
from support.spectra import dense_laplacian, random_graph

from mac_ros.spectral.components import Components
from mac_ros.spectral.laplacian import Laplacian


def factored(i, j, weight):
    components = Components(int(max(i.max(), j.max())) + 1, i, j)
    return Laplacian(components, i, j).factor(np.array(weight, float))


def random_laplacian(decades=2, breaks=0.0):
    fixed, candidates = random_graph(np.random.default_rng(1), 40, 15, decades, breaks)
    columns = [np.concatenate(pair) for pair in zip(fixed, candidates, strict=True)]
    return factored(*columns), dense_laplacian(fixed, candidates, range(15))
