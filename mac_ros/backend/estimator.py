"""Keep the poses of a changing graph up to date, at a cost that its closures set."""

import logging
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.solver import Solver
from mac_ros.errors import InputError
from mac_ros.graph.edges import Edges, concatenated
from mac_ros.graph.keys import as_key, format_key
from mac_ros.graph.noise import NoiseSettings, in_one_dimension
from mac_ros.graph.poses import Trajectory
from mac_ros.judge.judge import MOST_REFUSED, Judge
from mac_ros.judge.tolerance import WIDEST_LEVEL, Prices
from mac_ros.skeleton.pose_graph import PoseGraph
from mac_ros.skeleton.skeleton import Estimate
from mac_ros.spectral.threads import one_blas_thread

_SIGMAS = 5.0  # as the screen has it by default
_BEYOND_DOUBT = 7.0  # standard deviations; more, since a caller makes this verdict final


@dataclass(frozen=True)
class Report:
    """How the last update went."""

    mode: str = "batch"  # or "incremental"
    seconds: float = 0.0
    cost: float = 0.0
    converged: bool = True
    components: int = 0
    poses: int = 0
    closures: int = 0
    recoveries: int = 0  # failed incremental updates so far, each made good by a batch solve


class Solved(NamedTuple):
    """An Estimator's poses and edges at one moment, to read on any thread."""

    estimate: Estimate
    closures: Edges
    noise: NoiseSettings

    def trajectory(self) -> Trajectory:
        return self.estimate.trajectory()

    def edges(self) -> Edges:
        odometry = self.estimate.skeleton.odometry.archive.edges()
        return in_one_dimension(concatenated([odometry, self.closures]), self.noise)


class Estimator:
    """The best poses for the edges given so far. Use it from one thread at a time.

    `noise` gives planar edges their sigmas off the plane once the graph has a spatial edge.
    """

    def __init__(
        self, settings: BackendSettings | None = None, noise: NoiseSettings | None = None
    ) -> None:
        self.settings = settings or BackendSettings()
        self.report = Report()
        self._start_on(PoseGraph(noise or NoiseSettings()))
        self._solver.solved = True

    @one_blas_thread()
    def update(self, added: Edges, removed_ids: ArrayLike = ()) -> Report:
        """Remove, then add, then solve. Unknown ids and edges already held are ignored.

        After a SolveError the edges are held, the trajectory is the last good one extended by
        dead reckoning, and the next update solves afresh.
        """
        started, graph, upsets = time.perf_counter(), self._graph, self._graph.odometry.upsets
        removed = self._remove(np.asarray(removed_ids, np.uint64).ravel().tolist())
        added = self._unheld(added)
        if not (removed or len(added)) and self._solver.solved:
            return self.report
        if group := graph.outgrown(added):
            self._start_on(graph.rebuilt(group))
        closure = added["closure"]
        self._graph.add_odometry(added[~closure])
        slots = self._graph.add_closures(added[closure])
        self._graph.closures.retained[slots] = True
        # Odometry that only leads on to new poses changes no factor of the skeleton.
        changed = (
            removed or len(slots) or upsets != graph.odometry.upsets or not self._solver.solved
        )
        self._report(started, self._solve(len(slots)) if changed else True)
        return self.report

    def replace(self, edges: Edges) -> Report:
        """Hold exactly these edges."""
        return self.update(edges, np.setdiff1d(self.edges()["id"], edges["id"]))

    def trajectory(self) -> Trajectory:
        """All poses in key order; each component's first pose is at the origin."""
        self.catch_up()
        return self._solver.estimate.trajectory()

    @property
    def rough(self) -> bool:
        """Whether a large graph has been left short of its optimum."""
        return self._solver.rough and self._solver.solved

    def catch_up(self) -> None:
        if self.rough:
            with one_blas_thread():
                self._report(time.perf_counter(), self._solver.solve(catch_up=True))

    def pose(self, key: int | str) -> FloatArray:
        """One pose of the trajectory, as x y z qx qy qz qw, in constant time."""
        return self._graph.group.to_rows(self._solver.estimate.at(self._row(key)))[0]

    def anchor(self, key: int | str) -> int:
        """The first key of a pose's component."""
        row, solver = self._row(key), self._solver
        assert solver.contraction
        skeleton, labels = solver.contraction.skeleton, solver.contraction.components.labels
        anchor = solver.anchors[labels[skeleton.node_before(row)[0]]]
        return int(self._graph.odometry.keys[skeleton.rows[anchor]])

    def closures(self, ids: KeyArray) -> Edges:
        """The held closures with these ids."""
        closures = self._graph.closures
        slots = closures.find(ids.tolist())
        return closures.edges[slots[closures.retained[slots]]]

    def snapshot(self) -> Solved:
        closures = self._graph.closures
        return Solved(
            self._solver.estimate.frozen(), closures.edges[closures.retained], self._graph.noise
        )

    def edges(self) -> Edges:
        """The edges held, in one dimension."""
        return self.snapshot().edges()

    def false_closures(self) -> KeyArray:
        """Ids of the held closures that the rest contradicts. They stay until they are removed."""
        if not (self.settings.judge_closures and self._solver.solved):
            return np.zeros(0, np.uint64)
        if self._suspicious:
            self._hear()
        return self.closures(self._false)["id"] if len(self._false) else self._false

    def _start_on(self, graph: PoseGraph) -> None:
        self._graph, self._solver, self._judge = graph, Solver(graph, self.settings), Judge(graph)
        self._false: KeyArray = np.zeros(0, np.uint64)
        self._solver.recoveries, self._suspicious = self.report.recoveries, len(graph.closures) > 0

    def _row(self, key: int | str) -> IndexArray:
        key = key if type(key) is int and key >= 0 else as_key(key)
        if (row := self._graph.odometry.row_of.get(key)) is None:
            raise InputError(f"there is no pose {format_key(as_key(key))}")
        return np.array([row])

    def _remove(self, ids: list[int]) -> bool:
        """A condemned closure stays on as a witness, so that those after it can overrule it."""
        if not ids:
            return False
        graph, closures = self._graph, self._graph.closures
        slots = np.unique(closures.find(ids))
        slots = slots[closures.retained[slots]]
        odometry, rows = graph.remove_odometry(ids)
        rows = np.concatenate([rows, closures.ends(slots)])
        closures.retained[slots] = False
        self._judge.release(slots[~closures.refused[slots]])
        graph.remove_closures(self._judge.oldest(closures.used & ~closures.retained, MOST_REFUSED))
        held = closures.ends(np.flatnonzero(closures.retained))
        graph.remove_closures(closures.touching(graph.odometry.prune(rows, held)))
        return bool(len(slots) or len(odometry))

    def _unheld(self, edges: Edges) -> Edges:
        """Each once. A witness that comes back is heard anew."""
        graph, closures = self._graph, self._graph.closures
        first = {id_: k for k, id_ in reversed(list(enumerate(edges["id"].tolist())))}
        if first.keys() & closures.slot_of.keys():
            slots = closures.find(list(first))
            graph.remove_closures(slots[~closures.retained[slots]])
        held = graph.odometry.archive.index_of, closures.slot_of
        new = [k for id_, k in first.items() if id_ not in held[0] and id_ not in held[1]]
        return edges if len(new) == len(edges) else edges[np.sort(np.array(new, np.intp))]

    def _solve(self, new_closures: int) -> bool:
        """The judge is called only if the cost rises more than the graph's own noise explains."""
        solver, group, closures = self._solver, self._graph.group, self._graph.closures
        cost, suspicious, self._suspicious = solver.cost, self._suspicious, True
        level = max(2 * cost / group.dof / (self.report.closures + 1), 1 / WIDEST_LEVEL)
        incremental, price = solver.solve(), Prices.of(_SIGMAS, group).closure
        self._suspicious = (
            suspicious
            or 2 * (solver.cost - cost) > level * (price + 2 * group.dof * new_closures)
            or solver.worst_new > 2 * level * price
            or (new_closures > 0 and bool((closures.refused & closures.retained).any()))
        )
        return incremental

    @one_blas_thread()
    def _hear(self) -> None:
        started, self._suspicious = time.perf_counter(), False
        stretches = self._judge.hear(_SIGMAS, thorough=True)
        closures = self._graph.closures
        refused = np.flatnonzero(closures.refused & ~closures.contested)
        self._false = closures.edges["id"][refused[self._judge.sigmas(refused) > _BEYOND_DOUBT]]
        for stretch in stretches:
            logging.getLogger("mac_ros").warning("%s", stretch)
        if stretches:
            self._report(started, self._solver.solve())

    def _report(self, started: float, incremental: bool) -> None:
        solver = self._solver
        self.report = Report(
            "incremental" if incremental else "batch",
            time.perf_counter() - started,
            solver.cost,
            solver.converged,
            len(solver.anchors),
            len(self._graph.odometry.row_of),
            len(solver.contraction.slots) if solver.contraction else 0,
            solver.recoveries,
        )
