"""The online object that the node, the offline replay and embedding stacks all drive."""

import threading
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.errors import InputError, SolveError
from mac_ros.graph.absolute import pose_edge, position_edge
from mac_ros.graph.checks import Refusal
from mac_ros.graph.edges import EDGE, Edges, no_edges
from mac_ros.graph.keys import as_key
from mac_ros.graph.one_factor import edge_from_caller
from mac_ros.online.candidate_graph import CandidateGraph, Changes
from mac_ros.online.inbox import Change, Inbox
from mac_ros.online.published import Published
from mac_ros.online.rejection_log import RejectionLog
from mac_ros.online.reports import Cycle, Status
from mac_ros.online.selector import Order, Schedule, Selector
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.states import State
from mac_ros.online.store import Saved, Store
from mac_ros.outliers.verdicts import Rejection
from mac_ros.spectral.threads import one_blas_thread

_COUNTED = ("loop_closures_seen", "invalid", "duplicates", "evictions", "cycles")


class Sparsifier:
    """Holds a growing pose graph and chooses, cycle by cycle, which loop closures to keep.

    Takes the node's parameters as keywords. It is thread-safe: input and status() never wait
    for a cycle. With `state_dir`, a factor survives a crash once its call has returned.
    """

    def __init__(self, **settings: Any) -> None:
        self.settings = SparsifierSettings(**SparsifierSettings.known(settings))
        self._cycling = threading.Lock()  # guards the candidate graph; take it before the other
        self._taking = threading.Lock()  # guards the inbox, the store and what is published
        folder = self.settings.state_dir
        self._store = Store(folder, self._taking) if folder else None
        self._published: Published
        self._start_empty()
        if self._store:
            try:
                with self._store.reading():
                    self._restore(self._store.load())
            except BaseException:
                self._store.close()
                raise

    def add_odometry(
        self,
        from_key: int | str,
        to_key: int | str,
        pose: ArrayLike,
        covariance: ArrayLike | None = None,
    ) -> None:
        """`pose` is from⁻¹·to: (x, y, yaw), (x, y, z, qx, qy, qz, qw) or a 4 × 4 matrix.

        `covariance` is 3 × 3 or 6 × 6, translation first, in the frame of the to pose; without
        one the default sigmas apply. A factor that cannot be used raises an error.
        """
        self._add_one(edge_from_caller, from_key, to_key, pose, covariance, False, self.settings)

    def add_loop_closure(
        self,
        from_key: int | str,
        to_key: int | str,
        pose: ArrayLike,
        covariance: ArrayLike | None = None,
    ) -> None:
        """Like add_odometry. A closure may come before its poses."""
        self._add_one(edge_from_caller, from_key, to_key, pose, covariance, True, self.settings)

    def add_position(
        self,
        key: int | str,
        position: ArrayLike,
        covariance: ArrayLike,
        *,
        antenna: ArrayLike = (0.0, 0.0, 0.0),
    ) -> None:
        """Where a pose lies on the earth: two or three coordinates, in any Cartesian frame.

        `covariance` is along that frame's axes. `antenna` is the point of the body that was
        measured. A position may come before its pose.
        """
        self._add_one(position_edge, key, position, covariance, antenna)

    def add_pose(
        self, key: int | str, pose: ArrayLike, covariance: ArrayLike | None = None
    ) -> None:
        """Like add_position for a whole pose, which is given as to add_odometry."""
        self._add_one(pose_edge, key, pose, covariance, self.settings)

    def add(self, edges: Edges) -> list[Refusal]:
        """Take a table of edges, such as a cycle returns. Gives a refusal for each not taken."""
        if getattr(edges, "dtype", None) != EDGE:
            raise InputError("add takes a table of edges: for one factor, use add_odometry")
        with self._taking:
            return self._accept(edges.ravel())

    def withdraw(self, ids: ArrayLike) -> None:
        """Take edges out by their `id`. They may be added again."""
        with self._taking:
            aliases, given = self._published.aliases, np.asarray(ids, np.uint64).ravel().tolist()
            self._inbox.withdraw(np.array([aliases.get(id_, id_) for id_ in given], np.uint64))
            self._inbox.commit()

    def reject(self, ids: ArrayLike, reason: str = "judged false by the back end") -> None:
        """Have the next cycle evict closures for good, unless they are pinned or irrevocable."""
        with self._taking:
            dropped = np.asarray(ids, np.uint64).ravel()
            self._inbox.changes.append(Change(dropped=dropped, reason=reason or "rejected"))

    def pin(self, from_key: int | str, to_key: int | str, pinned: bool = True) -> None:
        """Always retain the closures between two poses, present or to come; or stop doing so."""
        low, high = sorted((as_key(from_key), as_key(to_key)))
        with self._taking:
            (self._inbox.pins.add if pinned else self._inbox.pins.discard)((low, high))
            self._inbox.commit()
            self._stale = True

    def configure(self, **changes: Any) -> None:
        """Change policy or selection settings; a bad value changes nothing."""
        with self._taking:
            before, self.settings = self.settings, self.settings.changed(**changes)
            self._stale |= self.settings != before

    @property
    def dirty(self) -> bool:
        """Whether a cycle has anything to do."""
        return self._stale or bool(self._inbox.changes)

    def cycle(self, full: bool = False) -> Cycle:
        """Bring the selection up to date; with `full`, by a batch solve over all that is held.

        Ask for `full` when the input rests or ends: λ₂ and its bound are then a batch solve's.
        If the solve fails it raises, and the last selection stands.
        """
        with self._cycling:
            inbox, started = self._inbox, time.perf_counter()
            if not (self.dirty or full):
                return self._published.unchanged(self.status())
            with self._taking:
                settings, seen = self.settings, inbox.counts["loop_closures_seen"]
                inputs, inbox.changes, stale, self._stale = inbox.changes, [], self._stale, False
                pending = inbox.pending
            every = settings.full_solve_every
            due = every > 0 and (inbox.counts["cycles"] + 1) % every == 0
            order = Order.FINISH if full else Order.FULL if due else None
            try:
                with one_blas_thread():
                    budget = self._decide(inputs, settings, seen, stale, order)
            except BaseException as error:
                self._stale = True
                if isinstance(error, np.linalg.LinAlgError | ArithmeticError | MemoryError):
                    raise SolveError(f"the selection failed: {error!r}") from error
                raise
            held, before = self._held, self._published
            changes, held.changes = held.changes, Changes()
            published = Published.of(held, before, tight=full)
            added, removed, evidence = published.since(before, changes)
            with self._taking:
                inbox.counts.update(cycles=1, evictions=int(np.count_nonzero(removed["closure"])))
                inbox.pending += len(held.waiting) - pending
                self._record(changes)
                self._published, self._budget = published, budget
                self._seconds = time.perf_counter() - started
            rejections, loosened = tuple(changes.rejections), published.loosened_since(before)
            status, position = self.status(), published.position
            return Cycle(
                added, removed, rejections, status, loosened, evidence, position, published.whole
            )

    def status(self) -> Status:
        with self._taking:
            inbox, published, counts = self._inbox, self._published, self._inbox.counts
            inconsistent = counts["judged_false"] + published.refused
            allowance = self.settings.allowance(len(inbox.poses), counts["loop_closures_seen"])
            return Status.of(
                published.spectrum,
                poses=len(inbox.poses),
                retained=len(published.ids),
                budget=self._budget if allowance is None else allowance,
                rejected=counts["invalid"] + inconsistent,
                solve_seconds=self._seconds,
                inconsistent=inconsistent,
                pending=inbox.pending,
                reserve=published.reserve,
                pinned=published.pinned,
                store_error=inbox.store_error,
                best_heading_sigma=self._schedule.best_sigma
                * (self.settings.policy == "uncertainty"),
                loosened=len(published.stretches),
                evidence=published.evidence,
                noise=published.noise,
                advice=published.advice,
                **{name: counts[name] for name in _COUNTED},
            )

    def graph(self) -> Edges:
        """Odometry and retained closures, as the last cycle left them."""
        return self._published.graph()

    def retained(self) -> Edges:
        return self._published.retained()

    def rejections(self) -> list[Rejection]:
        """The latest of the closures that count as false now, each with its reason."""
        with self._taking:
            return self._rejections.latest()

    def reset(self) -> None:
        """Forget the whole graph, in state_dir too."""
        with self._cycling, self._taking:
            if self._store:
                self._store.clear()
            self._start_empty()
            self._stale = True
            self._inbox.commit()

    def close(self) -> None:
        """Release state_dir. Raises if it lacks something that could not be written."""
        with self._cycling, self._taking:
            store, self._store = self._store, None
            if store:
                try:
                    store.commit()
                finally:
                    store.close()

    def __enter__(self) -> "Sparsifier":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _add_one(self, make: Callable[..., Edges], *arguments: Any) -> None:
        try:
            edges = make(*arguments)
        except InputError:
            with self._taking:
                self._accept(no_edges(), invalid=1)
            raise
        with self._taking:
            refusals = self._accept(edges, checked=True)
        if refusals:
            raise InputError(str(refusals[0]))

    def _start_empty(self) -> None:
        self._inbox, self._schedule = Inbox(self._store), Schedule()
        self._held = CandidateGraph(self.settings, self._inbox.pinned)
        self._published, self._budget, self._seconds = Published.of(self._held), 0, 0.0
        self._rejections = RejectionLog()
        self._stale, self._selected_by = False, self.settings

    def _restore(self, saved: Saved) -> None:
        self._inbox.restore(saved)
        self._held.restore(saved)
        self._inbox.pending, self._stale = len(self._held.waiting), len(saved.edges) > 0
        self._rejections = RejectionLog(saved.notes.get("rejections", ()))
        self._published = Published.of(self._held, self._published if len(saved.edges) else None)
        now = {"poses": len(self._inbox.poses), "seen": self._inbox.counts["loop_closures_seen"]}
        self._schedule = Schedule(**saved.notes.get("schedule", now))
        closures = self._held.closures
        closures.recent[:] = closures.used & (closures.b >= self._schedule.poses)

    def _decide(
        self,
        changes: list[Change],
        settings: SparsifierSettings,
        seen: int,
        stale: bool,
        order: Order | None,
    ) -> int:
        """Screen, select and trim the reserve. Gives the budget."""
        held, before = self._held, self._selected_by
        held.absorb(changes)
        if stale:
            held.repin()
        fresh = held.screen(
            settings.screen_sigmas if settings.screen else None, order is Order.FINISH
        )
        revisable = settings.reserve and settings.dropped_per_pose and not settings.irrevocable
        if order is Order.FINISH and revisable:
            held.recall()  # a small budget may need the very closures that the reserve let go
        anew = (settings.method, settings.objective) != (before.method, before.objective)
        selector = Selector(held, settings, self._schedule, seen)
        allowance = settings.allowance(len(held.graph.odometry.row_of), seen)
        reconfigured = settings is not before and settings != before
        order = order or (Order.FULL if anew else Order.REVISE if reconfigured else None)
        selector.select(allowance, fresh, held.changes.restructured or stale, order)
        budget = int(np.count_nonzero(held.closures.retained)) if allowance is None else allowance
        held.drop(selector.surplus(budget))
        self._selected_by = settings
        return budget

    def _record(self, changes: Changes) -> None:
        """Enter a cycle's outcome in the inbox and the store. Call it holding `_taking`."""
        inbox, held, closures = self._inbox, self._held, self._held.closures
        inbox.drop(changes.forgotten, rejected=False)
        inbox.drop(changes.evicted, rejected=True)
        inbox.counts["judged_false"] += len(changes.evicted)
        if changes.lost_poses:
            inbox.forget_poses(changes.lost_poses - held.odometry.row_of.keys())
        self._rejections.update(changes.cleared, changes.rejections)
        states = closures.retained + np.int8(State.RESERVE)
        changed = np.flatnonzero(closures.used & (states != closures.stated))
        closures.stated[changed] = states[changed]
        if self._store:
            changes.states.update(
                zip(closures.edges["id"][changed].tolist(), states[changed].tolist(), strict=True)
            )
            ids = np.array(list(changes.states), np.uint64)
            self._store.restate(ids, np.array(list(changes.states.values()), np.int8))
            inbox.notes.pop("loosened", None)
            inbox.notes.update(
                rejections=self._rejections.saved(),
                schedule=asdict(self._schedule),
                learnt=held.note(),
            )
            inbox.commit()

    def _accept(self, edges: Edges, invalid: int = 0, checked: bool = False) -> list[Refusal]:
        """Call it holding `_taking`."""
        refusals = self._inbox.accept(edges, self.settings, checked) if len(edges) else []
        self._inbox.counts["invalid"] += invalid
        self._inbox.commit()
        return refusals
