"""The graph between cycles: what goes into a cycle, and what its plan changes."""

from collections.abc import Callable
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, KeyArray
from mac_ros.graph.edges import Edges
from mac_ros.graph.poses import Trajectory
from mac_ros.online.intake import Change, first_states
from mac_ros.online.planner import Plan, WarmStart
from mac_ros.online.reports import Rejection
from mac_ros.online.snapshot import Snapshot
from mac_ros.online.store import Saved
from mac_ros.online.table import State, Table

_MOST_SUSPECTS = 1000  # beyond these the oldest are rejected for good
_MOST_REASONS = 10_000


class Settlement(NamedTuple):
    added: Edges
    removed: Edges
    rejections: tuple[Rejection, ...]
    forgotten: KeyArray
    rejected: KeyArray
    restated: tuple[KeyArray, np.ndarray]
    counts: dict[str, int]  # to add to the running counts
    figures: dict[str, Any]


class Ledger:
    def __init__(self) -> None:
        self.table, self.warm = Table(), WarmStart()
        self.rejections: dict[int, Rejection] = {}
        self._verdicts: list[Rejection] = []  # since the last cycle that succeeded
        self.figures: dict[str, Any] = {
            **dict.fromkeys(("lambda2", "upper_bound", "solve_seconds"), 0.0),
            **dict.fromkeys(("budget", "components", "pinned", "odometry_gaps"), 0),
            "component_lambda2": (),
            **self._tally(),
        }

    def restore(self, saved: Saved) -> None:
        self.table.append(saved.edges, saved.states)
        self.table.publish()
        self.rejections = {row[0]: Rejection(*row) for row in saved.notes.get("rejections", [])}
        self.figures.update(self._tally())

    def saved_rejections(self) -> list[tuple[Any, ...]]:
        return [astuple(rejection) for rejection in list(self.rejections.values())[-100:]]

    def absorb(
        self, changes: list[Change], pinned: Callable[[Edges], BoolArray], irrevocable: bool
    ) -> None:
        """Apply the inbox to the table, in order."""
        table = self.table
        arrivals: list[Edges] = []
        for change in [*changes, None]:
            if change and len(change.added):
                arrivals.append(change.added)
                continue
            if arrivals:
                edges, arrivals = np.concatenate(arrivals), []
                table.append(edges, first_states(edges))
            if change:
                rows = table.find(change.dropped)
                if change.reason:
                    safe = pinned(table.edges[rows]) | (table.published[rows] & irrevocable)
                    rows = rows[table.edges["closure"][rows] & ~safe]
                    self._verdicts += [self._rejection(row, change.reason) for row in rows]
                table.state[rows] = State.GONE

    def settle(self, plan: Plan) -> Settlement:
        """Make a plan that succeeded the new state."""
        table, before, after = self.table, self.table.state, plan.snapshot.state
        ids = table.edges["id"]
        forgotten = ids[(after == State.GONE) & (before != State.GONE)]
        cleared = ids[(before == State.SUSPECT) & (after != State.SUSPECT)]
        hopeless = np.flatnonzero(after == State.SUSPECT)[:-_MOST_SUSPECTS]
        after[hopeless] = State.GONE
        rejected = np.concatenate(
            [np.array([v.id for v in self._verdicts], np.uint64), ids[hopeless]]
        )
        changed = (after != before) & (after != State.GONE)
        restated = ids[changed], after[changed]

        news = (*self._verdicts, *(self._rejection(*finding) for finding in plan.reasons.items()))
        for id_ in cleared.tolist():
            self.rejections.pop(id_, None)
        self.rejections.update((rejection.id, rejection) for rejection in news)
        for id_ in list(self.rejections)[:-_MOST_REASONS]:
            del self.rejections[id_]
        pinned = int((plan.snapshot.pinned & (after == State.RETAINED)).sum())
        table.state, self.warm, self._verdicts = after, plan.warm, []
        added, removed = table.publish()

        selection, evictions = plan.selection, int(removed["closure"].sum())
        counts = {"cycles": 1, "evictions": evictions, "judged_false": len(rejected)}
        figures = {
            "lambda2": selection.lambda2,
            "upper_bound": selection.upper_bound,
            "components": selection.components,
            "component_lambda2": selection.component_lambda2,
            "budget": plan.budget,
            "pinned": pinned,
            "odometry_gaps": plan.odometry_gaps,
            **self._tally(),
        }
        return Settlement(added, removed, news, forgotten, rejected, restated, counts, figures)

    def estimate(self) -> Trajectory:
        """The screen's poses, extended by dead reckoning. Good enough to draw, no more."""
        snapshot = Snapshot(self.table, np.zeros(len(self.table.edges), bool))
        return Trajectory(snapshot.keys, snapshot.extended(self.warm.estimate, snapshot.odometry))

    def _tally(self) -> dict[str, int]:
        counts = np.bincount(self.table.state, minlength=len(State)).tolist()
        states = {"retained": State.RETAINED, "reserve": State.RESERVE, "suspects": State.SUSPECT}
        return {name: counts[state] for name, state in states.items()}

    def _rejection(self, row: int, reason: str) -> Rejection:
        edge = self.table.edges[row]
        return Rejection(int(edge["id"]), int(edge["source"]), int(edge["target"]), reason)
