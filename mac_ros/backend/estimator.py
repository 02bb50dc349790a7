"""The back end's interface: edges in, poses out."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.backend.assumed_tilts import AssumedTilts
from mac_ros.backend.change import GraphChange, checked, new_among
from mac_ros.backend.covariance import Marginals
from mac_ros.backend.screen import Screen
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.tracker import Job, Tracker
from mac_ros.errors import InputError, SolveError
from mac_ros.estimation.estimate import trajectory_of
from mac_ros.estimation.evidence import Evidence
from mac_ros.estimation.noise import NoiseModel, SensorNoise
from mac_ros.estimation.refinement import Refined
from mac_ros.geometry.poses import Trajectory, compose, to_matrices
from mac_ros.graph.covariances import NoiseSettings, in_one_dimension
from mac_ros.graph.edges import Edges, concatenated, no_edges
from mac_ros.graph.heirs import Heirs
from mac_ros.graph.keys import as_ids, as_key, format_key
from mac_ros.graph.links import EdgeSlots
from mac_ros.graph.placement import Start
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.graph.summaries import is_summary
from mac_ros.online.reports import Cycle
from mac_ros.outliers.verdicts import Stretch
from mac_ros.spectral.threads import one_blas_thread

_FEW = 10  # new closures, up to which an update is incremental however few are held
_NONE = np.zeros(0, np.uint64)


@dataclass(frozen=True)
class Report:
    """How the last update went."""

    mode: str = "batch"  # or "incremental": it went on from the last estimate
    seconds: float = 0.0
    cost: float = 0.0
    converged: bool = True
    components: int = 0
    poses: int = 0
    closures: int = 0
    recoveries: int = 0  # failed updates so far, each made good by a solve from scratch
    evidence: int = 0  # closures and absolute measurements that count, beyond the retained


@dataclass(frozen=True, kw_only=True)
class _Keywords(NoiseSettings, BackendSettings):
    """All that an Estimator can be told."""


class Solved(NamedTuple):
    """An Estimator's poses and edges at one moment, to read on any thread."""

    graph: PoseGraph
    poses: FloatArray  # by row; the newest may meanwhile be fitted again
    closures: Edges
    level: frozenset[int]  # the first key of each component that gravity has levelled

    def trajectory(self) -> Trajectory:
        return trajectory_of(self.graph.odometry, self.poses)

    def edges(self) -> Edges:
        odometry = self.graph.odometry.archive.edges()
        return in_one_dimension(concatenated([odometry, self.closures]), self.graph.noise)

    def evidence(self) -> Edges:
        """All closures and absolute measurements that count, the retained among them."""
        return self.graph.constraints.edges(np.flatnonzero(self.graph.constraints.is_closure))


class Estimator:
    """The best poses for the edges given so far. Use it from one thread at a time.

    Keywords name settings, and overrule the two groups of them. The default sigmas apply to planar
    edges off the plane, once the graph has a spatial edge.
    """

    refines = True  # False leaves the scheduled refinements to whoever calls `refinement`

    def __init__(
        self,
        settings: BackendSettings | None = None,
        noise: NoiseSettings | None = None,
        **keywords: Any,
    ) -> None:
        settings, noise = settings or BackendSettings(), noise or NoiseSettings()
        if keywords:
            values = settings.values_of(BackendSettings) | noise.values_of(NoiseSettings)
            settings = noise = _Keywords(**values | _Keywords.known(keywords))
        self.settings = settings
        self.starts: Mapping[int, Start] = {}  # as a source has stated them; replace, never change
        self._assumed = AssumedTilts()
        self.report = Report()
        self._retained, self._screen = EdgeSlots(), Screen()
        self._learnt: tuple[SensorNoise, ...] = ()
        self._position: tuple[int, int] | None = None  # of the last cycle followed
        self._marginals: Marginals | None = None
        self._heirs = Heirs()
        self._start_on(PoseGraph(noise))

    def follow(self, cycle: Cycle) -> Report:
        """Take all that a cycle has to give: edges, dropped closures, and the learnt noise.

        If cycles were missed, or the sparsifier has started again, it takes the whole graph.
        """
        if not isinstance(cycle, Cycle):
            raise InputError(
                f"follow takes what Sparsifier.cycle gives, not {type(cycle).__name__}"
            )
        if cycle.position == self._position:
            return self.report
        run, number = cycle.position
        is_next = self._position == (run, number - 1) or (self._position is None and number <= 1)
        in_step = is_next and not cycle.idle
        self._position = None  # until this has succeeded
        if in_step or cycle.whole is None:
            self.take(cycle.added, cycle.removed["id"], cycle.evidence)
        else:
            self.take_whole(*cycle.whole())
        self._position = cycle.position
        return self.report

    def update(self, added: Edges, removed_ids: ArrayLike = ()) -> Report:
        """Remove, then add, then solve. Unknown ids and edges already held are ignored.

        After a SolveError the edges are held, the trajectory is the last good one extended by
        dead reckoning, and the next update solves afresh.
        """
        return self.take(checked(added), as_ids(removed_ids), None)

    def replace(self, edges: Edges) -> Report:
        """Hold exactly these edges."""
        return self.take_whole(checked(edges), None)

    def take(self, added: Edges, removed: KeyArray, evidence: Evidence | None) -> Report:
        """A change of the retained graph. Without `evidence`, just its closures count."""
        evidence = evidence or Evidence(added[added["closure"]], removed, self._learnt)
        self._heirs = evidence.heirs or self._heirs
        return self._apply(GraphChange.of(added, removed, evidence))

    def take_whole(self, edges: Edges, evidence: Evidence | None) -> Report:
        """Like `take`, but hold nothing else."""
        evidence = evidence or Evidence(edges[edges["closure"]], _NONE, self._learnt)
        held = self.snapshot()
        removed = np.setdiff1d(held.edges()["id"], edges["id"])
        retracted = np.setdiff1d(held.evidence()["id"], evidence.added["id"])
        return self.take(edges, removed, evidence._replace(retracted=retracted))

    def trajectory(self) -> Trajectory:
        """All poses in key order, at the optimum of all that counts.

        A component is in the frame of its absolute measurements, or else starts at the origin.
        Where gravity is measured, z is up.
        """
        self.catch_up()
        return trajectory_of(self._graph.odometry, self._tracker.poses)

    def pose(self, key: int | str) -> FloatArray:
        """One pose of the trajectory, as x y z qx qy qz qw, in constant time.

        A pose that was forgotten a short while ago moves with a survivor.
        """
        key = key if type(key) is int and key >= 0 else as_key(key)
        if key not in self._graph.odometry.row_of and key in self._heirs:
            heir, heir_T_key = self._heirs.heir_of(key)
            return compose(self.pose(heir), heir_T_key)
        return self._graph.group.to_rows(self._tracker.poses[self._row(key)])[0]

    def matrix(self, key: int | str) -> FloatArray:
        """The same pose as a 4 × 4 matrix."""
        return to_matrices(self.pose(key))

    @one_blas_thread()
    def covariance(self, key: int | str) -> FloatArray:
        """Of a pose: 6 × 6, translation first, along the axes that `pose` is given in."""
        row = self._row(key)
        if not (self._marginals and self._marginals.current):
            kernel = self.settings.robust_kernel
            self._marginals = Marginals(
                self._graph, self._tracker, self._retained_ids(), kernel, self._marginals
            )
        return self._marginals.of(int(row[0]))

    def false_closures(self) -> KeyArray:
        """Ids of the held closures that the rest contradicts. They stay until they are removed.

        It may also loosen odometry that has slipped, and solve again. After `follow` with the
        screen on it names nothing, since the sparsifier has tested them, and can change its mind.
        """
        if self._tracker.doubted or self._learnt or not self.settings.judge_closures:
            return _NONE
        if self._screen.due:
            before = self._screen.stretches
            self._screen.run(self._graph.odometry.archive.edges(), self.snapshot().evidence())
            self._loosen(before, self._screen.stretches)
        return self.closures(self._screen.false)["id"] if len(self._screen.false) else _NONE

    @property
    def planar(self) -> bool:
        return self._graph.group.planar

    @property
    def rough(self) -> bool:
        """Whether the poses have been left short of their optimum."""
        return not (self._tracker.optimal or self._tracker.doubted)

    @one_blas_thread()
    def catch_up(self) -> None:
        self._refine(final=True)

    def refinement(self, final: bool = False) -> Job | None:
        """One that is due. Call its `run` on any thread, and then `adopt` on this one."""
        return self._tracker.refinement(final)

    def adopt(self, job: Job, refined: Refined) -> None:
        self._tracker.adopt(job, refined, self._retained_ids)
        self.report = replace(
            self.report, cost=self._tracker.cost, converged=self._tracker.converged
        )

    def anchor(self, key: int | str) -> int:
        """The first key of a pose's component."""
        return int(self._graph.odometry.keys[self._tracker.pieces.anchor_row(self._row(key))])

    def located(self, key: int | str) -> bool:
        """Whether a pose is given in the frame of absolute measurements."""
        return self._tracker.pieces.located(self._row(key))

    def is_level(self, key: int | str) -> bool:
        """Whether gravity has been measured in a pose's component."""
        [label] = self._tracker.pieces.labels(self._row(key))
        return bool(self._level()[label])

    def closures(self, ids: KeyArray) -> Edges:
        """The held closures with these ids."""
        return self._retained.edges[self._retained.find(ids.tolist())]

    def snapshot(self) -> Solved:
        closures = self._retained.edges[self._retained.used]
        level = self._graph.odometry.keys[self._tracker.pieces.anchor_rows[self._level()]]
        return Solved(
            self._graph.frozen(), self._tracker.poses, closures, frozenset(level.tolist())
        )

    def edges(self) -> Edges:
        """The odometry and the retained closures, in one dimension."""
        return self.snapshot().edges()

    def _start_on(self, graph: PoseGraph, version: int = 0) -> None:
        self._graph, self._tracker = graph, Tracker(graph, self.settings, version)
        self._learn(self._learnt)
        self._marginals = None

    def _row(self, key: int | str) -> IndexArray:
        key = key if type(key) is int and key >= 0 else as_key(key)
        if (row := self._graph.odometry.row_of.get(key)) is None:
            raise InputError(f"there is no pose {format_key(as_key(key))}")
        return np.array([row])

    def _level(self) -> BoolArray:
        """By the label of each component."""
        pieces = self._tracker.pieces
        if self.planar:
            return np.zeros_like(pieces.gauge.level)
        level = pieces.gauge.level.copy()
        rows = self._graph.constraints.j[self._assumed.indices(self._graph)]
        level[pieces.labels(rows)] = False
        return level

    def _retained_ids(self) -> KeyArray:
        return self._retained.edges["id"][self._retained.used]

    @one_blas_thread()
    def _apply(self, change: GraphChange) -> Report:
        started, before = time.perf_counter(), self.report
        failed_before = self._tracker.doubted
        removed = self._remove(change)
        repinned = self._tracker.note_pins(change.pinned)
        counted, closures = self._add(change)
        self._graph.constraints.pinned = change.pinned
        relearnt = change.noise != self._learnt
        if not (removed or len(counted) or len(closures) or relearnt or repinned or failed_before):
            return before
        if relearnt:
            self._learn(change.noise)
        afresh = self._solve(counted)
        many = len(closures) > max(_FEW, len(self._retained) / 2)
        mode = "batch" if afresh or many or not before.poses else "incremental"
        recoveries = before.recoveries + 1 if failed_before else before.recoveries
        self.report = self._report(mode, time.perf_counter() - started, recoveries)
        if len(closures) and self.settings.judge_closures and not self._learnt:
            self._screen.note_solved(before.cost, self.report.cost, before.closures, len(closures))
            self._screen.note_residuals(self._tracker.chi2(closures["id"]))
        return self.report

    def _solve(self, counted: Edges) -> bool:
        """Gives whether the map was started afresh. After a failure, the next solve does that."""
        try:
            afresh = self._tracker.update(self._retained_ids)
            if self._assumed.renew(self._graph, self._tracker, self.starts, counted):
                afresh |= self._tracker.update(self._retained_ids)
            if self.refines:
                self._refine(final=False)
        except SolveError:
            self._tracker.note_failure()
            raise
        except np.linalg.LinAlgError as error:
            self._tracker.note_failure()
            raise SolveError(f"the graph's noise spans too wide a range: {error}") from error
        return afresh

    def _remove(self, change: GraphChange) -> bool:
        """Gives whether anything went. Poses that nothing mentions any more go too."""
        if not (len(change.removed) or len(change.retracted)):
            return False
        graph, constraints = self._graph, self._graph.constraints
        ids = list(dict.fromkeys(change.removed.tolist()))
        slots = self._retained.find(ids)
        evicted = self._retained.edges[slots]
        self._screen.note_removed(evicted)
        self._retained.remove(slots)
        odometry, rows = graph.remove_odometry(ids)
        indices = constraints.find(change.retracted)
        indices = indices[constraints.is_closure[indices]]
        if not (len(odometry) or len(indices)):
            return len(evicted) > 0
        rows = np.concatenate([rows, constraints.i[indices], constraints.j[indices]])
        assumed = self._assumed.indices(graph)  # they must not keep a pose alive
        assumed = assumed[np.isin(constraints.j[assumed], rows)]
        graph.remove_closures(np.union1d(indices, assumed))
        graph.odometry.prune(rows[rows >= 0], constraints.i, constraints.j)
        # The map rests on the odometry, and on the closures that MAC retains.
        supporting = len(odometry) > 0 or np.isin(evicted["id"], change.retracted).any()
        self._tracker.note_removal(bool(supporting))
        return True

    def _add(self, change: GraphChange) -> tuple[Edges, Edges]:
        """Gives what is new of the edges that count, and of the retained closures."""
        counted = new_among(change.counted, self._graph.holds(change.counted))
        group = self._graph.outgrown(counted)
        if np.count_nonzero(is_summary(counted["id"])):  # they come in place of most of the graph
            graph = self._graph.rebuilt(group or self._graph.group, counted[~counted["closure"]])
            graph.add(counted[counted["closure"]])
            self._start_on(graph, self._tracker.version + 1)
        else:
            if group:
                self._start_on(self._graph.rebuilt(group), self._tracker.version + 1)
            self._graph.add(counted)
        known = [id_ in self._retained.slot_of for id_ in change.retained["id"].tolist()]
        closures = new_among(change.retained, known)
        if len(closures):
            self._retained.add(closures, *self._graph.ends(closures))
        return counted, closures

    def _learn(self, noise: tuple[SensorNoise, ...]) -> None:
        self._learnt = noise
        self._tracker.learn(NoiseModel.of(noise, self._graph.odometry))

    def _refine(self, final: bool) -> None:
        job = self.refinement(final)
        if job:
            self.adopt(job, job.run())

    def _loosen(self, before: list[Stretch], now: list[Stretch]) -> None:
        if [each[:2] for each in before] != [each[:2] for each in now]:
            held = self._graph.odometry.archive.index_of
            edges = concatenated(
                [*(each.loosened for each in now), *(each.given for each in before)]
            )
            edges = edges[[id_ in held for id_ in edges["id"].tolist()]]
            self.take(
                edges, edges["id"], Evidence(no_edges(), _NONE, (), self._graph.constraints.pinned)
            )
            for stretch in now:
                logging.getLogger("mac_ros").warning("%s", stretch)

    def _report(self, mode: str, seconds: float, recoveries: int) -> Report:
        tracker, graph = self._tracker, self._graph
        measured = len(graph.constraints) - len(self._assumed.indices(graph))
        return Report(
            mode,
            seconds,
            tracker.cost,
            tracker.converged,
            tracker.pieces.gauge.count,
            len(graph.odometry.row_of),
            len(self._retained),
            recoveries,
            measured - len(graph.odometry.ties) - len(self._retained),
        )
