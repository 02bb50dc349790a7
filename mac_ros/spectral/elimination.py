"""Gaussian elimination on a graph, with sampled fill (Kyng and Sachdeva, arXiv 1605.02353).

Eliminating a node joins all its d neighbours to each other. Here a random tree of d − 1 edges
with the same expectation takes that clique's place, so the graph never gains an edge. For
d ≤ 2 the tree is the clique, and the elimination is exact.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix

from mac_ros.arrays import BoolArray, FloatArray, IndexArray

_PASSES = 3  # in search of nodes that can go together; further ones find few


class Graph(NamedTuple):
    """Node 0 is the ground: its potential is zero, and it is never eliminated."""

    nodes: int
    i: IndexArray
    j: IndexArray
    weight: FloatArray

    @property
    def degree(self) -> IndexArray:
        return np.bincount(self.i, minlength=self.nodes) + np.bincount(self.j, minlength=self.nodes)

    def merged(self) -> "Graph":
        """Without loops, and with parallel edges added up."""
        low, high = np.minimum(self.i, self.j), np.maximum(self.i, self.j)
        upper = csr_matrix((self.weight * (low != high), (low, high)), (self.nodes, self.nodes))
        upper.eliminate_zeros()
        rows = np.repeat(np.arange(self.nodes), np.diff(upper.indptr))
        return Graph(self.nodes, rows, upper.indices.astype(np.intp), upper.data)


class Round(NamedTuple):
    """Nodes that went together. Each passes a `share` of its current to each `neighbour`."""

    nodes: IndexArray
    pivots: FloatArray
    node: IndexArray
    neighbour: IndexArray
    share: FloatArray


class Elimination:
    """Takes nodes out of a graph, round by round. `rest` is what is left."""

    def __init__(self, graph: Graph, rng: np.random.Generator) -> None:
        self.rest, self._rng = graph, rng
        self.kept = np.arange(graph.nodes)  # the nodes of `rest` in the first graph
        self.rounds: list[Round] = []

    def eliminate(self, eligible: BoolArray) -> None:
        """One round: as many of these nodes as are not neighbours, lowest degree first."""
        nodes, i, j, weight = self.rest
        going = _independent(self.rest, eligible, self._rng)
        from_i = going[i]
        in_star = from_i | going[j]
        star, stays = np.flatnonzero(in_star), np.flatnonzero(~in_star)
        centre = np.where(from_i[star], i[star], j[star])
        pivots: FloatArray = np.bincount(centre, weight[star], nodes).astype(float)
        share = weight[star] / pivots[centre]
        order = np.argsort(centre + share / 2, kind="stable")  # star by star, lightest first
        star, centre, share = star[order], centre[order], share[order]
        tip = i[star] + j[star] - centre
        self.rounds.append(
            Round(self.kept[going], pivots[going], self.kept[centre], self.kept[tip], share)
        )

        # Each tip but the heaviest is joined to a heavier one, drawn in proportion to its weight.
        running = np.cumsum(share)
        last = np.cumsum(np.bincount(centre))[centre] - 1
        light = np.flatnonzero(last > np.arange(len(star)))
        heavier = running[last[light]] - running[light]
        drawn = np.searchsorted(running, running[light] + heavier * self._rng.random(len(light)))
        number = np.cumsum(~going) - 1
        self.kept = self.kept[~going]
        self.rest = Graph(
            len(self.kept),
            number[np.concatenate([i[stays], tip[light]])],
            number[np.concatenate([j[stays], tip[drawn.clip(light + 1, last[light])]])],
            np.concatenate([weight[stays], weight[star[light]] * heavier]),
        ).merged()


class Substitution:
    """The triangular solves of an Elimination. Vectors are columns, with their rows in `order`."""

    def __init__(self, elimination: Elimination) -> None:
        rounds = elimination.rounds
        self.order = np.concatenate([*(each.nodes for each in rounds), elimination.kept])
        self.row = np.empty_like(self.order)
        self.row[self.order] = np.arange(len(self.order))
        ends = np.cumsum([0, *(len(each.nodes) for each in rounds)])
        self.rest = slice(int(ends[-1]), None)
        self._steps = []
        for each, start, end in zip(rounds, ends, ends[1:], strict=False):
            entries = self.row[each.node] - start, self.row[each.neighbour] - end
            shares = coo_matrix((each.share, entries), (end - start, len(self.order) - end)).tocsr()
            self._steps.append((start, end, shares, shares.T, each.pivots[:, None]))

    def forward(self, currents: FloatArray) -> FloatArray:
        """Pass the currents on, in place. Returns the rows of the nodes that are left."""
        for start, end, _, transposed, _ in self._steps:
            currents[end:] += transposed @ currents[start:end]
        return currents[self.rest]

    def backward(self, currents: FloatArray, potentials: FloatArray) -> FloatArray:
        """Turn what forward left into potentials, given those of the nodes that are left."""
        currents[self.rest] = potentials
        for start, end, shares, _, pivots in reversed(self._steps):
            currents[start:end] /= pivots
            currents[start:end] += shares @ currents[end:]
        return currents


def _independent(graph: Graph, eligible: BoolArray, rng: np.random.Generator) -> BoolArray:
    """Nodes that rank before all their undecided neighbours, pass after pass (Luby 1986)."""
    rank, i, j = graph.degree + rng.random(graph.nodes), graph.i, graph.j
    found, undecided = np.zeros(graph.nodes, bool), eligible.copy()
    undecided[0] = False
    for _ in range(_PASSES):
        contested = np.flatnonzero(undecided[i] & undecided[j])
        i, j, wins = i[contested], j[contested], undecided.copy()
        wins[np.where(rank[i] < rank[j], j, i)] = False
        found |= wins
        undecided[wins] = undecided[i[wins[j]]] = undecided[j[wins[i]]] = False
    return found
