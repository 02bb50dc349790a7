"""Keep the poses of a changing graph up to date, incrementally where that is quicker."""

import time
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.arrays import BoolArray, FloatArray, KeyArray
from mac_ros.backend import batch, factors
from mac_ros.backend.guess import STRAINED
from mac_ros.backend.incremental import Incremental
from mac_ros.backend.problem import Problem
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.verdict import false_closures
from mac_ros.errors import InputError, SolveError
from mac_ros.graph import poses
from mac_ros.graph.edges import Edges, no_edges
from mac_ros.graph.keys import as_key, format_key
from mac_ros.graph.noise import NoiseSettings, in_one_dimension
from mac_ros.graph.poses import Trajectory
from mac_ros.graph.spanning import chain_poses, component_labels
from mac_ros.spectral.threads import one_blas_thread

# Every changed closure has iSAM2 redo a path to the root of its tree; many redo all of it.
_MOST_INCREMENTAL_CLOSURES = 10
_MOST_INCREMENTAL_POSES = 20_000  # new at once; one longer call would stall other threads
_LARGE_TURN = 0.5  # radians of error from which a descent may close a loop the wrong way round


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


class Estimator:
    """The best poses for the edges given so far. Use it from one thread at a time.

    `noise` gives planar edges their sigmas off the plane once the graph has a spatial edge.
    """

    def __init__(
        self, settings: BackendSettings | None = None, noise: NoiseSettings | None = None
    ) -> None:
        self.settings = settings or BackendSettings()
        self.report = Report()
        self._noise = noise or NoiseSettings()
        self._given = no_edges()
        self._problem = Problem(self._given)
        self._between: list[Any] = []  # the factor of each edge
        self._estimate: FloatArray = np.zeros((0, 7))
        self._solved = True
        self._recoveries = 0
        self._incremental: Incremental | None = None
        self._verdict: KeyArray | None = None

    @one_blas_thread()
    def update(self, added: Edges, removed_ids: ArrayLike = ()) -> Report:
        """Remove, then add, then solve. Unknown ids and edges already held are ignored.

        After a SolveError the edges are held, the trajectory is the last good one extended by
        dead reckoning, and the next update solves afresh.
        """
        started = time.perf_counter()
        kept = ~np.isin(self._given["id"], np.asarray(removed_ids, np.uint64))
        added = added[np.sort(np.unique(added["id"], return_index=True)[1])]
        added = added[~np.isin(added["id"], self._given["id"][kept])]
        if kept.all() and not len(added) and self._solved:
            return self.report

        old, was_solved = self._problem, self._solved
        self._change(kept, added)
        problem, self._solved = self._problem, False
        new = np.arange(len(problem.edges)) >= kept.sum()
        changed_closures = added["closure"].sum() + old.edges["closure"][~kept].sum()
        if changed_closures or not kept.all() or len(added) != len(problem.keys) - len(old.keys):
            self._verdict = None  # only odometry that leads to new poses leaves it as it was

        # Iterating from the old estimate is sound unless pieces met or a loop is far from closed.
        old_anchors = old.keys[old.anchors]
        survivors = old_anchors[np.isin(old_anchors, problem.keys)]
        anchors = problem.keys[problem.anchors]
        warm = was_solved and len(survivors) > 0 and bool(np.isin(survivors, anchors).all())
        turn = np.linalg.norm(problem.errors(self._estimate)[new, 3:], axis=1).max(initial=0)
        small = (
            warm
            and turn < _LARGE_TURN
            and problem.planar == old.planar
            and changed_closures <= _MOST_INCREMENTAL_CLOSURES
            and len(added) <= _MOST_INCREMENTAL_POSES
            and np.isin(old.keys, problem.keys).all()
            and np.array_equal(anchors[np.isin(anchors, old.keys)], old_anchors)
        )
        incremental = small and self._step(new)
        converged = incremental or self._solve(new, warm, suspect=turn >= _LARGE_TURN)
        self._solved = True
        self.report = Report(
            "incremental" if incremental else "batch",
            time.perf_counter() - started,
            problem.cost(self._estimate, self.settings),
            converged,
            len(anchors),
            len(problem.keys),
            int(problem.edges["closure"].sum()),
            self._recoveries,
        )
        return self.report

    def replace(self, edges: Edges) -> Report:
        """Hold exactly these edges."""
        return self.update(edges, np.setdiff1d(self._given["id"], edges["id"]))

    def trajectory(self) -> Trajectory:
        """All poses in key order; each component's first pose is at the origin."""
        return Trajectory(self._problem.keys, self._estimate)

    def pose(self, key: int | str) -> FloatArray:
        """One pose of the trajectory, as x y z qx qy qz qw."""
        keys = np.array([as_key(key)], np.uint64)
        if not np.isin(keys, self._problem.keys).all():
            raise InputError(f"there is no pose {format_key(int(keys[0]))}")
        return self.trajectory().at(keys)[0]

    def anchor(self, key: int) -> int:
        """The first key of a pose's component."""
        problem = self._problem
        label = problem.labels[np.searchsorted(problem.keys, np.uint64(key))]
        return int(problem.keys[problem.anchors[label]])

    def closures(self, ids: KeyArray) -> Edges:
        """The held closures with these ids."""
        return self.edges()[np.isin(self.edges()["id"], ids)]

    def snapshot(self) -> Any:
        """Has trajectory() and edges() as they are now, for any thread."""
        return copy(self)

    def edges(self) -> Edges:
        """The edges held, in one dimension."""
        return self._problem.edges

    @one_blas_thread()
    def false_closures(self) -> KeyArray:
        """Ids of the held closures that the rest contradicts. They stay until they are removed."""
        if not (self.settings.judge_closures and self._solved):
            return np.zeros(0, np.uint64)
        if self._verdict is None:
            self._verdict = np.zeros(0, np.uint64)
            with suppress(SolveError):  # a graph too singular to judge condemns nothing
                self._verdict = false_closures(self._problem, self._estimate)
        return self._verdict

    def _change(self, kept: BoolArray, added: Edges) -> None:
        """Take the new set of edges, and extend the estimate to new poses by dead reckoning."""
        old, given = self._problem, np.concatenate([self._given[kept], added])
        problem = Problem(in_one_dimension(given, self._noise))
        between = list(compress(self._between, kept)) if problem.planar == old.planar else []
        fresh = problem.edges[len(between) :]
        between += factors.between_factors(fresh, problem.planar, self.settings)

        known = np.isin(problem.keys, old.keys)
        estimate: FloatArray = np.tile(poses.IDENTITY, (len(known), 1))
        estimate[known] = self.trajectory().at(problem.keys[known])
        # Odometry first, so that no pose is placed by a closure that may be false.
        for usable in (~given["closure"], np.ones(len(given), bool)):
            if not known.all():
                i, j = problem.i[usable], problem.j[usable]
                estimate = chain_poses(estimate, known, i, j, given["pose"][usable])
                piece = component_labels(len(known), i, j)
                known = np.isin(piece, piece[known])
        if problem.planar:
            estimate = poses.from_planar(poses.to_planar(estimate))
        self._given, self._problem, self._between = given, problem, between
        self._estimate = problem.anchored(estimate)

    def _step(self, new: BoolArray) -> bool:
        """Try iSAM2; False if a batch solve has to follow."""
        problem = self._problem
        self._incremental = self._incremental or Incremental()
        try:
            estimate = self._incremental.update(problem, self._between, self._estimate)
        except (RuntimeError, IndexError, ValueError):  # how GTSAM's exceptions arrive
            self._recoveries += 1
            return False
        if estimate is None or self._strains(estimate, new):
            return False
        self._estimate = estimate
        return True

    def _solve(self, new: BoolArray, warm: bool, suspect: bool) -> bool:
        """Solve in batch, from the old estimate, afresh or both; True if that converged."""
        problem, between, settings = self._problem, self._between, self.settings
        self._incremental = None
        if not len(problem.edges):
            return True
        solution = None
        if warm:
            with suppress(SolveError):
                solution = batch.refine(problem, between, self._estimate, settings)
        if solution is None:
            solution = batch.solve_afresh(problem, between, settings)
        elif suspect or not solution.converged or self._strains(solution.trajectory.poses, new):
            with suppress(SolveError):
                solution = batch.solve_afresh(problem, between, settings, solution)
        self._estimate = solution.trajectory.poses
        return solution.converged

    def _strains(self, estimate: FloatArray, new: BoolArray) -> bool:
        """Whether the kernel has all but switched off a new closure."""
        return bool((self._problem.trust(estimate, self.settings)[new] < STRAINED).any())
