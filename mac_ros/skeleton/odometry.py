"""Odometry as running sums, from which any stretch follows in constant time.

A strand is a path of odometry through ascending keys. With T the dead-reckoned poses and Σ the
steps' covariances, S_k = Σ Ad(T_i) Σ_i Ad(T_i)ᵀ. The stretch from a to b then measures T_a⁻¹ T_b,
with covariance Ad(T_a⁻¹) (S_b − S_a) Ad(T_a⁻¹)ᵀ in frame a.
"""

import copy
from array import array

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.graph.edges import Edges
from mac_ros.graph.noise import NoiseSettings
from mac_ros.skeleton.archive import Archive
from mac_ros.skeleton.groups import Group, apply, diagonals, solve
from mac_ros.skeleton.links import EdgeSlots, Motions, measured, with_room

_STRAND = 32  # a pose's place is its strand's number above this many bits of position
_WIDEST_SUM = 1e11  # over a step's own variance; S_b − S_a keeps five digits up to there
_SLICE = 1024  # steps summed at once, and so the most that a restart of the sums wastes
_COLUMNS = ("keys", "place", "pose", "spread", "resistance", "moment")


class Odometry:
    """Poses have rows, in order of arrival. A row never changes, even once its pose has gone.

    Parallel edges that arrive together are fused into one step. An edge that extends no strand
    is a tie, and stays an edge of every skeleton.
    """

    def __init__(self, group: Group, noise: NoiseSettings) -> None:
        self.group, self._noise = group, noise
        self.archive, self.ties = Archive(group), EdgeSlots(group, noise)
        self.row_of: dict[int, int] = {}  # by key
        self.length = 0  # rows in use
        self.keys, self.place = np.zeros(0, np.uint64), np.zeros(0, np.int64)
        self.pose = np.zeros((0, *group.identity.shape))  # T
        self.spread = np.zeros((0, group.dof, group.dof))  # S
        self.resistance = np.zeros(0)  # running sum of 1 / κ
        self.moment = np.zeros(0)  # running sum of `resistance`
        self.starts: set[int] = set()  # rows that no step leads to
        self.stops: set[int] = set()  # rows that no step leads from
        self.upsets = 0  # changes so far that were no steps at the end of a strand
        self._beside = 0  # those that were ties beside a chain
        self._gone = np.zeros(0, np.intp)
        self._strands: list[array] = []  # the rows of each
        self._fused: dict[int, list[int]] = {}  # by row: the ids of parallel steps to it

    def add(self, edges: Edges) -> None:
        self.archive.add(edges)
        source, target = edges["source"], edges["target"]
        low, high = np.minimum(source, target), np.maximum(source, target)
        order = np.lexsort((~low, high))  # of several predecessors, the nearest makes the step
        row_of, ties, pair = self.row_of, [], (-1, -1)
        steps: list[list[int]] = []  # the edges of each step that follows the last
        for n, earlier, later in zip(
            *(a.tolist() for a in (order, low[order], high[order])), strict=True
        ):
            if steps and (earlier, later) == pair:
                steps[-1].append(n)
            elif later in row_of or later == pair[1]:
                ties.append(n)
            else:
                if earlier != pair[1]:
                    ties += self._extend(edges, steps)
                    steps = []
                    if not self._is_tip(self.pose_row(earlier)):
                        self.pose_row(later)
                        ties.append(n)
                        pair = (-1, -1)
                        continue
                steps.append([n])
                pair = earlier, later
        if ties := ties + self._extend(edges, steps):
            self._tie(edges[ties])

    def remove(self, ids: list[int]) -> Edges:
        """Take out those of the ids that are here, and give their edges. Their poses stay."""
        edges = self.archive.remove(ids)
        survivors: list[int] = []
        for id_, source, target in edges[["id", "source", "target"]].tolist():
            self.upsets += 1
            if id_ not in self.ties.slot_of:
                row = self.row_of[max(source, target)]
                self.starts.add(row)
                self.stops.add(self.row_of[min(source, target)])
                survivors += self._fused.pop(row, ())
        self.ties.remove(self.ties.find(edges["id"].tolist()))
        index_of = self.archive.index_of
        if indices := [index_of[id_] for id_ in survivors if id_ in index_of]:
            self._tie(self.archive.take(np.array(indices)))
        return edges

    def prune(self, rows: IndexArray, *keep: IndexArray) -> IndexArray:
        """Forget those of these poses that no odometry mentions, and give their rows."""
        loose = [row for row in set(rows.tolist()) if row in self.starts and row in self.stops]
        if not loose:
            return rows[:0]
        gone = np.setdiff1d(loose, np.concatenate([self.ties.ends(self.ties.slots()), *keep]))
        for row in gone.tolist():
            del self.row_of[int(self.keys[row])]
            self.starts.remove(row)
            self.stops.remove(row)
        self._gone, self.upsets = np.concatenate([self._gone, gone]), self.upsets + len(gone)
        return gone

    def pose_row(self, key: int) -> int:
        """The row of a key; a new pose starts a strand."""
        if key not in self.row_of:
            self._strands.append(array("q"))
            zeros = np.zeros((1, self.group.dof, self.group.dof))
            self._append(len(self._strands) - 1, [key], self.group.identity, zeros, 0.0, 0.0)
            self.starts.add(self.length - 1)
            self.upsets += 1
        return self.row_of[key]

    def rows_of(self, keys: KeyArray) -> IndexArray:
        return np.array([self.row_of[key] for key in keys.tolist()], np.intp)

    def rows(self) -> IndexArray:
        """Of all the poses there are."""
        return np.delete(np.arange(self.length), self._gone)

    def present(self, rows: IndexArray) -> IndexArray:
        return rows[~np.isin(rows, self._gone)] if len(self._gone) else rows

    def rows_at(self, places: IndexArray) -> IndexArray:
        if len(self._strands) == 1:
            return places
        mask = (1 << _STRAND) - 1
        return np.array([self._strands[p >> _STRAND][p & mask] for p in places.tolist()], np.intp)

    def on_one_strand(self, a: IndexArray, b: IndexArray) -> np.ndarray:
        return self.place[a] >> _STRAND == self.place[b] >> _STRAND

    def bridges(self) -> IndexArray:
        """The slots of the ties that run beside no chain. The others only stiffen theirs."""
        slots = self.ties.slots()
        return (
            slots[~self._chained(self.ties.a[slots], self.ties.b[slots])] if len(slots) else slots
        )

    @property
    def revision(self) -> int:
        """Stays the same while the chains only grow and the bridges stay."""
        return self.upsets - self._beside

    def between(self, a: IndexArray, b: IndexArray) -> Motions:
        """The stretches between rows on one strand. Backwards, the covariance is negative."""
        a_T_strand = self.group.inverse(self.pose[a])
        covariance = self.group.carry(a_T_strand, self.spread[b] - self.spread[a])
        return Motions(a, b, a_T_strand @ self.pose[b], covariance)

    def frozen(self) -> "Odometry":
        """A copy to read poses and edges from on any thread. It cannot look up keys or ties."""
        frozen = copy.copy(self)
        frozen.starts, frozen.stops = set(self.starts), set(self.stops)
        frozen.archive = copy.copy(self.archive)
        return frozen

    def _chained(self, a: IndexArray, b: IndexArray) -> BoolArray:
        starts = np.sort(self.place[np.fromiter(self.starts, np.intp, len(self.starts))])
        return np.equal(*starts.searchsorted(self.place[np.array([a, b])], "right"))

    def _is_tip(self, row: int) -> bool:
        return self._strands[self.place[row] >> _STRAND][-1] == row

    def _tie(self, edges: Edges) -> None:
        source, target = (
            np.array([self.pose_row(key) for key in edges[end].tolist()], np.intp)
            for end in ("source", "target")
        )
        self.ties.add(edges, source, target)
        self.upsets += len(edges)
        self._beside += int(self._chained(source, target).sum())

    def _extend(self, edges: Edges, steps: list[list[int]]) -> list[int]:
        """Append consecutive steps to their strand. Gives the edges that must be ties instead."""
        ties: list[int] = []
        done = 0
        while part := steps[done : done + _SLICE]:
            first = edges[[step[0] for step in part]]
            source, target = first["source"], first["target"]
            motion, covariance = measured(self.group, self._noise, first, source > target)
            weight, keys = first["weight"], np.maximum(source, target).tolist()
            parallel = [k for k, step in enumerate(part) if len(step) > 1]
            if parallel:
                self._fuse(edges, part, motion, covariance, weight)
            tip = self.row_of[int(min(source[0], target[0]))]
            count = self._sum_up(tip, keys, motion, covariance, weight)
            for k in parallel:
                if k < count:
                    self._fused[self.row_of[keys[k]]] = edges["id"][part[k]].tolist()
            if count < len(part):  # start new sums beyond the step that the old ones would drown
                self.pose_row(keys[count])
                ties += part[count]
                count += 1
            done += count
        return ties

    def _fuse(
        self,
        edges: Edges,
        steps: list[list[int]],
        motion: FloatArray,
        covariance: FloatArray,
        weight: FloatArray,
    ) -> None:
        """In place, fold each step's further edges into its first, as a Kalman update does."""
        for depth in range(1, max(map(len, steps))):
            at = [k for k, step in enumerate(steps) if len(step) > depth]
            more, group = edges[[steps[k][depth] for k in at]], self.group
            other, its = measured(group, self._noise, more, more["source"] > more["target"])
            both, gap = covariance[at] + its, group.log(other @ group.inverse(motion[at]))
            motion[at] = group.exp(apply(covariance[at], solve(both, gap))) @ motion[at]
            covariance[at] = covariance[at] @ np.linalg.solve(both, its)
            weight[at] += more["weight"]

    def _sum_up(
        self,
        tip: int,
        keys: list[int],
        motion: FloatArray,
        covariance: FloatArray,
        weight: FloatArray,
    ) -> int:
        """Append steps for as long as the sums stay precise, and give their number."""
        pose, space, reach = np.concatenate([self.pose[tip : tip + 1], motion]), self.group.space, 1
        while reach < len(pose):  # prefix products by doubling
            pose[reach:] = pose[:-reach] @ pose[reach:]
            reach *= 2
        spread = self.spread[tip] + self.group.carry(pose[:-1], covariance).cumsum(axis=0)
        total, own = diagonals(spread), diagonals(covariance)
        turning = total[:, space:].sum(axis=1)
        shifting = total[:, :space].sum(axis=1) + turning * (pose[1:, :space, space] ** 2).sum(
            axis=1
        )
        precise = (shifting < _WIDEST_SUM * own[:, :space].min(axis=1)) & (
            turning < _WIDEST_SUM * own[:, space:].min(axis=1)
        )
        if count := len(keys) if precise.all() else int(precise.argmin()):
            resistance = self.resistance[tip] + (1 / weight[:count]).cumsum()
            moment = self.moment[tip] + resistance.cumsum()
            self.stops.remove(tip)
            strand = int(self.place[tip]) >> _STRAND
            self._append(
                strand, keys[:count], pose[1 : count + 1], spread[:count], resistance, moment
            )
        return count

    def _append(self, strand: int, keys: list[int], *sums: FloatArray | float) -> None:
        first, self.length = self.length, self.length + len(keys)
        if self.length > len(self.keys):
            for name in _COLUMNS:
                setattr(self, name, with_room(getattr(self, name), self.length))
        rows, place = range(first, self.length), (strand << _STRAND) + len(self._strands[strand])
        values = np.array(keys, np.uint64), np.arange(place, place + len(keys)), *sums
        for name, value in zip(_COLUMNS, values, strict=True):
            getattr(self, name)[first : self.length] = value
        self._strands[strand].extend(rows)
        self.row_of.update(zip(keys, rows, strict=True))
        self.stops.add(self.length - 1)
