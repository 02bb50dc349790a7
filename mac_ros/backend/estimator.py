"""The back end's interface: edges in, poses out."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.backend.covariance import Marginals
from mac_ros.backend.screen import Screen
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.tracker import Job, Tracker
from mac_ros.errors import InputError, SolveError
from mac_ros.estimation.estimate import trajectory_of
from mac_ros.estimation.evidence import Evidence
from mac_ros.estimation.noise import NoiseModel, SensorNoise
from mac_ros.estimation.refinement import Refined
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.covariances import NoiseSettings, in_one_dimension
from mac_ros.graph.edges import Edges, concatenated, no_edges
from mac_ros.graph.keys import as_key, format_key
from mac_ros.graph.links import EdgeSlots
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.online.reports import Cycle
from mac_ros.outliers.verdicts import Stretch
from mac_ros.spectral.threads import one_blas_thread

_FEW = 250  # closures, below which `update` can afford to solve for all of them each time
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


class Solved(NamedTuple):
    """An Estimator's poses and edges at one moment, to read on any thread."""

    graph: PoseGraph
    poses: Callable[[], FloatArray]
    closures: Edges

    def trajectory(self) -> Trajectory:
        return trajectory_of(self.graph.odometry, self.poses())

    def edges(self) -> Edges:
        odometry = self.graph.odometry.archive.edges()
        return in_one_dimension(concatenated([odometry, self.closures]), self.graph.noise)

    def evidence(self) -> Edges:
        """All closures and absolute measurements that count, the retained among them."""
        return self.graph.constraints.edges(np.flatnonzero(self.graph.constraints.is_closure))


class Estimator:
    """The best poses for the edges given so far. Use it from one thread at a time.

    `noise` gives planar edges their sigmas off the plane once the graph has a spatial edge.
    """

    refines = True  # False leaves the scheduled refinements to whoever calls `refinement`

    def __init__(
        self, settings: BackendSettings | None = None, noise: NoiseSettings | None = None
    ) -> None:
        self.settings = settings or BackendSettings()
        self.report = Report()
        self._retained, self._screen = EdgeSlots(), Screen()
        self._learnt: tuple[SensorNoise, ...] = ()
        self._position: tuple[int, int] | None = None  # of the last cycle followed
        self._following = self._failed = False
        self._marginals: Marginals | None = None
        self._start_on(PoseGraph(noise or NoiseSettings()))

    def follow(self, cycle: Cycle) -> Report:
        """Take all that a cycle has to give: edges, dropped closures, and the learnt noise.

        If cycles were missed, or the sparsifier has started again, it takes the whole graph.
        """
        run, number = cycle.position
        if cycle.position == self._position:
            return self.report
        in_step = self._position == (run, number - 1) or (self._position is None and number <= 1)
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
        return self.take(added, np.asarray(removed_ids, np.uint64).ravel(), None)

    def replace(self, edges: Edges) -> Report:
        """Hold exactly these edges."""
        return self.take_whole(edges, None)

    def take_whole(self, edges: Edges, evidence: Evidence | None) -> Report:
        """Like `take`, but hold nothing else."""
        held = self.snapshot()
        gone = np.setdiff1d(held.edges()["id"], edges["id"])
        counted = held.evidence()["id"]
        if evidence is None:
            return self.take(edges, np.union1d(gone, np.setdiff1d(counted, edges["id"])), None)
        new = evidence.added[~np.isin(evidence.added["id"], counted)]
        retracted = np.setdiff1d(counted, evidence.added["id"])
        return self.take(edges, gone, evidence._replace(added=new, retracted=retracted))

    @one_blas_thread()
    def take(self, added: Edges, removed: KeyArray, evidence: Evidence | None) -> Report:
        """What `follow` and `update` come down to. Without `evidence`, the closures given count."""
        started, gone = time.perf_counter(), removed.tolist()
        if len(slots := self._retained.find(list(dict.fromkeys(gone)))):
            self._screen.note_removed(self._retained.edges[slots])
            self._retained.remove(slots)
        added = self._unheld(added, gone)
        closures, odometry = added[:0], added
        if (closure := added["closure"]).any():
            closures, odometry = added[closure], added[~closure]
        self._following = evidence is not None
        if evidence is None:
            counted = self._graph.constraints.ids[self._graph.constraints.find(closures["id"])]
            new = closures[~np.isin(closures["id"], np.setdiff1d(counted, removed))]
            evidence = Evidence(new, removed, self._learnt)
        steps = len(self._graph.odometry.archive.index_of)
        lost = bool(gone or len(evidence.retracted)) and self._remove(gone, evidence.retracted)
        # MAC retains the closures that the map rests on.
        shaken = lost and (
            steps > len(self._graph.odometry.archive.index_of)
            or bool(np.isin(evidence.retracted, removed).any())
        )
        changed = lost or len(slots) or len(added) or len(evidence.added)
        if not (changed or self._failed or evidence.noise != self._learnt):
            return self.report
        edges = concatenated([odometry, evidence.added]) if len(evidence.added) else odometry
        if group := self._graph.outgrown(edges):
            self._start_on(self._graph.rebuilt(group), self._tracker.version + 1)
        tracks = len(self._graph.odometry.tracks)
        self._graph.add(edges)
        if len(closures) and len(closures := closures[~is_absolute(closures)]):
            self._retained.add(closures, *self._graph.ends(closures))
        if evidence.noise != self._learnt or tracks != len(self._graph.odometry.tracks):
            self._learnt = evidence.noise
            self._tracker.learn(NoiseModel.of(self._learnt, self._graph.odometry))
        before, few = self.report, len(closures) <= max(10, len(self._retained) / 2)
        self._solve(lost, shaken)
        self._report(started, few and not self._tracker.afresh and before.poses > 0)
        self._screen.note_solved(before.cost, self.report.cost, before.closures, len(closures))
        if (
            len(closures)
            and self.settings.judge_closures
            and not (self._learnt or self._screen.due)
        ):
            self._screen.note_residuals(self._tracker.chi2(closures["id"]))
        return self.report

    def trajectory(self) -> Trajectory:
        """All poses in key order, at the optimum of all that counts.

        A component is in the frame of its absolute measurements, or else starts at the origin.
        """
        self.catch_up()
        return trajectory_of(self._graph.odometry, self._tracker.frozen()())

    def pose(self, key: int | str) -> FloatArray:
        """One pose of the trajectory, as x y z qx qy qz qw, in constant time."""
        return self._graph.group.to_rows(self._tracker.at(self._row(key)))[0]

    @one_blas_thread()
    def covariance(self, key: int | str) -> FloatArray:
        """Of a pose: 6 × 6, translation first, along the axes that `pose` is given in."""
        row = self._row(key)
        if not (self._marginals and self._marginals.current):
            kernel = self.settings.robust_kernel
            self._marginals = Marginals(self._graph, self._tracker, self._retained_ids(), kernel)
        return self._marginals.of(int(row[0]))

    def false_closures(self) -> KeyArray:
        """Ids of the held closures that the rest contradicts. They stay until they are removed.

        It may also loosen odometry that has slipped, and solve again. After `follow` with the
        screen on it names nothing, since the sparsifier has tested them, and can change its mind.
        """
        if self._failed or self._learnt or not self.settings.judge_closures:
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
        return not (self._tracker.optimal or self._failed)

    @one_blas_thread()
    def catch_up(self) -> None:
        if self.rough and (job := self.refinement(final=True)):
            self.adopt(job, job.run())

    def refinement(self, final: bool = False) -> Job | None:
        """One that is due. Call its `run` on any thread, and then `adopt` on this one."""
        return None if self._failed else self._tracker.refinement(self._retained_ids, final)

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

    def closures(self, ids: KeyArray) -> Edges:
        """The held closures with these ids."""
        return self._retained.edges[self._retained.find(ids.tolist())]

    def snapshot(self) -> Solved:
        return Solved(
            self._graph.frozen(), self._tracker.frozen(), self._retained.edges[self._retained.used]
        )

    def edges(self) -> Edges:
        """The odometry and the retained closures, in one dimension."""
        return self.snapshot().edges()

    def _start_on(self, graph: PoseGraph, version: int = 0) -> None:
        self._graph, self._tracker = graph, Tracker(graph, self.settings, version)
        self._tracker.learn(NoiseModel.of(self._learnt, graph.odometry))
        self._marginals = None

    def _row(self, key: int | str) -> IndexArray:
        key = key if type(key) is int and key >= 0 else as_key(key)
        if (row := self._graph.odometry.row_of.get(key)) is None:
            raise InputError(f"there is no pose {format_key(as_key(key))}")
        return np.array([row])

    def _retained_ids(self) -> KeyArray:
        return self._retained.edges["id"][self._retained.used]

    def _unheld(self, edges: Edges, leaving: list[int]) -> Edges:
        """Each once."""
        first = {id_: k for k, id_ in reversed(list(enumerate(edges["id"].tolist())))}
        held, gone = self._graph.odometry.archive.index_of, set(leaving)
        retained = self._retained.slot_of
        new = [k for id_, k in first.items() if id_ in gone or not (id_ in held or id_ in retained)]
        return edges if len(new) == len(edges) else edges[np.sort(np.array(new, np.intp))]

    def _remove(self, odometry: list[int], closures: KeyArray) -> bool:
        """Whether any of them counted. Poses that nothing mentions any more go too."""
        graph, constraints = self._graph, self._graph.constraints
        edges, rows = graph.remove_odometry(odometry)
        indices = constraints.find(closures)
        if not (len(edges) or len(indices := indices[constraints.is_closure[indices]])):
            return False
        rows = np.concatenate([rows, constraints.i[indices], constraints.j[indices]])
        graph.remove_closures(indices[constraints.is_closure[indices]])
        graph.odometry.prune(rows[rows >= 0], constraints.i, constraints.j)
        return True

    def _solve(self, lost: bool, shaken: bool) -> None:
        exact = len(self._graph.constraints) < _FEW and not self._following
        recovering, self._failed = self._failed, True
        try:
            self._tracker.update(
                self._retained_ids, lost, shaken or recovering, exact or recovering
            )
            self._failed = False
            if self.refines and not exact and (job := self.refinement()):
                self.adopt(job, job.run())
        except np.linalg.LinAlgError as error:
            raise SolveError(f"the graph's noise spans too wide a range: {error}") from error
        if recovering:
            self.report = replace(self.report, recoveries=self.report.recoveries + 1)

    def _loosen(self, before: list[Stretch], now: list[Stretch]) -> None:
        if [each[:2] for each in before] != [each[:2] for each in now]:
            held = self._graph.odometry.archive.index_of
            edges = concatenated(
                [*(each.loosened for each in now), *(each.given for each in before)]
            )
            edges = edges[[id_ in held for id_ in edges["id"].tolist()]]
            self.take(edges, edges["id"], Evidence(no_edges(), _NONE, ()))
            for stretch in now:
                logging.getLogger("mac_ros").warning("%s", stretch)

    def _report(self, started: float, incremental: bool) -> None:
        tracker, graph = self._tracker, self._graph
        self.report = Report(
            "incremental" if incremental else "batch",
            time.perf_counter() - started,
            tracker.cost,
            tracker.converged,
            tracker.pieces.gauge.count,
            len(graph.odometry.row_of),
            len(self._retained),
            self.report.recoveries,
            len(graph.constraints) - len(graph.odometry.ties) - len(self._retained),
        )
