"""The odometry as measured: its poses, the steps between them, and the edges that are no steps.

A segment is a path of odometry through ascending keys. Along it, sums run on from pose to pose,
so that any stretch follows from two of them in constant time.
"""

from array import array

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.geometry.groups import Group, apply, diagonals, solve, transposed
from mac_ros.graph.archive import Archive
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.edges import Edges
from mac_ros.graph.factors import measured, turned_round
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.graph.links import EdgeSlots, shallow_copy, with_room
from mac_ros.graph.roughness import Floor
from mac_ros.graph.summaries import is_summary

SEGMENT_BITS = 32  # a pose's place is its segment's number above this many bits of position
_POSITION_MASK = (1 << SEGMENT_BITS) - 1
_WIDEST_SUM = 1e11  # over a step's own variance; a difference of sums keeps five digits up to there
_SLICE = 1024  # steps taken at once, and so the most that the start of a new segment wastes
_AGREEING = 30.0  # χ² up to which parallel edges are one step: one true pair in 25,000 is beyond
_NO_STEP = -1, -1
_COLUMNS = ("keys", "place", "track", "previous", "step", "root", "floor", "resistance", "moment")


class Odometry:
    """Poses have rows, in order of arrival. A row never changes, even once its pose has gone.

    Parallel edges that arrive together and agree are fused into one step. An edge that extends no
    segment is non-sequential, a *tie* for short.
    """

    def __init__(self, group: Group, noise: NoiseSettings) -> None:
        self.group = group
        self._noise = noise
        self.archive = Archive(group)
        self.ties = EdgeSlots()
        self.row_of: dict[int, int] = {}  # by key
        self.length = 0  # rows in use
        self.summarised = 0  # rows up to the last that a summary has brought
        self.keys = np.zeros(0, np.uint64)
        self.place = np.zeros(0, np.int64)  # ascends along each segment
        self.tracks: dict[int, int] = {}  # each robot's or session's number, by its keys' top bits
        self.track = np.zeros(0, np.int32)  # that number
        self.previous = np.zeros(0, np.int32)  # the row before it in its segment, or −1
        self.step = np.zeros((0, *group.identity.shape))  # the motion from there
        self.root = np.zeros((0, group.dof, group.dof))  # of that motion's information
        self.floor = np.zeros(0)  # factor on its variance, for how rough the latest steps were
        self.resistance = np.zeros(0)  # running sum of 1 / κ
        self.moment = np.zeros(0)  # running sum of `resistance`
        self.starts: set[int] = set()  # rows that no step leads to
        self.stops: set[int] = set()  # rows that no step leads from
        self.structural_changes = 0  # all so far that were no steps at the end of a segment
        self.breaks = 0  # those that made or removed a start
        self._gone = np.zeros(0, np.intp)
        self._segments: list[array] = []  # the rows of each
        self._sums: list[FloatArray] = []  # of each: its length, and its two variances
        self._floors: list[Floor] = []  # of each
        self._new_ties: list[Edges] = []
        self._fused: dict[int, list[int]] = {}  # by row: the ids of parallel steps to it

    def add(self, edges: Edges) -> None:
        self.archive.add(edges)
        summary = is_summary(edges["id"])
        if np.count_nonzero(summary):  # they are no sensor's steps, and their poses are the oldest
            self._tie(edges[summary])
            self.summarised = self.length
            edges = edges[~summary]
        ends = map(sorted, zip(edges["source"].tolist(), edges["target"].tolist(), strict=True))
        # By the later pose. Of several predecessors, the nearest makes the step.
        order = sorted((later, -earlier, n) for n, (earlier, later) in enumerate(ends))
        ties: list[int] = []
        run: list[list[int]] = []  # consecutive steps that are still to append, as their edges
        last_step = _NO_STEP  # its two keys
        for later, negated, n in order:
            earlier = -negated
            if (earlier, later) == last_step:
                run[-1].append(n)
                continue
            if later in self.row_of or later == last_step[1]:
                ties.append(n)
                continue
            if earlier != last_step[1]:  # the run ends, and another may start at a segment's tip
                ties += self._extend(edges, run)
                run, last_step = [], _NO_STEP
                if not self._is_tip(self.pose_row(earlier)):
                    self.pose_row(later)
                    ties.append(n)
                    continue
            run.append([n])
            last_step = earlier, later
        ties += self._extend(edges, run)
        if ties:
            self._tie(edges[ties])

    def remove(self, ids: list[int]) -> Edges:
        """Take out those of the ids that are here, and give their edges. Their poses stay."""
        edges = self.archive.remove(ids)
        survivors: list[int] = []
        for id_, source, target in edges[["id", "source", "target"]].tolist():
            self.structural_changes += 1
            if id_ not in self.ties.slot_of:
                self.breaks += 1
                row = self.row_of[max(source, target)]
                self.starts.add(row)
                self.stops.add(self.row_of[min(source, target)])
                survivors += self._fused.pop(row, ())
        self.ties.remove(self.ties.find(edges["id"].tolist()))
        index_of = self.archive.index_of
        indices = [index_of[id_] for id_ in survivors if id_ in index_of]
        if indices:  # what is left of a fused step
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
        self._gone = np.concatenate([self._gone, gone])
        self.structural_changes += len(gone)
        self.breaks += len(gone)
        return gone

    def pose_row(self, key: int) -> int:
        """The row of a key; a new pose starts a segment."""
        if key not in self.row_of:
            self._segments.append(array("q"))
            self._sums.append(np.zeros(3))
            self._floors.append(Floor(self.group))
            segment = len(self._segments) - 1
            still, root = self.group.identity, np.eye(self.group.dof)
            self._append(segment, -1, [key], step=still, root=root, floor=1, resistance=0, moment=0)
            self.breaks += 1
            self.starts.add(self.length - 1)
            self.structural_changes += 1
        return self.row_of[key]

    @property
    def losses(self) -> int:
        """The `breaks` that took a step or a pose away."""
        return self.breaks - len(self._segments)

    def rows_of(self, keys: KeyArray) -> IndexArray:
        return np.array([self.row_of[key] for key in keys.tolist()], np.intp)

    def rows(self) -> IndexArray:
        """Of all the poses there are."""
        return np.delete(np.arange(self.length), self._gone)

    def present(self, rows: IndexArray) -> IndexArray:
        return rows[~np.isin(rows, self._gone)] if len(self._gone) else rows

    def rows_at(self, places: IndexArray) -> IndexArray:
        if len(self._segments) == 1:
            return places
        segments = self._segments
        rows = [segments[p >> SEGMENT_BITS][p & _POSITION_MASK] for p in places.tolist()]
        return np.array(rows, np.intp)

    def rows_between(self, first: int, last: int) -> IndexArray:
        """From one key to another, or none if they are not on one segment."""
        if first in self.row_of and last in self.row_of:
            a, b = (int(self.place[self.row_of[key]]) for key in (first, last))
            if a >> SEGMENT_BITS == b >> SEGMENT_BITS:
                return self.rows_at(np.arange(a, b + 1))
        return np.zeros(0, np.intp)

    def on_one_segment(self, a: IndexArray, b: IndexArray) -> BoolArray:
        return self.place[a] >> SEGMENT_BITS == self.place[b] >> SEGMENT_BITS

    def bridges(self) -> IndexArray:
        """The slots of the ties that run beside no chain. The others only stiffen theirs."""
        slots = self.ties.slots()
        if not len(slots):
            return slots
        return slots[~self._chained(self.ties.a[slots], self.ties.b[slots])]

    def take_new_ties(self) -> list[Edges]:
        """The edges that have become ties since the last call."""
        ties, self._new_ties = self._new_ties, []
        return ties

    def stepped(self, first: int = 0) -> IndexArray:
        """The rows from `first` on that a step leads to."""
        is_step = self.previous[first : self.length] >= 0
        for row in (*self.starts, *self._gone.tolist()):
            if row >= first:
                is_step[row - first] = False
        return first + np.flatnonzero(is_step)

    def runs_from(self, first: int) -> list[IndexArray]:
        """The rows from `first` on that follow another, segment by segment and in order."""
        rows = first + np.flatnonzero(self.previous[first : self.length] >= 0)
        if not len(rows):
            return []
        if len(self._segments) == 1:
            return [rows]
        rows = rows[self.place[rows].argsort()]
        jumps = np.flatnonzero(np.diff(self.place[rows]) > 1)
        return np.split(rows, jumps + 1)

    def frozen(self) -> "Odometry":
        """A copy to read poses and edges from on any thread. It cannot look up keys or ties."""
        frozen = shallow_copy(self)
        frozen.starts, frozen.stops = set(self.starts), set(self.stops)
        frozen.tracks = dict(self.tracks)
        frozen.archive = shallow_copy(self.archive)
        return frozen

    def _chained(self, a: IndexArray, b: IndexArray) -> BoolArray:
        """Whether unbroken odometry joins these rows: no start lies between them."""
        starts = np.sort(self.place[np.fromiter(self.starts, np.intp, len(self.starts))])
        piece_a = starts.searchsorted(self.place[a], "right")
        piece_b = starts.searchsorted(self.place[b], "right")
        return piece_a == piece_b

    def _is_tip(self, row: int) -> bool:
        return self._segments[self.place[row] >> SEGMENT_BITS][-1] == row

    def _tie(self, edges: Edges) -> None:
        source, target = (
            np.array([self.pose_row(key) for key in edges[end].tolist()], np.intp)
            for end in ("source", "target")
        )
        self.ties.add(edges, source, target)
        self.structural_changes += len(edges)
        self._new_ties.append(edges)

    def _extend(self, edges: Edges, steps: list[list[int]]) -> list[int]:
        """Append consecutive steps to their segment. Gives the edges that must be ties instead."""
        ties: list[int] = []
        done = 0
        while done < len(steps):
            part = steps[done : done + _SLICE]
            leading = edges.take([step[0] for step in part])
            source, target = leading["source"], leading["target"]
            keys = np.maximum(source, target).tolist()
            motion, root = self._forward(leading)
            weight = leading["weight"]
            parallel = [k for k, step in enumerate(part) if len(step) > 1]
            if parallel:
                ties += self._fuse(edges, part, motion, root, weight)
            tip = self.row_of[int(min(source[0], target[0]))]
            count = self._sum_up(tip, keys, motion, root, weight)
            for k in parallel:
                if k < count:
                    self._fused[self.row_of[keys[k]]] = edges["id"][part[k]].tolist()
            if count < len(part):  # the sums would lose digits, so a new segment starts here
                self.pose_row(keys[count])
                ties += part[count]
                count += 1
            done += count
        return ties

    def _forward(self, edges: Edges) -> tuple[FloatArray, FloatArray]:
        """Each edge's motion from its lower key to its higher, and the root of its information."""
        motion, root = measured(self.group, self._noise, edges)
        back = edges["source"] > edges["target"]
        if back.any():
            motion[back], root[back] = turned_round(self.group, motion[back], root[back])
        return motion, root

    def _fuse(
        self,
        edges: Edges,
        steps: list[list[int]],
        motion: FloatArray,
        root: FloatArray,
        weight: FloatArray,
    ) -> list[int]:
        """In place, fold each step's further edges into its first, as a Kalman update does.

        Those that disagree leave `steps` and are returned, for outlier rejection to decide.
        """
        group = self.group
        disagreeing: list[int] = []
        for depth in reversed(range(1, max(map(len, steps)))):
            at = np.array([k for k, step in enumerate(steps) if len(step) > depth])
            further = edges[[steps[k][depth] for k in at]]
            further_motion, further_root = self._forward(further)
            information = transposed(root[at]) @ root[at]
            further_information = transposed(further_root) @ further_root
            total = information + further_information
            gap = group.log(group.inverse(motion[at]) @ further_motion)
            shift = solve(total, apply(further_information, gap))
            chi2 = np.einsum("ni,ni->n", shift, apply(information, gap))
            agree = chi2 < _AGREEING
            for k in at[~agree]:
                disagreeing.append(steps[k].pop(depth))
            fused = at[agree]
            motion[fused] = motion[fused] @ group.exp(shift[agree])
            root[fused] = transposed(np.linalg.cholesky(total[agree]))
            weight[fused] += further["weight"][agree]
        return disagreeing

    def _sum_up(
        self, tip: int, keys: list[int], motion: FloatArray, root: FloatArray, weight: FloatArray
    ) -> int:
        """Append steps for as long as sums over them stay precise, and give their number."""
        space = self.group.space
        segment = int(self.place[tip]) >> SEGMENT_BITS
        variances = diagonals(root) ** -2
        total = variances.sum(axis=0).tolist()
        least = variances.min(axis=0).tolist()
        driven = np.abs(motion[:, :space, space]).sum()
        sums = self._sums[segment] + (driven, sum(total[:space]), sum(total[space:]))
        length, of_translation, of_rotation = sums
        of_position = of_translation + of_rotation * length**2  # a heading acts over the length
        position_precise = of_position < _WIDEST_SUM * min(least[:space])
        rotation_precise = of_rotation < _WIDEST_SUM * min(least[space:])
        if not (position_precise and rotation_precise):
            return self._sum_up_halves(tip, keys, motion, root, weight)

        self._sums[segment] = sums
        self.stops.remove(tip)
        floor = self._floors[segment].variances(motion, root)
        resistance = self.resistance[tip] + (1 / weight).cumsum()
        moment = self.moment[tip] + resistance.cumsum()
        self._append(
            segment,
            tip,
            keys,
            step=motion,
            root=root,
            floor=floor,
            resistance=resistance,
            moment=moment,
        )
        return len(keys)

    def _sum_up_halves(self, tip: int, keys: list[int], *columns: FloatArray) -> int:
        """Finds by bisection the step that the sums cannot take."""
        half = len(keys) // 2
        if not half:
            return 0
        count = self._sum_up(tip, keys[:half], *(column[:half] for column in columns))
        if count < half:
            return count
        rest = (column[half:] for column in columns)
        return half + self._sum_up(self.length - 1, keys[half:], *rest)

    def _append(self, segment: int, tip: int, keys: list[int], **columns: ArrayLike) -> None:
        """Rows for these keys, which follow the row `tip`. `columns` has their other values."""
        first = self.length
        self.length += len(keys)
        if self.length > len(self.keys):
            for name in _COLUMNS:
                setattr(self, name, with_room(getattr(self, name), self.length))
        rows = range(first, self.length)
        place = (segment << SEGMENT_BITS) + len(self._segments[segment])
        columns["keys"] = np.array(keys, np.uint64)
        columns["place"] = np.arange(place, place + len(keys))
        columns["previous"] = [tip, *rows[:-1]]
        columns["track"] = [
            self.tracks.setdefault(key >> TRACK_SHIFT, len(self.tracks)) for key in keys
        ]
        for name in _COLUMNS:
            getattr(self, name)[first : self.length] = columns[name]
        self._segments[segment].extend(rows)
        self.row_of.update(zip(keys, rows, strict=True))
        self.stops.add(self.length - 1)
