"""The online object that the node, the offline replay and embedding stacks all drive."""

import threading
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.errors import InputError, SolveError, StoreError
from mac_ros.graph.edges import EDGE, Edges, no_edges
from mac_ros.graph.factors import Refusal, edge_from_caller
from mac_ros.graph.keys import as_key
from mac_ros.online.intake import Change, Intake
from mac_ros.online.ledger import Ledger
from mac_ros.online.planner import Plan
from mac_ros.online.reports import Cycle, Rejection, Status
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.snapshot import Snapshot
from mac_ros.online.store import Store
from mac_ros.spectral.threads import one_blas_thread


class Sparsifier:
    """Holds a growing pose graph and chooses, cycle by cycle, which loop closures to keep.

    Takes the node's parameters as keywords. It is thread-safe: input and status() never wait
    for a cycle. With `state_dir`, a factor survives a crash once its call has returned.
    """

    def __init__(self, **settings: Any) -> None:
        self.settings = SparsifierSettings(**SparsifierSettings.known(settings))
        self._cycling = threading.Lock()  # guards the ledger; take it before the other
        self._taking = threading.Lock()  # guards the intake and the store
        self._store = Store(self.settings.state_dir) if self.settings.state_dir else None
        self._intake, self._ledger = Intake(self._store), Ledger()
        self._stale, self._aim = False, (self.settings.method, self.settings.objective)
        if self._store:
            try:
                saved = self._store.load()
            except StoreError:
                self._store.close()
                raise
            self._intake.restore(saved)
            self._ledger.restore(saved)
            self._stale = len(saved.edges) > 0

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
        self._add_one(from_key, to_key, pose, covariance, closure=False)

    def add_loop_closure(
        self,
        from_key: int | str,
        to_key: int | str,
        pose: ArrayLike,
        covariance: ArrayLike | None = None,
    ) -> None:
        """Like add_odometry. A closure may come before its poses."""
        self._add_one(from_key, to_key, pose, covariance, closure=True)

    def add(self, edges: Edges) -> list[Refusal]:
        """Take a table of edges, such as a cycle returns. Gives those beyond a limit."""
        if getattr(edges, "dtype", None) != EDGE:
            raise InputError("add takes a table of edges: for one factor, use add_odometry")
        with self._taking:
            return self._accept(edges.ravel())

    def withdraw(self, ids: ArrayLike) -> None:
        """Take edges out by their `id`. They may be added again."""
        with self._taking:
            self._intake.withdraw(np.asarray(ids, np.uint64).ravel())
            self._intake.commit()

    def reject(self, ids: ArrayLike, reason: str = "judged false by the back end") -> None:
        """Have the next cycle evict closures for good, unless they are pinned or irrevocable."""
        with self._taking:
            dropped = np.asarray(ids, np.uint64).ravel()
            self._intake.inbox.append(Change(dropped=dropped, reason=reason or "rejected"))

    def pin(self, from_key: int | str, to_key: int | str, pinned: bool = True) -> None:
        """Always retain the closures between two poses, present or to come; or stop doing so."""
        low, high = sorted((as_key(from_key), as_key(to_key)))
        with self._taking:
            (self._intake.pins.add if pinned else self._intake.pins.discard)((low, high))
            self._intake.commit()
            self._stale = True

    def configure(self, **changes: Any) -> None:
        """Change policy or selection settings; a bad value changes nothing."""
        with self._taking:
            before, self.settings = self.settings, self.settings.changed(**changes)
            self._stale |= self.settings != before

    @property
    def dirty(self) -> bool:
        """Whether a cycle has anything to do."""
        return self._stale or bool(self._intake.inbox)

    def cycle(self, full: bool = False) -> Cycle:
        """Bring the selection up to date; with `full`, by a batch solve over all that is held.

        If the solve fails it raises, and the last selection stands.
        """
        with self._cycling:
            ledger, intake, started = self._ledger, self._intake, time.perf_counter()
            if not (self.dirty or full):
                return Cycle(no_edges(), no_edges(), (), self.status())
            with self._taking:
                settings, seen = self.settings, intake.counts["loop_closures_seen"]
                changes, intake.inbox, self._stale = intake.inbox, [], False
                pending_before = intake.pending
            every = settings.full_solve_every
            full = full or (every > 0 and (intake.counts["cycles"] + 1) % every == 0)
            aim = settings.method, settings.objective
            full = full or aim != self._aim
            try:
                plan = self._plan(changes, settings, seen, full)
            except BaseException:
                self._stale = True
                raise
            outcome, self._aim = ledger.settle(plan), aim
            with self._taking:
                intake.drop(outcome.forgotten, rejected=False)
                intake.drop(outcome.rejected, rejected=True)
                intake.counts.update(outcome.counts)
                intake.pending += plan.snapshot.pending - pending_before
                if any(len(change.dropped) for change in changes):
                    intake.recount_poses(plan.snapshot.keys)
                if self._store:
                    self._store.restate(*outcome.restated)
                intake.notes["rejections"] = ledger.saved_rejections()
                intake.commit()
                ledger.figures = {**outcome.figures, "solve_seconds": time.perf_counter() - started}
            return Cycle(outcome.added, outcome.removed, outcome.rejections, self.status())

    def status(self) -> Status:
        with self._taking:
            intake, figures = self._intake, dict(self._ledger.figures)
            counts, poses = intake.counts, len(intake.poses)
            inconsistent = counts["judged_false"] + figures.pop("suspects")
            allowance = self.settings.allowance(poses, counts["loop_closures_seen"])
            if allowance is not None:
                figures["budget"] = allowance
            for name in ("loop_closures_seen", "invalid", "duplicates", "evictions", "cycles"):
                figures[name] = counts[name]
            return Status(
                poses=poses,
                rejected=counts["invalid"] + inconsistent,
                inconsistent=inconsistent,
                pending=intake.pending,
                store_error=intake.store_error,
                **figures,
            )

    def graph(self) -> Edges:
        """Odometry and retained closures, as the last cycle left them."""
        with self._cycling:
            return self._ledger.table.edges[self._ledger.table.published]

    def retained(self) -> Edges:
        with self._cycling:
            table = self._ledger.table
            return table.edges[table.published & table.edges["closure"]]

    def rejections(self) -> list[Rejection]:
        """The latest of the closures that count as false now, each with its reason."""
        with self._cycling:
            return list(self._ledger.rejections.values())

    def reset(self) -> None:
        """Forget the whole graph, in state_dir too."""
        with self._cycling, self._taking:
            if self._store:
                self._store.clear()
            self._intake, self._ledger, self._stale = Intake(self._store), Ledger(), True
            self._intake.commit()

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

    def _add_one(
        self,
        from_key: int | str,
        to_key: int | str,
        pose: ArrayLike,
        covariance: ArrayLike | None,
        closure: bool,
    ) -> None:
        try:
            edges = edge_from_caller(from_key, to_key, pose, covariance, closure, self.settings)
        except InputError:
            with self._taking:
                self._accept(no_edges(), invalid=1)
            raise
        if refusals := self.add(edges):
            raise InputError(str(refusals[0]))

    def _plan(
        self, changes: list[Change], settings: SparsifierSettings, seen: int, full: bool
    ) -> Plan:
        ledger = self._ledger
        ledger.absorb(changes, self._intake.pinned, settings.irrevocable)
        snapshot = Snapshot(ledger.table, self._intake.pinned(ledger.table.edges))
        plan = Plan(snapshot, settings, ledger.warm, seen)
        try:
            with one_blas_thread():
                plan.run(full)
        except (np.linalg.LinAlgError, ArithmeticError, MemoryError) as error:
            raise SolveError(f"the selection failed: {error!r}") from error
        return plan

    def _accept(self, edges: Edges, invalid: int = 0) -> list[Refusal]:
        """Call it holding `_taking`."""
        refusals = self._intake.accept(edges, self.settings) if len(edges) else []
        self._intake.counts["invalid"] += invalid
        self._intake.commit()
        return refusals
