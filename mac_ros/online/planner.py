"""One cycle's decisions: screen the new closures, select, and trim the reserve."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.graph.poses import Trajectory
from mac_ros.online.screen.rough_fit import RoughFit
from mac_ros.online.screen.screening import Screening
from mac_ros.online.screen.tolerance import Calibration
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.snapshot import Snapshot
from mac_ros.online.table import State
from mac_ros.selection.fewest import fewest
from mac_ros.selection.incremental import Previous, extend, most_promising, revise
from mac_ros.selection.methods import Outcome, Selection, choose, report
from mac_ros.selection.problem import Problem
from mac_ros.selection.search import Search
from mac_ros.spectral.components import Components
from mac_ros.spectral.laplacian import Laplacian

_JOIN_DEPTH = 2
_CONNECTIVITY_SLACK = 0.05  # share by which the connectivity policy may keep too many


class WarmStart(NamedTuple):
    """What one cycle leaves for the next to start from. It is never saved."""

    estimate: Trajectory = Trajectory(np.zeros(0, np.uint64), np.zeros((0, 7)))
    calibration: Calibration = Calibration()
    keys: KeyArray | None = None  # of the vectors' columns
    vectors: FloatArray | None = None

    def vectors_at(self, keys: KeyArray) -> FloatArray | None:
        """A new pose takes the values of the pose before it."""
        if self.keys is None or self.vectors is None:
            return None
        return self.vectors.take(np.searchsorted(self.keys, keys, "right") - 1, 1, mode="clip")


class Plan:
    """Works on the snapshot's states. Closures that it forgets end as GONE."""

    def __init__(
        self, snapshot: Snapshot, settings: SparsifierSettings, warm: WarmStart, seen: int
    ) -> None:
        self.snapshot, self.settings, self.warm = snapshot, settings, warm
        self.reasons: dict[int, str] = {}  # for the rows that newly failed the screen
        self._search, self._seen = Search(settings), seen

    def run(self, full: bool) -> None:
        snapshot, state = self.snapshot, self.snapshot.state
        whole = self._screen() if self.settings.screen and snapshot.fresh.any() else None
        state[snapshot.among_closures(State.FRESH)] = State.RESERVE
        if not self.settings.screen:
            state[snapshot.among_closures(State.SUSPECT)] = State.RESERVE
        pinned = snapshot.closures[snapshot.pinned[snapshot.closures]]
        state[pinned] = State.RETAINED
        rows = snapshot.among_closures(State.RESERVE, State.RETAINED)
        rows = rows[~snapshot.pinned[rows]]
        fixed = np.concatenate([snapshot.odometry, pinned])
        problem = snapshot.problem(fixed, rows, _JOIN_DEPTH, whole)

        allowance = self.settings.allowance(len(snapshot.keys), self._seen)
        room = None if allowance is None else max(allowance - len(pinned), 0)
        outcome = self._select(problem, rows, room, full)
        self.selection: Selection = report(problem, outcome, self._search)
        self.budget = len(outcome.chosen) + len(pinned) if allowance is None else allowance
        self.warm = self.warm._replace(keys=snapshot.keys, vectors=outcome.vectors)
        pieces = problem.pieces
        if len(pinned):
            odometry = snapshot.odometry
            pieces = Components(problem.nodes, snapshot.i[odometry], snapshot.j[odometry])
        self.odometry_gaps = snapshot.odometry_gaps(pieces.labels)

        state[rows] = State.RESERVE
        capacity = self.settings.reserve_capacity(len(snapshot.keys), self.budget)
        if problem.size - len(outcome.chosen) > capacity:
            state[rows] = State.GONE
            if capacity >= 1:
                kept = most_promising(problem, outcome, int(capacity), self._search)
                state[rows[kept]] = State.RESERVE
        state[rows[outcome.chosen]] = State.RETAINED

    def _screen(self) -> Laplacian:
        """Returns the factored Laplacian of odometry and all closures that passed."""
        snapshot, closures = self.snapshot, self.snapshot.closures
        state = snapshot.state[closures]
        trusted = (state == State.RESERVE) | (state == State.RETAINED)
        settled = snapshot.pinned[closures] | (state == State.RETAINED) & self.settings.irrevocable
        edges = snapshot.measurements(np.concatenate([snapshot.odometry, closures]))
        screening = Screening(
            RoughFit(len(snapshot.keys), edges, snapshot.planar, self._search.rng),
            snapshot.extended(self.warm.estimate, snapshot.odometry),
            trusted,
            state == State.FRESH,
            settled,
            self.warm.calibration,
            self.settings.screen_sigmas,
        )
        screening.run()
        for k in np.flatnonzero(~screening.trusted & (state != State.SUSPECT)):
            self.reasons[int(closures[k])] = screening.reason(int(k))
        snapshot.state[closures[screening.trusted & ~trusted]] = State.RESERVE
        snapshot.state[closures[~screening.trusted]] = State.SUSPECT
        estimate = Trajectory(snapshot.keys, screening.world_T_body)
        self.warm = self.warm._replace(estimate=estimate, calibration=screening.calibration)
        return screening.found.laplacian

    def _select(self, problem: Problem, rows: IndexArray, room: int | None, full: bool) -> Outcome:
        snapshot, settings, search = self.snapshot, self.settings, self._search
        previous = Previous(
            np.flatnonzero(snapshot.state[rows] == State.RETAINED),
            self.warm.vectors_at(snapshot.keys),
            np.flatnonzero(snapshot.fresh[rows]),
        )

        def solve(budget: int) -> Outcome:
            if settings.irrevocable:
                return extend(problem, budget, previous, search)
            if full:
                return choose(problem, budget, search, previous.chosen)
            return revise(problem, budget, previous, settings.swap_gain, search)

        if room is not None:
            return solve(room)
        least = len(problem.joins(np.arange(problem.size)))
        guess = len(previous.chosen)
        least = max(least, guess if settings.irrevocable else 0)
        share = settings.connectivity
        return fewest(problem, share, search, solve, least, guess or None, _CONNECTIVITY_SLACK)
