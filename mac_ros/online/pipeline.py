"""The steps of a cycle: take the input in, test it, select, and thin what is left."""

import secrets
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import IndexArray
from mac_ros.forgetting.merger import Merger
from mac_ros.forgetting.past import Past
from mac_ros.graph.edges import Edges, concatenated, no_edges
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.graph.summaries import is_summary
from mac_ros.graph.weights import OdometryWeights
from mac_ros.online.forgetter import Forgetter, Forgetting, enter
from mac_ros.online.inbox import Batch, pose_keys
from mac_ros.online.pins import Pins
from mac_ros.online.pose_guess import GuessOutcome, try_matches
from mac_ros.online.published import Published
from mac_ros.online.selector import Candidates, Order, Schedule, Selector
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.spectrum import Spectrum
from mac_ros.online.table import BELIEVED, Changes, ConstraintTable, State
from mac_ros.online.thinning import crowded_evidence, oldest_rejected
from mac_ros.online.waiting import placed
from mac_ros.outliers.advice import advice
from mac_ros.outliers.detector import Detector
from mac_ros.outliers.slips import loosened_odometry
from mac_ros.outliers.verdicts import Findings, Outlier, Stretch

_FEW_TO_SELECT_AMONG = 5000  # closures: a solve among them takes about a second
_NO_ROWS = np.zeros(0, np.intp)


class Checkpoint(NamedTuple):
    """What a pipeline starts from: nothing, a store, or the last cycle that succeeded."""

    odometry: Edges = no_edges()
    closures: Edges = no_edges()  # tested ones, whose poses the odometry has
    states: IndexArray = _NO_ROWS
    findings: Findings = Findings({}, (), [])
    schedule: Schedule = Schedule()
    past: Past = Past()

    @classmethod
    def of(cls, published: Published) -> "Checkpoint":
        odometry = published.measurements.odometry.archive.edges()
        return cls(
            odometry, *published.closures(), published.findings, published.schedule, published.past
        )


class CycleResult(NamedTuple):
    changes: Changes
    came: Edges  # odometry
    went: Edges
    lost_poses: list[int]
    trial: GuessOutcome  # of the operator's guess
    forgetting: Forgetting


class Pipeline:
    """Owns the table and the outlier test. It must not be used again after a cycle has failed."""

    detector: Detector

    def __init__(self, settings: SparsifierSettings, start: Checkpoint) -> None:
        self._settings, self._schedule = settings, start.schedule
        self._pins: Pins | None = None  # as the table has them
        odometry, closures, states, findings, _, past = start
        self._forgetter = Forgetter(past)
        graph = PoseGraph.of(odometry, concatenated([odometry, closures]), settings)
        self.table = table = ConstraintTable(graph)
        rows = table.add_closures(closures)
        for state in np.unique(states):
            table.write(rows[states == state], State(state))
        table.clear_log()
        table.recent[rows] = graph.constraints.links(rows).j >= start.schedule.poses
        rejected = dict.fromkeys(closures["id"][states == State.REJECTED].tolist(), Outlier())
        self._resume(findings._replace(outliers=findings.outliers | rejected))
        self._stretches: list[Stretch] = []
        self._loosen()

    @property
    def graph(self) -> PoseGraph:
        return self.table.graph

    def cycle(self, batch: Batch, settings: SparsifierSettings, order: Order | None) -> CycleResult:
        table, graph, stretches = self.table, self.graph, self._stretches
        structure = graph.odometry.structural_changes
        candidates = len(table.candidates())
        if settings is not self._settings:
            order = order or _order_after(self._settings, settings)
            self._settings = settings

        withdrawn, added = batch.net()
        went, lost_poses = self._withdraw(withdrawn, added, batch)
        came, arrived, carried = self._add(added, withdrawn, batch)
        if withdrawn:  # some odometry may have come and gone between two cycles
            mentioned = pose_keys(concatenated([delivery.added for delivery in batch.deliveries]))
            lost_poses += [key for key in mentioned if key not in self.graph.odometry.row_of]
        repinned = batch.pins != self._pins
        self._pin(self.graph.constraints.since(0) if repinned else arrived, batch.pins)
        self._ban(batch.verdicts)
        trial = GuessOutcome({})
        if batch.guess:
            trial = try_matches(batch.guess, table, self.detector, settings.screen_sigmas)
            self._ban(trial.contradicted)
        fresh = self._screen(settle=order is Order.FINISH)
        self._loosen()
        merger = self._merger(batch) if settings.place_size else None
        if merger:
            came = concatenated([came, merger.forest])
            went = concatenated([went, self._enter(merger)])
            lost_poses += merger.forgotten.tolist()
            fresh, order = _NO_ROWS, order or Order.REVISE

        restructured = (
            repinned
            or self.graph is not graph
            or graph.odometry.structural_changes != structure
            or self._stretches is not stretches
            or len(table.candidates()) < candidates + len(fresh)
        )
        if table.changed or restructured or order or self._may_select(batch.closures_seen):
            self._select(fresh, batch.closures_seen, restructured, order)
        self._thin()
        changes = table.changes()
        table.clear_log()
        return CycleResult(changes, came, went, lost_poses, trial, Forgetting(carried, merger))

    def published(self, earlier: Published | None = None, tight: bool = False) -> Published:
        table, graph, findings = self.table, self.graph.frozen(), self.detector.findings
        ties = findings.outliers.keys() & graph.odometry.ties.slot_of.keys()
        retained, reserve = table.rows[State.RETAINED], table.rows[State.RESERVE]
        pinned, chosen = retained[table.pinned[retained]], retained[~table.pinned[retained]]
        run, number = earlier.position if earlier else (secrets.randbits(63), -1)
        if earlier and earlier.findings.noise is findings.noise:
            sentences = earlier.advice
        else:
            sentences = advice(graph, findings, self._settings)
        return Published(
            self._settings,
            graph,
            dict(table.rows),
            findings._replace(outliers=dict.fromkeys(ties, Outlier())),
            self._stretches,
            self._schedule,
            Spectrum(self._weights, graph.constraints, pinned, chosen, reserve, tight),
            graph.constraints.ids[pinned],
            sentences,
            (run, number + 1),
            self._forgetter.past,
        )

    def _withdraw(self, ids: set[int], added: Edges, batch: Batch) -> tuple[Edges, list[int]]:
        """Gives the odometry among them, and the poses that no odometry mentions any more."""
        if not ids:
            return no_edges(), []
        table, odometry = self.table, self.graph.odometry
        table.keep_out(batch.waiting.find(ids), State.ABSENT)
        self._remove(table.closures_among(list(ids)), State.ABSENT)
        went, rows = table.remove_odometry(sorted(ids))
        self.detector.forget(went["id"].tolist(), doubtful=True)
        staying = [odometry.row_of[key] for key in pose_keys(added) & odometry.row_of.keys()]
        gone = odometry.prune(rows, np.array(staying, np.intp))
        self._remove(self.graph.constraints.touching(gone), State.WAITING)
        return went, odometry.keys[gone].tolist()

    def _add(
        self, edges: Edges, withdrawn: set[int], batch: Batch
    ) -> tuple[Edges, IndexArray, Edges]:
        """Gives the odometry, the rows of the closures that found their poses, and the carried."""
        table, waiting = self.table, batch.waiting
        if len(waiting):
            woken = [*waiting.filed_under(pose_keys(edges)), *batch.verdicts]
            edges = concatenated([waiting.find(n for n in woken if n not in withdrawn), edges])
        if len(edges) and (group := self.graph.outgrown(edges)):
            findings = self.detector.findings
            table.rebuild(group)
            self._resume(findings)
        closures = edges.compress(edges["closure"])
        odometry = edges.compress(~edges["closure"]) if len(closures) else edges
        table.add_odometry(odometry)
        carried = closures[:0]
        if len(closures) and self._forgetter.past.forgotten:
            closures, carried = self._forgetter.carry(closures, table, self._settings)
        if not len(closures):
            return odometry, _NO_ROWS, carried
        ready = placed(closures, self.graph.odometry.row_of)
        if not ready.all():
            table.keep_out(closures[~ready], State.WAITING)
        return odometry, table.add_closures(closures.compress(ready)), carried

    def _pin(self, rows: IndexArray, pins: Pins) -> None:
        """Set the flags of these rows. Pinned ones that are no candidates are tested again."""
        if len(rows) and (pins or self._pins):
            table, constraints, keys = self.table, self.graph.constraints, self.graph.odometry.keys
            rows = rows[constraints.is_closure[rows] & (constraints.i[rows] >= 0)]
            ends = keys[constraints.i[rows]], keys[constraints.j[rows]]
            pinned = pins.cover(constraints.ids[rows], *ends)
            unpinned = table.pinned[rows] & ~pinned
            if unpinned.any() or (table.state[rows[pinned]] == State.REJECTED).any():
                self.detector.reconsider()
            table.pinned[rows] = pinned
            outside = np.isin(table.state[rows], [State.REJECTED, State.EVIDENCE])
            table.write(rows[table.pinned[rows] & outside], State.UNTESTED)
        self._pins = pins

    def _ban(self, verdicts: dict[int, str]) -> None:
        if not verdicts:
            return
        table, trusted = self.table, self._trusted()
        rows = table.closures_among([id_ for id_ in verdicts if id_ not in trusted])
        rows = rows[~is_summary(self.graph.constraints.ids[rows])]  # whatever a guess says
        if BELIEVED[table.state[rows]].any():
            self.detector.reconsider()
        self._remove(rows, State.BANNED, verdicts)
        # Those that have no poses were woken by their verdicts, so they are in the log.
        edges, _, states, _ = table.changes()
        judged = np.isin(edges["id"], np.array(list(verdicts), np.uint64))
        waiting = edges[judged & (states == State.WAITING)]
        pinned = (self._pins or Pins()).cover(waiting["id"], waiting["source"], waiting["target"])
        table.keep_out(waiting[~pinned], State.BANNED, verdicts)

    def _screen(self, settle: bool) -> IndexArray:
        """Test the new constraints, or believe all without `screen`. Gives the new candidates."""
        table, constraints = self.table, self.graph.constraints
        if self._settings.screen:
            judged = self.detector.test(self._settings.screen_sigmas, self._trusted(), settle)
        else:
            judged = table.rows[State.REJECTED]
            if self.detector.serial or self.detector.slips:
                self.detector = Detector(self.graph)
        untested = table.rows[State.UNTESTED]
        if not (len(judged) or len(untested)):
            return _NO_ROWS
        # The test also gives ties, and it does not give those that have only been pinned.
        rows = np.concatenate([judged[table.state[judged] > int(State.UNTESTED)], untested])
        outliers, states = self.detector.outliers, table.state[rows]
        false = np.array([id_ in outliers for id_ in constraints.ids[rows].tolist()], bool)
        if false.any():
            rejected = rows[false & (states != State.REJECTED)]
            reasons = {id_: str(outliers[id_]) for id_ in constraints.ids[rejected].tolist()}
            table.write(rejected, State.REJECTED, reasons)
        believed = rows[~false & ~BELIEVED[states]]
        absolute = constraints.i[believed] < 0
        table.write(believed[absolute], State.EVIDENCE)
        return self._enlist(believed[~absolute], recent=True)

    def _loosen(self) -> None:
        """Bring the stretches up to date, and with them the weights that the selection sees."""
        odometry, detector = self.graph.odometry, self.detector
        wrong_ties = len(detector.outliers) > len(self.table.rows[State.REJECTED])
        if self._stretches or detector.slips or wrong_ties:
            known = (_without_withdrawn(old, odometry.archive.index_of) for old in self._stretches)
            intact = [stretch for stretch in known if len(stretch.given)]
            stretches = loosened_odometry(self.graph, detector.findings, intact)
            if list(map(id, stretches)) != list(map(id, self._stretches)):
                self._stretches = stretches
        loosened = concatenated([stretch.loosened for stretch in self._stretches])
        self._weights = OdometryWeights(odometry, loosened)

    def _merger(self, batch: Batch) -> Merger | None:
        noise = self.detector.noise
        return self._forgetter.merger(
            self.table, self._stretches, noise, batch.wishes, self._settings
        )

    def _enter(self, merger: Merger) -> Edges:
        """Gives the odometry that went."""
        findings = self.detector.findings
        went = enter(merger, self.table)
        self._resume(findings)
        self._loosen()
        return went

    def _may_select(self, seen: int) -> bool:
        """Whether more odometry alone may change the selection."""
        allowance = self._settings.allowance(len(self.graph.odometry.row_of), seen)
        if allowance is None:
            return True
        retained, reserve = self.table.rows[State.RETAINED], self.table.rows[State.RESERVE]
        return len(retained) < allowance and len(reserve) > 0

    def _select(
        self, fresh: IndexArray, seen: int, restructured: bool, order: Order | None
    ) -> None:
        table, constraints, settings = self.table, self.graph.constraints, self._settings
        revisable = settings.reserve and settings.dropped_per_pose and not settings.irrevocable
        if order is Order.FINISH and revisable and len(constraints) <= _FEW_TO_SELECT_AMONG:
            # A small budget may need the very closures that the reserve let go.
            dropped = table.in_state(State.EVIDENCE)
            self._enlist(dropped[constraints.i[dropped] >= 0], recent=False)
        rows = table.candidates()
        was_retained = table.state[rows] == int(State.RETAINED)
        candidates = Candidates(
            constraints.ids[rows],
            constraints.links(rows),
            was_retained,
            table.pinned[rows],
            table.recent[rows],
            table.priority[rows],
        )
        selector = Selector(
            self._weights, candidates, self.detector.marginal, settings, self._schedule, seen
        )
        fresh = table.rows[State.RESERVE].searchsorted(fresh)  # the reserve comes first
        decision = selector.select(fresh, restructured, order)
        table.recent[rows], table.priority[rows] = decision.recent, decision.priority
        table.write(rows[decision.retained & ~was_retained], State.RETAINED)
        table.write(rows[was_retained & ~decision.retained], State.RESERVE)
        table.write(rows[decision.dropped], State.EVIDENCE)
        self._schedule = decision.schedule

    def _thin(self) -> None:
        poses, per_pose = len(self.graph.odometry.row_of), self._settings.dropped_per_pose
        self._remove(crowded_evidence(self.table, poses, per_pose), State.FORGOTTEN, doubtful=False)
        self._remove(oldest_rejected(self.table, poses, per_pose), State.BANNED, doubtful=False)

    def _trusted(self) -> set[int]:
        """Ids that must not be rejected."""
        table, rows = self.table, _NO_ROWS
        if self._pins:
            rows = np.append(table.candidates(), table.rows[State.UNTESTED])
            rows = rows[table.pinned[rows]]
        if self._settings.irrevocable:
            rows = np.append(rows, table.rows[State.RETAINED])
        return set(self.graph.constraints.ids[rows].tolist())

    def _enlist(self, rows: IndexArray, recent: bool) -> IndexArray:
        self.table.write(rows, State.RESERVE)
        self.table.recent[rows], self.table.priority[rows] = recent, 0
        return rows

    def _remove(
        self,
        rows: IndexArray,
        state: State,
        reasons: dict[int, str] | None = None,
        doubtful: bool = True,
    ) -> None:
        if len(rows):
            self.detector.forget(self.graph.constraints.ids[rows].tolist(), doubtful)
            self.table.write(rows, state, reasons)

    def _resume(self, findings: Findings) -> None:
        self.detector = Detector(self.graph)
        if findings.noise or findings.outliers or findings.slips:
            self.detector.resume(findings, len(self.graph.constraints))


def _order_after(old: SparsifierSettings, new: SparsifierSettings) -> Order | None:
    if (old.method, old.objective) != (new.method, new.objective):
        return Order.FULL
    return Order.REVISE if old != new else None


def _without_withdrawn(stretch: Stretch, present: Collection[int]) -> Stretch:
    here = [id_ in present for id_ in stretch.given["id"].tolist()]
    if all(here):
        return stretch
    return stretch._replace(given=stretch.given[here], loosened=stretch.loosened[here])
