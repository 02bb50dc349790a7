"""All that a Sparsifier holds between cycles, and how input and verdicts change it."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np

from mac_ros.arrays import BoolArray, IndexArray
from mac_ros.estimation.noise import SensorNoise
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.edges import Edges, concatenated
from mac_ros.graph.odometry import Odometry
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.online.candidates import Candidates
from mac_ros.online.inbox import Change, pose_keys
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.states import State
from mac_ros.online.store import Saved
from mac_ros.online.thinning import surplus
from mac_ros.online.waiting import WaitingClosures
from mac_ros.outliers.detector import Detector
from mac_ros.outliers.slips import loosened_odometry
from mac_ros.outliers.verdicts import Findings, Outlier, Rejection, Stretch
from mac_ros.selection.problem import Links

_FORMAT_1_SLIP = 4.0, 0.25  # m² and rad²: the variances of every slip in such a store
_FEW_TO_SELECT_AMONG = 5000  # closures: a solve among them takes about a second


@dataclass
class Changes:
    """What has happened since the last cycle that succeeded."""

    added: list[Edges] = field(default_factory=list)  # odometry
    removed: list[Edges] = field(default_factory=list)  # odometry
    believed: list[Edges] = field(default_factory=list)  # closures and absolute measurements
    retracted: list[int] = field(default_factory=list)  # ids of those that count no more
    rejections: list[Rejection] = field(default_factory=list)
    cleared: list[int] = field(default_factory=list)  # ids that count as false no more
    evicted: list[int] = field(default_factory=list)  # ids that leave for good, as false
    forgotten: list[int] = field(default_factory=list)  # ids that there was no room for
    states: dict[int, int] = field(default_factory=dict)  # by id, of all but the candidates
    lost_poses: set[int] = field(default_factory=set)
    restructured: bool = False  # odometry did more than grow, or candidates left

    def restate(self, ids: list[int], state: State) -> None:
        self.states.update(dict.fromkeys(ids, state))


class CandidateGraph:
    """Each closure is waiting for its poses, or is one of the graph's constraints. There it is
    untested, `rejected` or believed, and only a believed one can be among the candidates."""

    def __init__(self, settings: SparsifierSettings, pinned: Callable[[Edges], BoolArray]) -> None:
        self.settings, self._pinned = settings, pinned
        self.graph, self.closures = PoseGraph(settings), Candidates()
        self.detector = Detector(self.graph)
        self.waiting, self.changes = WaitingClosures(), Changes()
        self.rejected: frozenset[int] = frozenset()  # ids
        self.stretches: list[Stretch] = []  # of loosened odometry
        self._pins: set[int] = set()  # ids of the pinned constraints
        self._untested: set[int] = set()  # ids of closures
        self._unsure: list[IndexArray] = []  # rows that may have lost their last odometry

    @property
    def odometry(self) -> Odometry:
        return self.graph.odometry

    @property
    def untested(self) -> frozenset[int]:
        return frozenset(self._untested)

    def fixed_links(self) -> Links:
        """The ties and the pinned closures."""
        ties, closures = self.odometry.ties, self.closures
        return ties.links(ties.slots()).joined(closures.links(np.flatnonzero(closures.pinned)))

    def restore(self, saved: Saved) -> None:
        edges, states = saved.edges, saved.states
        self._add(edges[states != State.FRESH])
        noise, slips, ties = saved.notes.get("learnt") or ([], [], [])
        if "learnt" not in saved.notes:
            slips = [
                (first, last, _FORMAT_1_SLIP) for first, last, _ in saved.notes.get("loosened", [])
            ]
        placed = np.isin(edges["id"], self.graph.constraints.ids)
        self.rejected = frozenset(edges["id"][placed & (states == State.REFUSED)].tolist())
        outliers = dict.fromkeys([*self.rejected, *ties], Outlier())
        sensors = tuple(SensorNoise(*each) for each in noise)
        findings = Findings(outliers, sensors, [(a, b, tuple(each)) for a, b, each in slips])
        self._untested = set()
        for state in (State.RESERVE, State.RETAINED):
            slots = self._enlist(edges[placed & (states == state)])
            self.closures.stated[slots] = state
            self.closures.retained[slots] = state == State.RETAINED
        self._resume(findings)
        self._add(edges[states == State.FRESH])
        self._loosen()
        self.changes = Changes()
        self.changes.restate(self.waiting.edges()["id"].tolist(), State.FRESH)

    def note(self) -> list[Any]:
        """What `restore` needs beyond the edges and their states, as JSON."""
        outliers, noise, slips = self.detector.findings
        return [list(map(astuple, noise)), slips, sorted(outliers.keys() - self.rejected)]

    def absorb(self, changes: list[Change]) -> None:
        """Apply the inbox, in order."""
        arrivals: list[Edges] = []
        for change in [*changes, Change()]:
            if len(change.added):
                arrivals.append(change.added)
                continue
            if arrivals:
                self._add(concatenated(arrivals) if len(arrivals) > 1 else arrivals[0])
                arrivals = []
            if change.reason:
                self._evict(change.dropped.tolist(), change.reason)
            elif len(change.dropped):
                self._withdraw(change.dropped.tolist())
        if self._unsure:
            self._prune()

    def repin(self) -> None:
        constraints, closures = self.graph.constraints, self.closures
        keys, ends = self.odometry.keys, np.zeros(len(constraints), _ENDS)
        ends["source"], ends["target"] = keys[constraints.i], keys[constraints.j]
        ends["closure"] = constraints.is_closure & (constraints.i >= 0)
        pinned = constraints.edges(np.flatnonzero(self._pinned(ends)))
        self._pins, closures.pinned[:] = set(pinned["id"].tolist()), False
        closures.pinned[closures.find(list(self._pins))] = True
        dropped = self._pins - closures.slot_of.keys() - self.rejected - self._untested
        self._enlist(pinned[np.isin(pinned["id"], np.array(list(dropped), np.uint64))])

    def screen(self, sigmas: float | None, settle: bool) -> IndexArray:
        """Test the new constraints, or believe all without `sigmas`. Gives the new candidates."""
        constraints, closures = self.graph.constraints, self.closures
        if sigmas is not None:
            indices = self.detector.test(sigmas, self._trusted(), settle)
        else:
            if self.detector.serial or self.detector.slips:
                self.detector = Detector(self.graph)
            indices = constraints.find([*self._untested, *self.rejected])
        if len(indices):
            self._enter_verdicts(constraints.edges(indices[constraints.is_closure[indices]]))
        wrong_ties = len(self.detector.outliers) > len(self.rejected)
        if self.stretches or self.detector.slips or wrong_ties:
            self._loosen()
        closures.retained |= closures.pinned
        return np.flatnonzero(closures.used & (closures.stated == 0))

    def recall(self) -> None:
        """Make the dropped closures candidates again, if they are few enough for a quick solve."""
        constraints = self.graph.constraints
        if len(constraints) <= _FEW_TO_SELECT_AMONG:
            others = np.array([*self.closures.slot_of, *self.rejected, *self._untested], np.uint64)
            relative = constraints.is_closure & (constraints.i >= 0)
            dropped = np.flatnonzero(relative & ~np.isin(constraints.ids, others))
            self._enlist(constraints.edges(dropped))

    def drop(self, slots: IndexArray) -> None:
        """These are candidates no more. Then thin the constraints, if there are too many."""
        changes, constraints = self.changes, self.graph.constraints
        if len(slots):
            changes.restate(self.closures.edges["id"][slots].tolist(), State.EVIDENCE)
            self.closures.remove(slots)
        poses, per_pose = len(self.odometry.row_of), self.settings.dropped_per_pose
        rejected, forgotten = surplus(constraints, self.closures, self.rejected, poses, per_pose)
        if len(rejected) or len(forgotten):
            changes.evicted += constraints.ids[rejected].tolist()
            changes.forgotten += constraints.ids[forgotten].tolist()
            self._remove(np.concatenate([rejected, forgotten]), doubtful=False)

    def _trusted(self) -> set[int]:
        """Ids that the outlier test must not reject."""
        if not self.settings.irrevocable:
            return self._pins
        handed_over = self.closures.used & (self.closures.stated == State.RETAINED)
        return self._pins.union(self.closures.edges["id"][handed_over].tolist())

    def _resume(self, findings: Findings) -> None:
        self.detector = Detector(self.graph)
        if findings.noise or findings.outliers or findings.slips:
            self.detector.resume(findings, len(self.graph.constraints) - len(self._untested))

    def _make_room_for(self, edges: Edges) -> None:
        """Rebuild the graph, if these edges call for that."""
        if group := self.graph.outgrown(edges):
            self._prune()
            findings, self.graph = self.detector.findings, self.graph.rebuilt(group)
            self._resume(findings)
            slots = self.closures.slots()
            ends = self.graph.ends(self.closures.edges[slots])
            self.closures.a[slots], self.closures.b[slots] = np.sort(ends, axis=0)
            for stretch in self.stretches:
                self.odometry.reweigh(stretch.loosened)

    def _add(self, edges: Edges) -> None:
        self._make_room_for(edges)
        closure, before = edges["closure"], self.odometry.structural_changes
        odometry, closures = edges, edges[:0]
        if closure.any():
            odometry, closures = edges[~closure], edges[closure]
        if len(odometry):
            self.graph.add(odometry)
            self.changes.added.append(odometry)
            self.changes.restructured |= self.odometry.structural_changes != before
            if len(self.waiting):
                closures = concatenated([self.waiting.called_by(pose_keys(odometry)), closures])
                self._make_room_for(closures)  # one that waited may be the first spatial edge
        if len(closures):
            placed = self.waiting.keep_unplaced(closures, self.odometry.row_of)
            closures = closures if placed.all() else closures[placed]
            self.graph.add(closures)
            self._untested.update(closures["id"].tolist())
            self._pins.update(closures["id"][self._pinned(closures)].tolist())

    def _enlist(self, edges: Edges) -> IndexArray:
        closures = self.closures
        slots = closures.add(edges, *self.graph.ends(edges))
        closures.stated[slots], closures.priority[slots] = 0, 0
        closures.pinned[closures.find(list(self._pins))] = True
        return slots

    def _enter_verdicts(self, edges: Edges) -> None:
        """The detector's, on closures that are new or whose verdict has turned."""
        ids, outliers = edges["id"].tolist(), self.detector.outliers
        false, new, was_false = (
            np.array([id_ in group for id_ in ids], bool)
            for group in (outliers, self._untested, self.rejected)
        )
        if (turned := false & ~was_false).any():
            self._reject(edges[turned], edges["id"][turned & ~new].tolist())
        if returned := edges["id"][was_false & ~false].tolist():
            self.rejected = self.rejected.difference(returned)
            self.changes.cleared += returned
        believed = edges if new.all() and not false.any() else edges[(new | was_false) & ~false]
        self.changes.believed.append(believed)
        if (absolute := is_absolute(believed)).any():
            self.changes.restate(believed["id"][absolute].tolist(), State.EVIDENCE)
            believed = believed[~absolute]
        self._enlist(believed)
        self._untested = set()
        self.closures.marginal[:] = False
        self.closures.marginal[self.closures.find(list(self.detector.marginal))] = True

    def _reject(self, edges: Edges, believed: list[int]) -> None:
        """These have failed the outlier test, and some of them were `believed` until now."""
        changes, ids, outliers = self.changes, edges["id"].tolist(), self.detector.outliers
        changes.rejections += [
            Rejection.of(e, str(outliers[id_])) for e, id_ in zip(edges, ids, strict=True)
        ]
        changes.restate(ids, State.REFUSED)
        self.rejected = self.rejected.union(ids)
        self._retract(believed)

    def _retract(self, ids: list[int]) -> None:
        if ids:
            changes, slots = self.changes, self.closures.find(ids)
            unsent = concatenated(changes.believed)
            changes.believed = [unsent[~np.isin(unsent["id"], np.array(ids, np.uint64))]]
            changes.retracted += ids
            changes.restructured |= len(slots) > 0
            self.closures.remove(slots)

    def _remove(self, indices: IndexArray, doubtful: bool = True) -> None:
        """Take closures out of the graph."""
        if len(indices):
            ids = self.graph.constraints.ids[indices].tolist()
            self._retract(
                [id_ for id_ in ids if id_ not in self.rejected and id_ not in self._untested]
            )
            self.graph.remove_closures(indices)
            self.detector.forget(ids, doubtful)
            self.rejected = self.rejected.difference(ids)
            self._untested.difference_update(ids)
            self._pins.difference_update(ids)

    def _closures_among(self, ids: list[int]) -> IndexArray:
        indices = self.graph.constraints.find(ids)
        return indices[self.graph.constraints.is_closure[indices]]

    def _withdraw(self, ids: list[int]) -> None:
        self.waiting.remove(ids)
        self.changes.cleared += self.rejected.intersection(ids)
        self._remove(self._closures_among(ids))
        odometry, rows = self.graph.remove_odometry(ids)
        if len(odometry):
            self.detector.forget(ids, doubtful=True)
            self.changes.removed.append(odometry)
            self.changes.restructured = True
            self._unsure.append(rows)

    def _evict(self, ids: list[int], reason: str) -> None:
        if not ids:
            return
        self.repin()
        waiting, safe = self.waiting.find(ids), self._trusted()
        indices = self._closures_among([id_ for id_ in ids if id_ not in safe])
        waiting = self.waiting.remove(waiting["id"][~self._pinned(waiting)].tolist())
        edges = concatenated([self.graph.constraints.edges(indices), waiting])
        self.changes.rejections += [Rejection.of(edge, reason) for edge in edges]
        self.changes.evicted += edges["id"].tolist()
        self._remove(indices)

    def _prune(self) -> None:
        """Closures wait again for the poses that no odometry mentions any more."""
        gone = self.odometry.prune(np.concatenate([np.zeros(0, np.intp), *self._unsure]))
        self._unsure = []
        self.changes.lost_poses.update(self.odometry.keys[gone].tolist())
        unplaced = self.graph.constraints.edges(indices := self.graph.constraints.touching(gone))
        self._remove(indices)
        self.waiting.keep_unplaced(unplaced, self.odometry.row_of)
        self.changes.restate(unplaced["id"].tolist(), State.FRESH)

    def _loosen(self) -> None:
        """Bring the stretches, and the weights that the selection sees, up to date."""
        held, before = self.odometry.archive.index_of, self.stretches
        intact = []
        for each in before:
            here = np.array([id_ in held for id_ in each.given["id"].tolist()], bool)
            rest = each._replace(given=each.given[here], loosened=each.loosened[here])
            intact += [each if here.all() else rest] * bool(here.any())
        now = loosened_odometry(self.graph, self.detector.findings, intact)
        if list(map(id, now)) != list(map(id, before)):
            given = concatenated([each.given for each in before])
            self.odometry.reweigh(given[[id_ in held for id_ in given["id"].tolist()]])
            self.odometry.reweigh(concatenated([each.loosened for each in now]))
            self.stretches, self.changes.restructured = now, True


_ENDS = np.dtype([("source", "<u8"), ("target", "<u8"), ("closure", "?")])
