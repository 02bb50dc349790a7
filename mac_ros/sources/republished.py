"""Follow a stack that sends edges again and again, and takes some of them back."""

import struct
from collections import defaultdict
from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.sources.key_restarts import CONTRADICTED, Count, KeyStep, OdometryRecord, steps_of
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.source import Factor, Journal, Source

REMEMBERED = 200_000  # edges recognised beyond those of the stack's latest whole graphs
_RESTARTED = (
    "the stack counts its keys anew, so its new poses replace or bend the old ones: "
    "call mac_sparsifier/reset"
)


class Mark(NamedTuple):
    """What an edge is recognised by, before the cost of checking it."""

    earlier: int
    later: int
    closure: bool
    digest: int


def mark_of(factor: Factor) -> Mark:
    source, target, pose, noise, closure, _ = factor
    digest = hash((source, struct.pack("7d", *pose), noise.tobytes()))  # as bytes, NaN is NaN
    return Mark(min(source, target), max(source, target), closure, digest)


def among_nodes(factors: list[Factor], nodes: Iterable[int]) -> list[Factor]:
    """Drop edges that hang on a node gone from a whole graph, for the robots that it lists."""
    keys = set(nodes)
    tracks = {key >> TRACK_SHIFT for key in keys}
    ends = {key for factor in factors for key in factor[:2]}
    gone = {key for key in ends - keys if key >> TRACK_SHIFT in tracks}
    return [f for f in factors if f.source not in gone and f.target not in gone]


class RepublishedSource(Source):
    """Passes each edge on once, however often it comes, so nothing forgotten comes back."""

    def __init__(self, settings: SourceSettings) -> None:
        super().__init__(settings)
        self._known: dict[Mark, list[int]] = {}  # a cell for the id, filled if the edge is sound
        self._listed: dict[Any, set[Mark]] = defaultdict(set)  # by each publisher, last time
        self._odometry = OdometryRecord()
        self._counts: dict[int, Count] = {}  # by track
        # Since the last drain: time, mark, cell, and the factor's row or None for a withdrawal.
        self._journal: list[tuple[int, Mark, list[int], int | None]] = []

    def restore(self, state: dict[str, Any], held: Edges, journal: Journal | None = None) -> None:
        super().restore(state, held, journal)
        for step in steps_of(held[~held["closure"]]):
            self._record(step)
        held = held[~is_absolute(held)]
        columns = (held[name].tolist() for name in ("source", "target", "closure", "id"))
        for source, target, closure, edge_id in zip(*columns, strict=True):
            mark = Mark(min(source, target), max(source, target), closure, edge_id)
            self._known[mark] = [edge_id]

    def forget(self, steps: Edges) -> None:
        for step in steps_of(steps):
            self._odometry.forget(step.low, step.high)

    def _offer(self, factors: dict[Mark, Factor]) -> None:
        """Add those that are new."""
        for mark, factor in factors.items():
            if mark not in self._known:
                self._known[mark] = []
                self._journal.append((self._now, mark, self._known[mark], len(self._factors)))
                self._add(factor)

    def _withdraw(self, marks: Iterable[Mark]) -> None:
        for mark in marks:
            if mark in self._known:
                self._journal.append((self._now, mark, self._known.pop(mark), None))

    def _changes(self, edges: Edges, rows: list[int]) -> dict[int, tuple[Edges, KeyArray]]:
        position, ids = {row: k for k, row in enumerate(rows)}, edges["id"].tolist()
        added: dict[int, dict[int, int]] = defaultdict(dict)
        withdrawn: dict[int, set[int]] = defaultdict(set)
        steps = steps_of(edges)
        # What comes and goes at one time, or goes and comes, is no change.
        for time, mark, cell, row in self._journal:
            if row is None and cell:
                if not mark.closure:
                    self._odometry.forget(mark.earlier, mark.later)
                if added[time].pop(cell[0], None) is None:
                    withdrawn[time].add(cell[0])
            elif row in position:
                cell.append(ids[position[row]])
                if not mark.closure and (warning := self._record(steps[position[row]])):
                    self._notes.append((time, warning))
                self._known.pop(mark._replace(digest=cell[0]), None)  # as restore() marked it
                if cell[0] in withdrawn[time]:
                    withdrawn[time].remove(cell[0])
                else:
                    added[time][cell[0]] = position[row]
        self._journal = []
        self._forget_oldest()
        return {
            time: (edges[list(added[time].values())], np.array(sorted(withdrawn[time]), np.uint64))
            for time in {*added, *withdrawn}
        }

    def _record(self, step: KeyStep) -> str:
        """Take note of odometry, and say what is amiss with it, if anything."""
        track = step.high >> TRACK_SHIFT
        count, warning = self._counts.get(track) or Count(track), ""
        if count.begins_again(step) and self._odometry.stamp_of_repeat(step) is None:
            count, warning = Count(track), _RESTARTED
        elif self._odometry.bends(step):
            warning = CONTRADICTED
        count.cover(step)
        self._counts[track] = count
        self._odometry.add(step)
        return warning

    def _forget_oldest(self) -> None:
        lists = self._listed.values()
        excess = len(self._known) - sum(map(len, lists)) - REMEMBERED
        if excess > 0:
            unlisted = (mark for mark in self._known if not any(mark in marks for marks in lists))
            for mark in list(islice(unlisted, excess + REMEMBERED // 10)):
                del self._known[mark]
