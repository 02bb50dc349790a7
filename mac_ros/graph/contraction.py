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
        self._weights = weights
        self._fixed, self._candidates = fixed, candidates
        odometry = weights.odometry
        stops = np.fromiter(odometry.stops, np.intp, len(odometry.stops))
        self.skeleton = skeleton = Skeleton(
            odometry, *fixed[:2], *candidates[:2], mesh(odometry, MESH), stops, *knots
        )
        self.chains = chains = np.flatnonzero(skeleton.chained)
        resistance, moment = weights.resistance(skeleton.rows), weights.moment(skeleton.rows)
        self.resistance = resistance[chains + 1] - resistance[chains]
        self.inside = skeleton.places[chains + 1] - skeleton.places[chains] - 1
        # The resistances from a chain's start to each of its later poses, summed.
        reach = moment[chains + 1] - moment[chains] - (self.inside + 1) * resistance[chains]
        carried_by_end = (reach / self.resistance - 1).clip(0, self.inside)

        # Nodes are numbered by key, so that the order in which tracks arrived does not matter.
        number = np.empty(len(skeleton), np.intp)
        number[odometry.keys[skeleton.rows].argsort()] = np.arange(len(skeleton))
        self.starts = number[chains]  # the problem's node at which each chain starts
        ends = number[chains + 1]
        mass = np.ones(len(skeleton))
        mass[self.starts] += self.inside - carried_by_end
        mass[ends] += carried_by_end

        def between_nodes(links: Links) -> Links:
            i, j = number[skeleton.node_before(np.array(links[:2]))]
            return Links(np.minimum(i, j), np.maximum(i, j), links.weight)

        of_chains = Links(self.starts, ends, 1 / self.resistance).take(self.starts.argsort())
        fixed = of_chains.joined(between_nodes(fixed))
        candidates = between_nodes(candidates)
        scale = float(max(fixed.weight.max(initial=1e-300), candidates.weight.max(initial=0)))
        fixed = fixed._replace(weight=normalised(fixed.weight, scale))
        candidates = candidates._replace(weight=normalised(candidates.weight, scale))
        self.problem = Problem(len(skeleton), fixed, candidates, scale, JOIN_DEPTH, mass=mass)

    def refined(self, coarseness: FloatArray) -> "ContractedProblem | None":
        """With each chain cut into as many parts as its `coarseness`; None if none needs that."""
        parts = np.minimum(np.ceil(coarseness), self.inside + 1).astype(np.intp)
        cut: BoolArray = parts > 1
        if not cut.any():
            return None
        chain = np.repeat(np.flatnonzero(cut), parts[cut])
        part = np.arange(len(chain)) - chain.searchsorted(chain)
        into_chain = (self.inside[chain] + 1) * part // parts[chain]
        places = self.skeleton.places[self.chains[chain]] + into_chain
        knots = self.skeleton.rows, self._weights.odometry.rows_at(places)
        return ContractedProblem(self._weights, self._fixed, self._candidates, *knots)
