"""The graph as a cycle left it, which any thread may read while the next one runs."""

import secrets
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.estimation.evidence import Evidence
from mac_ros.estimation.noise import SensorNoise
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.edges import Edges, concatenated, editions, no_edges
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.online.candidate_graph import CandidateGraph, Changes
from mac_ros.online.reports import Cycle, Status
from mac_ros.online.spectrum import Spectrum
from mac_ros.outliers.advice import advice
from mac_ros.outliers.verdicts import Stretch


class Published(NamedTuple):
    measurements: PoseGraph
    ids: KeyArray  # of the retained closures, ascending
    closures: Edges  # in that order
    spectrum: Spectrum
    pinned: int
    reserve: int
    rejected: frozenset[int]
    untested: frozenset[int]  # only a restored graph has any, until its first cycle
    stretches: list[Stretch]
    noise: tuple[SensorNoise, ...]
    advice: tuple[str, ...]
    position: tuple[int, int]  # as in a Cycle
    revocable: bool  # whether a back end can take an edge back
    with_dropped: bool  # whether a back end is given the closures that are not retained

    @classmethod
    def of(
        cls, held: CandidateGraph, earlier: "Published | None" = None, tight: bool = False
    ) -> "Published":
        closures, ties, graph = held.closures, held.odometry.ties, held.graph.frozen()
        slots = np.flatnonzero(closures.retained)
        pinned = np.flatnonzero(closures.pinned & closures.retained)
        ids = closures.edges["id"][slots]
        order = ids.argsort()
        same = earlier and np.array_equal(ids[order], earlier.ids)
        competing = np.flatnonzero(closures.competing())
        chosen, noise = closures.retained[competing], held.detector.noise
        links = ties.links(ties.slots()), closures.links(pinned), closures.links(competing)
        run, number = earlier.position if earlier else (secrets.randbits(63), -1)
        return cls(
            graph,
            ids[order],
            earlier.closures if earlier and same else closures.edges.take(slots[order]),
            Spectrum(graph.odometry, *links, chosen, tight),
            len(pinned),
            len(competing) - int(np.count_nonzero(chosen)),
            held.rejected,
            held.untested,
            held.stretches,
            noise,
            earlier.advice
            if earlier and earlier.noise is noise
            else advice(graph, noise, held.settings),
            (run, number + 1),
            not held.settings.irrevocable,
            held.settings.dropped_per_pose > 0,
        )

    @property
    def refused(self) -> int:
        return len(self.rejected)

    @property
    def evidence(self) -> int:
        constraints = self.measurements.constraints
        believed = len(constraints) - constraints.ties - len(self.rejected) - len(self.ids)
        return believed - self.reserve * (not self.with_dropped)

    @property
    def aliases(self) -> Mapping[int, int]:
        """From the id that loosened odometry is published under to its own."""
        return dict(zip(self._loosened()["id"].tolist(), self._given()["id"].tolist(), strict=True))

    def retained(self) -> Edges:
        """In order of their later poses."""
        source, target = self.closures["source"], self.closures["target"]
        return self.closures[np.lexsort((np.minimum(source, target), np.maximum(source, target)))]

    def graph(self) -> Edges:
        odometry = self.measurements.odometry.archive.edges()
        for own, loose in zip(self._given()["id"], self._loosened(), strict=True):
            odometry[odometry["id"] == own] = loose
        return concatenated([odometry, self.retained()])

    def whole(self) -> tuple[Edges, Evidence]:
        """All that a back end needs, if it has followed no cycle."""
        constraints = self.measurements.constraints
        counted = constraints.is_closure & (self.with_dropped | (constraints.i < 0))
        counted[constraints.find(self.ids)] = True
        counted[constraints.find([*self.rejected, *self.untested])] = False
        return self.graph(), Evidence(
            constraints.edges(np.flatnonzero(counted)), self.ids[:0], self.noise
        )

    def unchanged(self, status: Status) -> Cycle:
        evidence = Evidence(no_edges(), self.ids[:0], self.noise)
        return Cycle(no_edges(), no_edges(), (), status, (), evidence, self.position, self.whole)

    def since(self, earlier: "Published", changes: Changes) -> tuple[Edges, Edges, Evidence]:
        """What the retained graph gained and lost, and the evidence beyond that."""
        came, went = changes.added, changes.removed
        if self.stretches is not earlier.stretches:
            came = [*came, self._loosened(), earlier._given()]
            went = [*went, earlier._loosened(), self._given()]
        added, removed = _net(concatenated(came), concatenated(went))
        retained = evicted = no_edges()
        if self.closures is not earlier.closures:
            retained, evicted = self._beyond(earlier), earlier._beyond(self)
            added, removed = concatenated([added, retained]), concatenated([removed, evicted])
        believed, retracted = concatenated(changes.believed), np.array(changes.retracted, np.uint64)
        if not self.with_dropped:
            stays = np.isin(believed["id"], self.ids) & np.isin(believed["id"], earlier.ids)
            believed = concatenated([believed[is_absolute(believed) | stays], retained])
            retracted = np.concatenate([retracted, evicted["id"]])
        return added, removed, Evidence(believed, retracted, self.noise)

    def loosened_since(self, earlier: "Published") -> tuple[Stretch, ...]:
        known = {each[:2] for each in earlier.stretches}
        return tuple(each for each in self.stretches if each[:2] not in known)

    def _given(self) -> Edges:
        return concatenated([each.given for each in self.stretches])

    def _loosened(self) -> Edges:
        """To a back end that can take an edge back, loosened odometry is another edge."""
        edges = concatenated([each.loosened for each in self.stretches])
        edges["id"] = editions(edges) if self.revocable else edges["id"]
        return edges

    def _beyond(self, other: "Published") -> Edges:
        if not (len(other.ids) and len(self.ids)):
            return self.closures if len(self.ids) else no_edges()
        return self.closures[
            other.ids.take(other.ids.searchsorted(self.ids), mode="clip") != self.ids
        ]


def _net(came: Edges, went: Edges) -> tuple[Edges, Edges]:
    """An edge that went as often as it came is in neither."""
    if not len(went):
        return came, went
    both = concatenated([came, went])
    _, first, which = np.unique(both["id"], return_index=True, return_inverse=True)
    balance, order = np.bincount(which, np.repeat([1, -1], [len(came), len(went)])), first.argsort()
    return both[first[order][balance[order] > 0]], both[first[order][balance[order] < 0]]
