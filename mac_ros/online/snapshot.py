"""The table as one cycle sees it: poses numbered, and closures without poses set aside."""

from functools import cached_property

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.graph import poses
from mac_ros.graph.edges import is_planar
from mac_ros.graph.keys import track_of
from mac_ros.graph.poses import Trajectory
from mac_ros.graph.spanning import chain_poses
from mac_ros.online.key_set import distinct
from mac_ros.online.screen.rough_fit import Measurements
from mac_ros.online.table import State, Table
from mac_ros.selection.problem import Links, Problem
from mac_ros.spectral.laplacian import Laplacian


class Snapshot:
    """`state` is a working copy of the table's, so that a cycle that fails changes nothing."""

    def __init__(self, table: Table, pinned: BoolArray) -> None:
        self.table, self.state, self.pinned = table, table.state.copy(), pinned
        self._scale = float(table.edges["weight"].max(initial=1e-300))
        self._weight = table.edges["weight"] / self._scale
        self.odometry = table.rows(State.ODOMETRY)
        ends = np.array([table.edges["source"], table.edges["target"]])
        self.keys = distinct(ends[:, self.odometry].ravel())
        self.i, self.j = position = np.searchsorted(self.keys, ends)
        placed = np.zeros(len(pinned), bool)
        if len(self.keys):
            placed = (self.keys.take(position, mode="clip") == ends).all(axis=0)
        closure = ~table.has(State.ODOMETRY, State.GONE)
        self.pending = int((closure & ~placed).sum())
        self.state[closure & ~placed] = State.FRESH
        self.fresh = placed & (self.state == State.FRESH)
        closures = np.flatnonzero(closure & placed)
        # Along the trajectory, whatever the order of arrival: rounding relies on that.
        low, high = np.sort(position[:, closures], axis=0)
        self.closures = closures[np.argsort(high * len(self.keys) + low, kind="stable")]

    @cached_property
    def planar(self) -> bool:
        return bool(is_planar(self.table.edges).all())

    def among_closures(self, *states: State) -> IndexArray:
        state = self.state[self.closures]
        return self.closures[np.logical_or.reduce([state == wanted for wanted in states])]

    def measurements(self, rows: IndexArray) -> Measurements:
        pose, variance = self.table.edges["pose"][rows], self.table.variance[rows]
        return Measurements(self.i[rows], self.j[rows], pose, self._weight[rows], variance)

    def problem(
        self, fixed: IndexArray, candidates: IndexArray, join_depth: int, whole: Laplacian | None
    ) -> Problem:
        first, second = (Links(self.i[r], self.j[r], self._weight[r]) for r in (fixed, candidates))
        return Problem(len(self.keys), first, second, self._scale, join_depth, whole)

    def extended(self, earlier: Trajectory, rows: IndexArray) -> FloatArray:
        """The earlier poses, with new ones added by dead reckoning along `rows`."""
        placed = np.tile(poses.IDENTITY, (len(self.keys), 1))
        known = np.zeros(len(self.keys), bool)
        if len(earlier.keys):
            nearest = np.searchsorted(earlier.keys, self.keys).clip(max=len(earlier.keys) - 1)
            known = earlier.keys[nearest] == self.keys
            placed[known] = earlier.poses[nearest[known]]
        rows = rows[~(known[self.i[rows]] & known[self.j[rows]])]
        if len(rows):
            near, ends = np.unique(
                np.concatenate([self.i[rows], self.j[rows]]), return_inverse=True
            )
            i, j, pose = ends[: len(rows)], ends[len(rows) :], self.table.edges["pose"][rows]
            placed[near] = chain_poses(placed[near], known[near], i, j, pose)
        return placed

    def odometry_gaps(self, piece: IndexArray) -> int:
        """Pieces of odometry beyond one for each robot or session."""
        track = track_of(self.keys)
        first_of_track = np.concatenate([[True], track[1:] != track[:-1]])[: len(track)]
        seen_before = np.maximum.accumulate(np.concatenate([[-1], piece]))[:-1] >= piece
        return int((~seen_before & ~first_of_track).sum())
