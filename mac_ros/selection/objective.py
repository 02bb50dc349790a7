"""The smooth objective that mac climbs, and its slope along each edge.

objective = (1 − μ) log softmin(λ₂, λ₃, …) − μ log tr(L⁺), with μ = Search.accuracy.
"""

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.selection.problem import Links
from mac_ros.selection.search import Search
from mac_ros.spectral.eigen import random_vectors, rayleigh_ritz
from mac_ros.spectral.laplacian import ROUGH, Laplacian, differences

MODES = 4  # CHOLMOD solves four right-hand sides for little more than one
_OBJECTIVE_SHARPNESS = 24.0  # four equal modes then count 6% less than one alone: nearly λ₂ itself


class Probe:
    """One block solve with a factored Laplacian.

    It takes the tracked low modes one inverse iteration further. Random vectors solved beside
    them catch new low modes, and estimate the rest of the trace (Hutchinson 1990).
    """

    def __init__(
        self,
        laplacian: Laplacian,
        vectors: FloatArray,
        search: Search,
        noise: FloatArray | None = None,
    ) -> None:
        self._accuracy = search.accuracy
        # Two objectives compare far better when they share their noise.
        self.noise = (
            random_vectors(laplacian, search.trace_samples, search.rng) if noise is None else noise
        )
        currents = np.concatenate([vectors, self.noise])
        potentials = laplacian.solve(currents, ROUGH)
        self.modes = rayleigh_ritz(laplacian, currents, potentials, MODES)
        self.vectors = self.modes.vectors
        rest, weigh = potentials[len(vectors) :], laplacian.components.weigh
        rest -= rest @ weigh(self.vectors).T @ self.vectors
        self._rows = np.concatenate([self.vectors, rest])
        remainder = max(np.vdot(rest, weigh(self.noise)) / max(len(rest), 1), 0.0)
        self.trace = float((1 / self.modes.values).sum() + remainder)

    @property
    def objective(self) -> float:
        connectivity = np.log(self.modes.soft_minimum(_OBJECTIVE_SHARPNESS))
        return float((1 - self._accuracy) * connectivity - self._accuracy * np.log(self.trace))

    def slope(self, links: Links, sharpness: float) -> FloatArray:
        """d objective / d x for edges of weight x·w: λ moves by w (aᵀv)², tr(L⁺) by −w |L⁺a|²."""
        return links.energy(self._rows, self._shares(sharpness))

    def flows(self, links: Links, sharpness: float) -> FloatArray:
        """Rows of signed values on the edges, whose squares add up to the slope."""
        across = differences(self._rows, links.i, links.j)
        return across * np.sqrt(self._shares(sharpness)[:, None] * links.weight)

    def _shares(self, sharpness: float) -> FloatArray:
        values, per_trace = self.modes.values, self._accuracy / self.trace
        low = (1 - self._accuracy) * self.modes.shares(sharpness) / values + per_trace / values**2
        rest = np.full(len(self.noise), per_trace / max(len(self.noise), 1))
        return np.concatenate([low, rest])


def settled_probe(
    laplacian: Laplacian,
    vectors: FloatArray | None,
    search: Search,
    noise: FloatArray | None = None,
    to_beat: float = -np.inf,
) -> Probe:
    """A probe of a graph that `vectors` fit only roughly, or not at all.

    A first solve flatters the objective, so one below `to_beat` is not worth a second.
    """
    if vectors is None:
        vectors = laplacian.solve(random_vectors(laplacian, MODES, search.rng), ROUGH)
    probe = Probe(laplacian, vectors, search, noise)
    return (
        probe if probe.objective < to_beat else Probe(laplacian, probe.vectors, search, probe.noise)
    )
