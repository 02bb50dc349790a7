"""What GTSAM is given of a graph: the factors of its skeleton."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.backend.gtsam_objects import between_factors
from mac_ros.backend.settings import BackendSettings
from mac_ros.graph.edges import Edges, editions, make_edges
from mac_ros.skeleton.groups import apply, diagonals, transposed
from mac_ros.skeleton.pose_graph import PoseGraph
from mac_ros.skeleton.skeleton import Estimate
from mac_ros.spectral.components import Components

# A chain whose heading is corrected by θ misplaces its poses by about θ² / 10 times its length.
_SECOND_ORDER = 0.005  # metres of θ² times the length from which it gets a node in between
_CHEAP_KNOTS = 80  # beyond so many of those the tolerance widens, which bounds their number


class Terms(NamedTuple):
    """What stays the same for as long as a factor does."""

    b_T_a: FloatArray
    information: FloatArray  # in frame b
    slack: FloatArray  # variance of the heading times the length; 0 for all but chains
    factor: np.ndarray  # GTSAM's
    chi2: FloatArray  # at the estimate that the factor was last solved with


class Contraction:
    """Factors are the chains, then the ties, then the closures, between the nodes `i` and `j`.

    A factor keeps its name, and its terms are taken over from the `earlier` contraction.
    """

    def __init__(
        self,
        graph: PoseGraph,
        slots: IndexArray,
        knots: IndexArray,
        earlier: "Contraction | None",
        settings: BackendSettings,
    ) -> None:
        self.graph, self.slots, self.knots = graph, slots, knots
        self.skeleton = skeleton = graph.skeleton(slots, knots)
        ties = graph.odometry.ties
        closures = graph.closures
        chains = np.flatnonzero(skeleton.chained)
        tied, self.keys = ties.slots(), graph.odometry.keys[skeleton.rows]
        self.i = np.concatenate(
            [chains, *map(skeleton.node_before, (ties.a[tied], closures.a[slots]))]
        )
        self.j = np.concatenate(
            [chains + 1, *map(skeleton.node_before, (ties.b[tied], closures.b[slots]))]
        )
        self.closure: BoolArray = np.arange(len(self.i)) >= len(self.i) - len(slots)
        spans = (skeleton.rows[chains] << 32 | skeleton.rows[chains + 1]).astype(np.uint64)
        self.names: KeyArray = np.concatenate(
            [spans, editions(ties.edges)[tied], editions(closures.edges)[slots]]
        )
        self._order = self.names.argsort()
        self.components = Components(len(skeleton), self.i, self.j)

        was = earlier.find(self.names) if earlier else np.full(len(self.names), -1)
        self.new: BoolArray = was < 0
        new_chains, new_ties, new_closures = np.split(
            self.new, [len(chains), len(chains) + len(tied)]
        )
        motions = skeleton.chains(chains[new_chains]).joined(
            ties.motions(tied[new_ties]), closures.motions(slots[new_closures])
        )
        self._chains, count, space = chains, int(new_chains.sum()), graph.group.space
        b_T_a = graph.group.inverse(motions.a_T_b)
        covariance = graph.group.carry(b_T_a, motions.covariance)
        information, variances = np.linalg.inv(covariance), diagonals(covariance)
        turning, slack = variances[:, space:].sum(axis=1), np.zeros(len(b_T_a))
        # Heading noise times the squared distance from the end is all but the position's variance.
        slack[:count] = np.sqrt(3 * turning * variances[:, :space].sum(axis=1))[:count]
        information = (information + transposed(information)) / 2
        factors = np.empty(len(slack), object)
        ends = self.keys[self.i[self.new]], self.keys[self.j[self.new]]
        factors[:] = between_factors(
            *ends, motions.a_T_b, information, self.closure[self.new], settings
        )
        self.terms = Terms(b_T_a, information, slack, factors, 0 * slack)
        if earlier:
            was[self.new] = len(earlier.names) + np.arange(len(slack))
            pairs = zip(earlier.terms, self.terms, strict=True)
            self.terms = Terms._make(np.concatenate(pair)[was] for pair in pairs)

    def find(self, names: KeyArray) -> IndexArray:
        """The factor of each name, or −1."""
        if not len(self.names):
            return np.full(len(names), -1)
        found = self._order.take(self.names.searchsorted(names, sorter=self._order), mode="clip")
        return np.where(self.names[found] == names, found, -1)

    def anchors(self) -> IndexArray:
        """For each component, the node with the lowest key."""
        keys = self.keys
        if self.components.count == 1:
            return np.array([keys.argmin()] if len(keys) else [], np.intp)
        order = keys.argsort()
        return order[np.unique(self.components.labels[order], return_index=True)[1]]

    def errors(self, nodes: FloatArray, which: IndexArray | slice = slice(None)) -> FloatArray:
        group = self.graph.group
        return group.log(
            self.terms.b_T_a[which] @ group.inverse(nodes[self.i[which]]) @ nodes[self.j[which]]
        )

    def chi2(self, errors: FloatArray, which: IndexArray | slice = slice(None)) -> FloatArray:
        return np.einsum("ni,ni->n", errors, apply(self.terms.information[which], errors))

    def bent(self, nodes: FloatArray) -> tuple[IndexArray, float]:
        """Rows that halve the chains which bend too much, worst first; and its excess."""
        skeleton, group, terms = self.skeleton, self.graph.group, self.terms
        tolerance = _SECOND_ORDER * (1 + (len(self.knots) / _CHEAP_KNOTS) ** 3)
        # No heading in a chain is corrected by more than its χ² allows.
        suspects = np.flatnonzero(terms.slack * terms.chi2 > tolerance)
        chains = self._chains[suspects]
        long = skeleton.places[chains + 1] - skeleton.places[chains] > 1
        if not len(chains := chains[long]):
            return chains, 0.0
        rows, force = skeleton.midpoints(chains), Estimate(skeleton, nodes).forces(chains)
        whole = skeleton.chains(chains).covariance
        half = skeleton.odometry.between(skeleton.rows[chains], rows).covariance
        bend = group.angle(apply(half, force)) + group.angle(apply(whole - half, force))
        turning = diagonals(whole)[:, group.space :].sum(axis=1)
        error = bend**2 * terms.slack[suspects[long]] / turning
        count = min(int(np.count_nonzero(error > tolerance)), _CHEAP_KNOTS)
        return rows[np.argsort(-error)[:count]], float(error.max()) / tolerance

    def edges(self) -> Edges:
        """The factors as an edge table, for a batch solve."""
        group, keys = self.graph.group, self.keys
        motions = group.to_rows(group.inverse(self.terms.b_T_a))
        return make_edges(keys[self.i], keys[self.j], motions, self.terms.information, self.closure)
