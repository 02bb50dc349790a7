"""λ₂, its bound and the heading uncertainty of a published graph, worked out when they are read."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.graph.constraints import Constraints
from mac_ros.graph.contraction import MESH, ContractedProblem
from mac_ros.graph.keys import track_of
from mac_ros.graph.odometry import Odometry
from mac_ros.graph.skeleton import Skeleton
from mac_ros.graph.weights import OdometryWeights
from mac_ros.selection.bound import quick_bound
from mac_ros.selection.methods import Outcome, report
from mac_ros.selection.problem import Links
from mac_ros.selection.relaxation import relax
from mac_ros.selection.search import Search
from mac_ros.selection.settings import SelectionSettings
from mac_ros.selection.uncertainty import heading_sigma
from mac_ros.spectral.components import Components
from mac_ros.spectral.threads import one_blas_thread

T = TypeVar("T")

_PHASE = 0.03  # λ R m of a chain: the eigenvalue is then off by under 0.75%
_CHAIN_VARIANCE = 0.1  # R over the poses' mean variance: the sigma is then off by under 1%
_MOST_WIDENING = 0.1  # share by which the bound may be widened for the contraction
_NONE = np.zeros(0, np.intp)


class Spectrum:
    """It is given nothing that will change, so any thread may read it at any time.

    A `tight` bound solves the relaxation, as a batch solve does, which factors the graph of all
    candidates several times. The other needs only the retained graph's factor.
    """

    def __init__(
        self,
        weights: OdometryWeights,
        constraints: Constraints,
        pinned: IndexArray,
        chosen: IndexArray,
        reserve: IndexArray,
        tight: bool,
    ) -> None:
        self._weights, self._odometry, self._constraints = weights, weights.odometry, constraints
        self._pinned, self._chosen, self._reserve, self._tight = pinned, chosen, reserve, tight

    @property
    def components(self) -> int:
        return self._components.count

    @property
    def lambda2(self) -> float:
        return self.component_lambda2[0] if self.components == 1 else 0.0

    @cached_property
    def component_lambda2(self) -> tuple[float, ...]:
        def measure(graph: ContractedProblem) -> tuple[tuple[float, ...], FloatArray]:
            values = report(graph.problem, Outcome(_NONE, 0, 0), _search()).component_lambda2
            return values, _phases(
                graph, np.array(values)[graph.problem.pieces.labels[graph.starts]]
            )

        return _finely(self._retained_problem(), measure) if self.components else ()

    @cached_property
    def upper_bound(self) -> float:
        if self.components != 1 or not (len(self._chosen) and len(self._reserve)):
            # There is no other choice, but contraction lowers λ₂ a little.
            contracted = self._odometry.length > MESH
            return self.lambda2 / (1 - _PHASE / 4) if contracted else self.lambda2

        def measure(graph: ContractedProblem) -> tuple[float, FloatArray]:
            bound = quick_bound(graph.problem, np.arange(len(self._chosen)), _search().rng)
            if self._tight:
                bound = min(bound, relax(graph.problem, len(self._chosen), _search()).bound)
            bound *= graph.problem.scale
            lowered = bound * (graph.resistance * graph.inside).max(initial=0) / 4
            coarseness = np.where(lowered > _MOST_WIDENING, _phases(graph, bound), 0)
            return bound / max(1 - lowered, 1e-9), coarseness

        fixed = self._weights.ties.joined(self._constraints.links(self._pinned))
        candidates = self._constraints.links(np.append(self._chosen, self._reserve))
        problem = ContractedProblem(self._weights, fixed, candidates)
        problem = problem.refined(_phases(problem, self.lambda2)) or problem
        return max(float(_finely(problem, measure)), self.lambda2)

    @cached_property
    def heading_sigma(self) -> float:
        def measure(graph: ContractedProblem) -> tuple[float, FloatArray]:
            sigma = heading_sigma(graph.problem, _NONE)
            return sigma, coarseness_for(graph, sigma)

        return _finely(self._retained_problem(), measure) if self.components else 0.0

    @cached_property
    def odometry_gaps(self) -> int:
        """Pieces of odometry beyond one for each robot or session."""
        skeleton, pieces = pieces_of(self._odometry, self._weights.ties)
        keys = self._odometry.keys[skeleton.rows]
        order = keys.argsort()
        track, first = track_of(keys[order]), np.unique(pieces.labels[order], return_index=True)[1]
        return int(np.count_nonzero((first > 0) & (track[first] == track[first - 1])))

    @cached_property
    def _retained(self) -> Links:
        rows = np.append(self._pinned, self._chosen)
        return self._weights.ties.joined(self._constraints.links(rows))

    @cached_property
    def _components(self) -> Components:
        return pieces_of(self._odometry, self._retained)[1]

    def _retained_problem(self) -> ContractedProblem:
        return ContractedProblem(self._weights, self._retained, self._retained.take(_NONE))


def pieces_of(odometry: Odometry, links: Links) -> tuple[Skeleton, Components]:
    """The components of the odometry's chains together with these links between rows."""
    skeleton = Skeleton(odometry, links.i, links.j)
    chains: IndexArray = np.flatnonzero(skeleton.chained)
    i = np.concatenate([chains, skeleton.node_before(links.i)])
    j = np.concatenate([chains + 1, skeleton.node_before(links.j)])
    return skeleton, Components(len(skeleton), i, j)


def coarseness_for(problem: ContractedProblem, sigma: float) -> FloatArray:
    """The parts that each chain needs, for a heading uncertainty of about `sigma`."""
    return problem.resistance / (_CHAIN_VARIANCE * sigma**2)


def _phases(problem: ContractedProblem, eigenvalue: FloatArray | float) -> FloatArray:
    return np.sqrt(eigenvalue * problem.resistance * problem.inside / _PHASE)


@one_blas_thread()
def _finely(
    problem: ContractedProblem, measure: Callable[[ContractedProblem], tuple[T, FloatArray]]
) -> T:
    """Measure on ever finer skeletons, until no chain is too coarse for the result."""
    while True:
        result, coarseness = measure(problem)
        if not (finer := problem.refined(coarseness)):
            return result
        problem = finer


def _search() -> Search:
    return Search(SelectionSettings())
