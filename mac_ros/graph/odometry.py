"""The odometry as measured: its poses, the steps between them, and the edges that are no steps.

A segment is a path of odometry through ascending keys. Along it, sums run on from pose to pose,
so that any stretch follows from two of them in constant time.
"""

from array import array
from collections.abc import Iterator

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.geometry.groups import Group, apply, diagonals, solve, transposed
from mac_ros.graph.archive import Archive
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.edges import Edges
from mac_ros.graph.factors import measured, turned_round
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.graph.links import EdgeSlots, shallow_copy, with_room
from mac_ros.graph.roughness import Floor

SEGMENT_BITS = 32  # a pose's place is its segment's number above this many bits of position
_WIDEST_SUM = 1e11  # over a step's own variance; a difference of sums keeps five digits up to there
_SLICE = 1024  # steps taken at once, and so the most that the start of a new segment wastes
_AGREEING = 30.0  # χ² up to which parallel edges are one step: one true pair in 25,000 is beyond
_COLUMNS = ("keys", "place", "track", "previous", "step", "root", "floor", "resistance", "moment")


class Odometry:
    """Poses have rows, in order of arrival. A row never changes, even once its pose has gone.

    Parallel edges that arrive together and agree are fused into one step. An edge that extends no
    segment is non-sequential, a *tie* for short.
    """

    def __init__(self, group: Group, noise: NoiseSettings) -> None:
        self.group, self._noise = group, noise
        self.archive, self.ties = Archive(group), EdgeSlots()
        self.row_of: dict[int, int] = {}  # by key
        self.length = 0  # rows in use
        self.keys, self.place = np.zeros(0, np.uint64), np.zeros(0, np.int64)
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
        ends = map(sorted, zip(edges["source"].tolist(), edges["target"].tolist(), strict=True))
        # By the later pose. Of several predecessors, the nearest makes the step.
        order = sorted((later, -earlier, n) for n, (earlier, later) in enumerate(ends))
        row_of, ties, pair = self.row_of, [], (-1, -1)
        steps: list[list[int]] = []  # the edges of each step that follows the last
        for later, negated, n in order:
            earlier = -negated
            if steps and (earlier, later) == pair:
                steps[-1].append(n)
            elif later in row_of or later == pair[1]:
                ties.append(n)
            else:
                if earlier != pair[1]:
                    ties += self._extend(edges, steps) if steps else []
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
            self.structural_changes += 1
            if id_ not in self.ties.slot_of:
                self.breaks += 1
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
            still = self.group.identity, np.eye(self.group.dof), 1.0, 0.0, 0.0
            self._append(len(self._segments) - 1, -1, [key], *still)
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
        mask = (1 << SEGMENT_BITS) - 1
        return np.array(
            [self._segments[p >> SEGMENT_BITS][p & mask] for p in places.tolist()], np.intp
        )

    def rows_between(self, first: int, last: int) -> IndexArray:
        """From one key to another, or none if they are not on one segment."""
        if first in self.row_of and last in self.row_of:
            a, b = (int(self.place[self.row_of[key]]) for key in (first, last))
            if a >> SEGMENT_BITS == b >> SEGMENT_BITS:
                return self.rows_at(np.arange(a, b + 1))
        return np.zeros(0, np.intp)

    def on_one_segment(self, a: IndexArray, b: IndexArray) -> np.ndarray:
        return self.place[a] >> SEGMENT_BITS == self.place[b] >> SEGMENT_BITS

    def bridges(self) -> IndexArray:
        """The slots of the ties that run beside no chain. The others only stiffen theirs."""
        slots = self.ties.slots()
        return (
            slots[~self._chained(self.ties.a[slots], self.ties.b[slots])] if len(slots) else slots
        )

    def take_new_ties(self) -> list[Edges]:
        """The edges that have become ties since the last call."""
        ties, self._new_ties = self._new_ties, []
        return ties

    def stepped(self, first: int = 0) -> IndexArray:
        """The rows from `first` on that a step leads to."""
        is_step = self.previous[first : self.length] >= 0
        for row in [row for row in self.starts if row >= first] + self._gone.tolist():
            if row >= first:
                is_step[row - first] = False
        return first + np.flatnonzero(is_step)

    def runs_from(self, first: int) -> Iterator[IndexArray]:
        """The rows from `first` on that follow another, segment by segment and in order."""
        rows = first + np.flatnonzero(self.previous[first : self.length] >= 0)
        if len(self._segments) > 1:
            rows = rows[self.place[rows].argsort()]
            yield from filter(
                len, np.split(rows, 1 + np.flatnonzero(np.diff(self.place[rows]) > 1))
            )
        elif len(rows):
            yield rows

    def frozen(self) -> "Odometry":
        """A copy to read poses and edges from on any thread. It cannot look up keys or ties."""
        frozen = shallow_copy(self)
        frozen.starts, frozen.stops = set(self.starts), set(self.stops)
        frozen.tracks = dict(self.tracks)
        frozen.archive = shallow_copy(self.archive)
        return frozen

    def _chained(self, a: IndexArray, b: IndexArray) -> BoolArray:
        starts = np.sort(self.place[np.fromiter(self.starts, np.intp, len(self.starts))])
        return np.equal(*starts.searchsorted(self.place[np.array([a, b])], "right"))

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
        while part := steps[done : done + _SLICE]:
            first = edges.take([step[0] for step in part])
            source, target = first["source"], first["target"]
            motion, root = self._forward(first)
            weight, keys = first["weight"], np.maximum(source, target).tolist()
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
        if (back := edges["source"] > edges["target"]).any():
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
        group, apart = self.group, []
        for depth in reversed(range(1, max(map(len, steps)))):
            at = np.array([k for k, step in enumerate(steps) if len(step) > depth])
            more = edges[[steps[k][depth] for k in at]]
            other, its_root = self._forward(more)
            own, its = (transposed(each) @ each for each in (root[at], its_root))
            gap = group.log(group.inverse(motion[at]) @ other)
            shift = solve(own + its, apply(its, gap))
            agree = np.einsum("ni,ni->n", shift, apply(own, gap)) < _AGREEING
            apart += [steps[k].pop(depth) for k in at[~agree]]
            motion[at[agree]] = motion[at[agree]] @ group.exp(shift[agree])
            root[at[agree]] = transposed(np.linalg.cholesky((own + its)[agree]))
            weight[at[agree]] += more["weight"][agree]
        return apart

    def _sum_up(
        self, tip: int, keys: list[int], motion: FloatArray, root: FloatArray, weight: FloatArray
    ) -> int:
        """Append steps for as long as sums over them stay precise, and give their number."""
        space, segment = self.group.space, int(self.place[tip]) >> SEGMENT_BITS
        variance, sums = diagonals(root) ** -2, self._sums[segment]
        count, total = len(keys), variance.sum(axis=0).tolist()
        added = np.abs(motion[:, :space, space]).sum(), sum(total[:space]), sum(total[space:])
        (length, shift, turn), least = sums + added, variance.min(axis=0).tolist()
        # A heading's error acts over the whole length.
        precise = shift + turn * length**2 < _WIDEST_SUM * min(least[:space])
        if not (precise and turn < _WIDEST_SUM * min(least[space:])):
            return self._sum_up_halves(tip, keys, motion, root, weight)
        resistance = self.resistance[tip] + (1 / weight).cumsum()
        moment = self.moment[tip] + resistance.cumsum()
        self.stops.remove(tip)
        self._sums[segment] = sums + added
        floor = self._floors[segment].variances(motion, root)
        self._append(segment, tip, keys, motion, root, floor, resistance, moment)
        return count

    def _sum_up_halves(self, tip: int, keys: list[int], *columns: FloatArray) -> int:
        """Finds by bisection the step that the sums cannot take."""
        if not (half := len(keys) // 2):
            return 0
        count = self._sum_up(tip, keys[:half], *(column[:half] for column in columns))
        if count < half:
            return count
        rest = (column[half:] for column in columns)
        return half + self._sum_up(self.length - 1, keys[half:], *rest)

    def _append(self, segment: int, tip: int, keys: list[int], *more: FloatArray | float) -> None:
        first, self.length = self.length, self.length + len(keys)
        if self.length > len(self.keys):
            for name in _COLUMNS:
                setattr(self, name, with_room(getattr(self, name), self.length))
        rows = range(first, self.length)
        place = (segment << SEGMENT_BITS) + len(self._segments[segment])
        tracks = [self.tracks.setdefault(key >> TRACK_SHIFT, len(self.tracks)) for key in keys]
        places = np.arange(place, place + len(keys))
        values = np.array(keys, np.uint64), places, tracks, [tip, *rows[:-1]], *more
        for name, value in zip(_COLUMNS, values, strict=True):
            getattr(self, name)[first : self.length] = value
        self._segments[segment].extend(rows)
        self.row_of.update(zip(keys, rows, strict=True))
        self.stops.add(self.length - 1)
