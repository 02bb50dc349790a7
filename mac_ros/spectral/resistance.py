"""Effective resistances R = aᵀ L⁺ a: sketched for many edges, exact for a few."""

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.spectral.eigen import random_signs
from mac_ros.spectral.laplacian import ROUGH, Laplacian, differences


class ResistanceSketch:
    """The response of the graph to random noise on its edges (Spielman and Srivastava 2011)."""

    def __init__(self, laplacian: Laplacian, samples: int, rng: np.random.Generator) -> None:
        self._laplacian = laplacian
        self._noise = random_signs(rng, samples, len(laplacian.i))
        currents = laplacian.inject(self._noise * np.sqrt(laplacian.weights))
        self.potentials = laplacian.potentials(currents, ROUGH)

    def resistance(self, i: IndexArray, j: IndexArray) -> FloatArray:
        return mean_square(differences(self.potentials, i, j))

    def redundancy(self, edges: slice) -> FloatArray:
        """1 − w R for the Laplacian's own edges: 0 for a bridge, near 1 for a spare one.

        Taken from the residual, since subtracting a sketched w R would drown it in noise.
        """
        return mean_square(self.residuals(edges))

    def residuals(self, edges: slice) -> FloatArray:
        """The noise on each edge that the potentials leave unexplained, (samples, edges)."""
        graph = self._laplacian
        fitted = differences(self.potentials, graph.i[edges], graph.j[edges])
        return self._noise[:, edges] - fitted * np.sqrt(graph.weights[edges])


def unit_responses(laplacian: Laplacian, i: IndexArray, j: IndexArray) -> FloatArray:
    """Potentials for a unit current through each edge's ends: rows L⁺ a, up to constants."""
    currents, rows = np.zeros((len(i), laplacian.nodes)), np.arange(len(i))
    currents[rows, i], currents[rows, j] = 1.0, -1.0
    return laplacian.potentials(currents)


def mean_square(rows: FloatArray) -> FloatArray:
    return np.einsum("kn,kn->n", rows, rows) / len(rows)
