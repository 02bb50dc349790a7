"""The table of constraints, in which each has one state, and the log of the rows that changed."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, IndexArray
from mac_ros.geometry.groups import Group
from mac_ros.graph.edges import EDGE, Edges, concatenated, no_edges
from mac_ros.graph.links import with_room
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.outliers.verdicts import Rejection


class State(IntEnum):
    """The first six are in the graph, and their numbers are stored in state_dir.

    NumPy takes microseconds to probe an enum, so code that runs in every cycle gives it an int.
    """

    ODOMETRY = 0
    UNTESTED = 1
    REJECTED = 2  # an outlier, which is tested again as the graph grows
    RESERVE = 3
    RETAINED = 4
    EVIDENCE = 5  # believed, but no candidate: a dropped closure, or an absolute measurement
    WAITING = 6  # for its poses, in the inbox
    ABSENT = 7  # not yet given, or withdrawn
    FORGOTTEN = 8  # believed, but there was no room for it
    BANNED = 9  # false for good


BELIEVED = np.isin(list(State), [State.RESERVE, State.RETAINED, State.EVIDENCE])  # by state


class Changes(NamedTuple):
    """The constraints that a cycle wrote to, each once."""

    edges: Edges
    before: IndexArray  # their states at its start: ABSENT for any that were not in the graph
    after: IndexArray
    reasons: dict[int, str]  # by id, for those that it judged false

    @property
    def false(self) -> BoolArray:
        return (self.after == State.REJECTED) | (self.after == State.BANNED)

    def rejections(self) -> tuple[Rejection, ...]:
        """Thinning bans old outliers without a new reason, and those are not listed again."""
        if not self.reasons:
            return ()
        edges = self.edges[self.false]
        pairs = zip(edges["id"].tolist(), edges, strict=True)
        return tuple(Rejection.of(edge, self.reasons[n]) for n, edge in pairs if n in self.reasons)


_NO_CHANGES = Changes(no_edges(), np.zeros(0, np.int8), np.zeros(0, np.int8), {})
_INDEXED = State.UNTESTED, State.REJECTED, State.RESERVE, State.RETAINED
_COLUMNS = "state", "pinned", "recent", "priority"


class ConstraintTable:
    """Adds columns to a graph's constraints, so the graph must be changed through it.

    Row numbers hold until the next row leaves.
    """

    def __init__(self, graph: PoseGraph) -> None:
        self.graph = graph
        self.state = np.zeros(len(graph.constraints), np.int8)
        self.pinned = np.zeros(len(self.state), bool)
        self.recent = np.zeros(len(self.state), bool)  # a candidate since the last re-selection
        self.priority = np.zeros(len(self.state))  # in the reserve; 0 if it has not been ranked
        self._index()
        self.clear_log()

    def candidates(self) -> IndexArray:
        return np.concatenate([self.rows[State.RESERVE], self.rows[State.RETAINED]])

    def in_state(self, state: State) -> IndexArray:
        """The rows, from a reading of the whole table."""
        return np.flatnonzero(self.state[: len(self.graph.constraints)] == state)

    def closures_among(self, ids: list[int]) -> IndexArray:
        rows = self.graph.constraints.find(ids)
        return rows[self.graph.constraints.is_closure[rows]]

    def write(self, rows: IndexArray, state: State, reasons: dict[int, str] | None = None) -> None:
        """Every change of state happens here. A row leaves if the state is not the graph's."""
        if not len(rows):
            return
        constraints, before = self.graph.constraints, self.state[rows]
        for id_, old in zip(constraints.ids[rows].tolist(), before.tolist(), strict=True):
            self._before.setdefault(id_, old)
        if state > State.EVIDENCE:
            self.keep_out(constraints.edges(rows), state, reasons)
            self.graph.remove_closures(rows)
            self._delete(rows)
            return
        self.state[rows] = int(state)
        self._reasons.update(reasons or {})
        for old in self.rows.keys() & before.tolist():
            self.rows[old] = self.rows[old][self.state[self.rows[old]] == int(old)]
        if state in self.rows:
            members = np.concatenate([self.rows[state], rows[before != int(state)]])
            members.sort(kind="stable")  # which is quick for runs that are sorted already
            self.rows[state] = members

    def keep_out(self, edges: Edges, state: State, reasons: dict[int, str] | None = None) -> None:
        """Log the state of closures that have no row."""
        self._reasons.update(reasons or {})
        for id_, edge in zip(edges["id"].tolist(), edges, strict=True):
            self._before.setdefault(id_, State.ABSENT)
            self._outside[id_] = state, edge.tobytes()

    def add_closures(self, closures: Edges) -> IndexArray:
        """Their poses must be here. Gives their rows."""
        first = len(self.graph.constraints)
        self.graph.add(closures)
        self._make_room()
        for id_ in closures["id"].tolist():
            self._before.setdefault(id_, State.ABSENT)
            self._outside.pop(id_, None)
        rows = np.arange(first, first + len(closures))
        self.write(rows, State.UNTESTED)
        return rows

    def add_odometry(self, odometry: Edges) -> None:
        self.graph.add(odometry)
        self._make_room()  # for ties

    def remove_odometry(self, ids: list[int]) -> tuple[Edges, IndexArray]:
        """As PoseGraph does. The closures among the ids must have left."""
        self._delete(self.graph.constraints.find(ids))
        removed = self.graph.remove_odometry(ids)
        self._make_room()
        return removed

    def rebuild(self, group: Group, *more_odometry: Edges) -> None:
        """The closures keep their order and their columns, but may get other rows."""
        old_rows = np.flatnonzero(self.graph.constraints.is_closure)
        self.graph = self.graph.rebuilt(group, *more_odometry)
        is_closure = self.graph.constraints.is_closure
        for name in _COLUMNS:
            column = np.zeros(len(is_closure), getattr(self, name).dtype)
            column[is_closure] = getattr(self, name)[old_rows]
            setattr(self, name, column)
        self._index()

    @property
    def changed(self) -> bool:
        return bool(self._before)

    def changes(self) -> Changes:
        """What has been logged."""
        if not self.changed:
            return _NO_CHANGES
        rows = self.graph.constraints.find(
            [id_ for id_ in self._before if id_ not in self._outside]
        )
        edges, after = self.graph.constraints.edges(rows), self.state[rows]
        if self._outside:
            states, records = zip(*self._outside.values(), strict=True)
            edges = concatenated([edges, np.frombuffer(b"".join(records), EDGE)])
            after = np.append(after, states)
        before = np.array([self._before[id_] for id_ in edges["id"].tolist()], np.int8)
        return Changes(edges, before, after, self._reasons)

    def clear_log(self) -> None:
        self._before: dict[int, int] = {}  # by id: its state when the log was cleared
        self._outside: dict[int, tuple[State, bytes]] = {}  # by id, of those that have no row
        self._reasons: dict[int, str] = {}

    def _index(self) -> None:
        """So that a cycle need not read the whole table. These arrays are never written to."""
        self.rows: dict[int, IndexArray] = {
            state: np.flatnonzero(self.state == state) for state in _INDEXED
        }

    def _make_room(self) -> None:
        if len(self.state) < len(self.graph.constraints):
            for name in _COLUMNS:
                setattr(self, name, with_room(getattr(self, name), len(self.graph.constraints)))

    def _delete(self, rows: IndexArray) -> None:
        if len(rows):
            for name in _COLUMNS:
                setattr(self, name, np.delete(getattr(self, name), rows))
            self._index()
