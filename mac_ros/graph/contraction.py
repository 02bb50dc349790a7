"""The Laplacian of a skeleton: resistances add along a chain, and its ends carry its poses.

A pose inside a chain is shared between the ends by its resistance to each. For a chain of
resistance R with m poses inside, that lowers an eigenvalue λ by at most the share λ R m / 4, and
the variance of each of those poses by at most R / 4.
"""

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.graph.skeleton import Skeleton, mesh
from mac_ros.graph.weights import OdometryWeights
from mac_ros.selection.problem import Links, Problem, normalised

MESH = 600  # nodes spread along the odometry; a graph of no more poses is not contracted
JOIN_DEPTH = 2  # so that one false closure cannot place a whole session unchallenged


class ContractedProblem:
    """A selection problem over all poses, posed on a few. The links given are between rows."""

    def __init__(
        self, weights: OdometryWeights, fixed: Links, candidates: Links, *knots: IndexArray
    ) -> None:
        self._weights, self._fixed, self._candidates = weights, fixed, candidates
        odometry = weights.odometry
        stops = np.fromiter(odometry.stops, np.intp, len(odometry.stops))
        self.skeleton = skeleton = Skeleton(
            odometry, *fixed[:2], *candidates[:2], mesh(odometry, MESH), stops, *knots
        )
        self.chains = chains = np.flatnonzero(skeleton.chained)
        resistance, moment = weights.resistance(skeleton.rows), weights.moment(skeleton.rows)
        self.resistance = resistance[chains + 1] - resistance[chains]
        self.inside = skeleton.places[chains + 1] - skeleton.places[chains] - 1
        reach = moment[chains + 1] - moment[chains] - (self.inside + 1) * resistance[chains]
        to_b = (reach / self.resistance - 1).clip(0, self.inside)
        # Nodes are numbered by key, so that the order in which tracks arrived does not matter.
        number = np.empty(len(skeleton), np.intp)
        number[odometry.keys[skeleton.rows].argsort()] = np.arange(len(skeleton))
        mass, first, second = np.ones(len(skeleton)), number[chains], number[chains + 1]
        mass[first] += self.inside - to_b
        mass[second] += to_b

        fixed, candidates = (
            Links._make([*np.sort(number[skeleton.node_before(np.array([i, j]))], axis=0), weight])
            for i, j, weight in (fixed, candidates)
        )
        order = first.argsort()
        fixed = Links(first, second, 1 / self.resistance).take(order).joined(fixed)
        self.starts = first  # the problem's node at which each chain starts
        scale = float(max(fixed.weight.max(initial=1e-300), candidates.weight.max(initial=0)))
        fixed, candidates = (
            links._replace(weight=normalised(links.weight, scale)) for links in (fixed, candidates)
        )
        self.problem = Problem(len(skeleton), fixed, candidates, scale, JOIN_DEPTH, mass=mass)

    def refined(self, coarseness: FloatArray) -> "ContractedProblem | None":
        """With each chain cut into as many parts as its `coarseness`; None if none needs that."""
        parts = np.minimum(np.ceil(coarseness), self.inside + 1).astype(np.intp)
        cut: BoolArray = parts > 1
        if not cut.any():
            return None
        chain = np.repeat(np.flatnonzero(cut), parts[cut])
        part = np.arange(len(chain)) - chain.searchsorted(chain)
        places = (
            self.skeleton.places[self.chains[chain]]
            + (self.inside[chain] + 1) * part // parts[chain]
        )
        knots = self.skeleton.rows, self._weights.odometry.rows_at(places)
        return ContractedProblem(self._weights, self._fixed, self._candidates, *knots)
