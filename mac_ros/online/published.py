"""The graph as a cycle left it, which any thread may read while the next one runs."""

from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, IndexArray, KeyArray
from mac_ros.estimation.evidence import Evidence
from mac_ros.estimation.noise import SensorNoise, sensor_named
from mac_ros.forgetting.past import Past
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.edges import Edges, concatenated, editions, no_edges
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.online.selector import Schedule
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.spectrum import Spectrum
from mac_ros.online.table import BELIEVED, Changes, State
from mac_ros.outliers.verdicts import Findings, Outlier, Stretch

_FORMAT_1_SLIP = 4.0, 0.25  # m² and rad²: the variances of every slip in such a store
_STORED = 7  # fields of a SensorNoise in the note "learnt", whose shape older releases check


class Published(NamedTuple):
    """It is also all that is needed to carry on, if the next cycle fails."""

    settings: SparsifierSettings
    measurements: PoseGraph
    rows: dict[int, IndexArray]  # as in the table, by state
    findings: Findings  # of the outliers, only those that are odometry
    stretches: list[Stretch]
    schedule: Schedule
    spectrum: Spectrum
    pinned: KeyArray  # ids
    advice: tuple[str, ...]
    position: tuple[int, int]  # as in a Cycle
    past: Past

    def number(self, state: State) -> int:
        return len(self.rows[state])

    @property
    def evidence(self) -> int:
        """How many constraints a back end is given beyond the retained."""
        constraints = self.measurements.constraints
        others = len(constraints) - constraints.ties - sum(map(len, self.rows.values()))
        return others + (self.number(State.RESERVE) if self.settings.dropped_per_pose else 0)

    def own_ids(self, ids: list[int]) -> list[int]:
        """With the id that loosened odometry is published under turned into its own."""
        own = dict(zip(self._loosened()["id"].tolist(), self._given()["id"].tolist(), strict=True))
        return [own.get(id_, id_) for id_ in ids]

    def retained(self) -> Edges:
        """In order of their later poses."""
        edges = self.measurements.constraints.edges(self.rows[State.RETAINED])
        earlier, later = np.sort([edges["source"], edges["target"]], axis=0)
        return edges[np.lexsort((edges["id"], earlier, later))]

    def graph(self) -> Edges:
        odometry = self.measurements.odometry.archive.edges()
        for own, loose in zip(self._given()["id"], self._loosened(), strict=True):
            odometry[odometry["id"] == own] = loose
        return concatenated([odometry, self.retained()])

    def closures(self) -> tuple[Edges, IndexArray]:
        """All that are in the graph, with the absolute measurements, and their states."""
        constraints = self.measurements.constraints
        states = np.full(len(constraints), State.EVIDENCE, np.int8)
        for state, rows in self.rows.items():
            states[rows] = state
        rows = np.flatnonzero(constraints.is_closure)
        return constraints.edges(rows), states[rows]

    def whole(self) -> tuple[Edges, Evidence]:
        """All that a back end needs, if it has followed no cycle."""
        edges, states = self.closures()
        counted = edges[self._counts(edges, states)]
        evidence = self.evidence_of(counted, no_edges()["id"])
        return self.graph(), evidence._replace(heirs=self.past.heirs)

    def since(
        self, earlier: "Published", changes: Changes, came: Edges, went: Edges
    ) -> tuple[Edges, Edges, Evidence]:
        """What the retained graph gained and lost, and the evidence beyond that.

        `came` and `went` are the odometry, as it was measured.
        """
        if self.stretches is not earlier.stretches:
            came = concatenated([came, self._loosened(), earlier._given()])
            went = concatenated([went, earlier._loosened(), self._given()])
        came, went = _net(came, went)
        edges = changes.edges
        if not len(edges):
            return came, went, self.evidence_of(edges, edges["id"])
        was_retained = changes.before == int(State.RETAINED)
        retained = changes.after == int(State.RETAINED)
        added = concatenated([came, edges.compress(retained & ~was_retained)])
        removed = concatenated([went, edges.compress(was_retained & ~retained)])
        counted, counts = self._counts(edges, changes.before), self._counts(edges, changes.after)
        retracted = edges["id"][counted & ~counts]
        return added, removed, self.evidence_of(edges.compress(counts & ~counted), retracted)

    def evidence_of(self, added: Edges, retracted: KeyArray) -> Evidence:
        return Evidence(added, retracted, self.findings.noise, self.pinned)

    def loosened_since(self, earlier: "Published") -> tuple[Stretch, ...]:
        known = {(stretch.first, stretch.last) for stretch in earlier.stretches}
        return tuple(new for new in self.stretches if (new.first, new.last) not in known)

    def notes(self) -> dict[str, Any]:
        """What a store needs beyond the edges and their states."""
        outliers, noise, slips, _ = self.findings
        learnt = [[astuple(sensor)[:_STORED] for sensor in noise], slips, sorted(outliers)]
        wander = astuple(sensor_named("absolute", noise))[_STORED:]
        return {"schedule": self.schedule._asdict(), "learnt": learnt, "wander": wander}

    def _counts(self, edges: Edges, states: IndexArray) -> BoolArray:
        """Which of these a back end is given."""
        if self.settings.dropped_per_pose:
            return BELIEVED[states]
        return BELIEVED[states] & ((states == State.RETAINED) | is_absolute(edges))

    def _given(self) -> Edges:
        return concatenated([stretch.given for stretch in self.stretches])

    def _loosened(self) -> Edges:
        """To a back end that can take an edge back, loosened odometry is another edge."""
        edges = concatenated([stretch.loosened for stretch in self.stretches])
        if not self.settings.irrevocable:
            edges["id"] = editions(edges)
        return edges


def findings_in(notes: dict[str, Any]) -> Findings:
    """The inverse of Published.notes, which also reads those of format 1."""
    old_slips = [(first, last, _FORMAT_1_SLIP) for first, last, _ in notes.get("loosened", [])]
    noise, slips, wrong_ties = notes.get("learnt", ([], old_slips, []))
    wander = {"absolute": notes.get("wander", ())}
    return Findings(
        dict.fromkeys(wrong_ties, Outlier()),
        tuple(SensorNoise(*sensor, *wander.get(sensor[0], ())) for sensor in noise),
        [(first, last, tuple(variances)) for first, last, variances in slips],
    )


def _net(came: Edges, went: Edges) -> tuple[Edges, Edges]:
    """An edge that went as often as it came is in neither."""
    if not len(went):
        return came, went
    both = concatenated([came, went])
    _, first, which = np.unique(both["id"], return_index=True, return_inverse=True)
    balance = np.zeros(len(both))
    balance[first] = np.bincount(which, np.repeat([1, -1], [len(came), len(went)]))
    return both[balance > 0], both[balance < 0]
