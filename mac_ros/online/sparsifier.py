"""The online object that the node, the offline replay and embedding stacks all drive."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.arrays import KeyArray
from mac_ros.errors import InputError, SolveError, StoreError
from mac_ros.forgetting.settings import NO_ABSOLUTE
from mac_ros.graph.absolute import fixed_edge, gravity_edge, is_absolute, pose_edge, position_edge
from mac_ros.graph.checks import Refusal
from mac_ros.graph.edges import EDGE, Edges, no_edges
from mac_ros.graph.keys import as_ids, as_key, parse_session
from mac_ros.graph.one_factor import edge_from_caller
from mac_ros.graph.placement import Start
from mac_ros.graph.rows import check_rows
from mac_ros.graph.summaries import is_summary
from mac_ros.online import overruling
from mac_ros.online.inbox import Delivery, Inbox
from mac_ros.online.listing import Closure, Listing, Outside
from mac_ros.online.overruling import Answer
from mac_ros.online.pins import Pins
from mac_ros.online.pipeline import Checkpoint, Pipeline
from mac_ros.online.published import findings_in
from mac_ros.online.reports import Cycle, Status
from mac_ros.online.selector import Order, Schedule
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.sketch import Sketch
from mac_ros.online.store import Saved, Store
from mac_ros.online.table import State
from mac_ros.outliers.verdicts import Rejection
from mac_ros.spectral.threads import one_blas_thread

_COUNTED = ("loop_closures_seen", "invalid", "duplicates", "evictions", "cycles")


class Sparsifier:
    """Holds a growing pose graph and chooses, cycle by cycle, which loop closures to keep.

    Takes the node's parameters as keywords. It is thread-safe: input and status() never wait
    for a cycle. With `state_dir`, a change survives a crash once its call has returned.
    """

    _noted_settings: SparsifierSettings | None  # those that state_dir has

    def __init__(self, **settings: Any) -> None:
        self.settings = SparsifierSettings(**SparsifierSettings.known(settings))
        self._cycling = threading.Lock()  # guards the pipeline; take it before the other
        self._taking = threading.Lock()  # guards the inbox, the store and what is published
        folder = self.settings.state_dir
        self._store = Store(folder, self._taking) if folder else None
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
    ) -> int:
        """`pose` is from⁻¹·to: (x, y, yaw), (x, y, z, qx, qy, qz, qw) or a 4 × 4 matrix.

        `covariance` is 3 × 3 or 6 × 6, translation first, in the frame of the to pose; without
        one the default sigmas apply. A factor that cannot be used raises an error.
        Gives the edge's id.
        """
        return self._add_one(
            edge_from_caller, from_key, to_key, pose, covariance, False, self.settings
        )

    def add_loop_closure(
        self,
        from_key: int | str,
        to_key: int | str,
        pose: ArrayLike,
        covariance: ArrayLike | None = None,
    ) -> int:
        """Like add_odometry. A closure may come before its poses."""
        return self._add_one(
            edge_from_caller, from_key, to_key, pose, covariance, True, self.settings
        )

    def add_position(
        self,
        key: int | str,
        position: ArrayLike,
        covariance: ArrayLike,
        *,
        antenna: ArrayLike = (0.0, 0.0, 0.0),
    ) -> int:
        """Where a pose lies on the earth: two or three coordinates, in any Cartesian frame.

        `covariance` is along that frame's axes. `antenna` is the point of the body that was
        measured. A position may come before its pose.
        """
        return self._add_one(position_edge, key, position, covariance, antenna)

    def add_pose(self, key: int | str, pose: ArrayLike, covariance: ArrayLike | None = None) -> int:
        """Like add_position for a whole pose, which is given as to add_odometry."""
        return self._add_one(pose_edge, key, pose, covariance, self.settings)

    def add_gravity(self, key: int | str, gravity: ArrayLike, sigma: float | None = None) -> None:
        """Which way is down at a pose: a vector of any length in the body's frame.

        `sigma` is in radians; without one, default_sigma_gravity applies.
        """
        sigma = self.settings.default_sigma_gravity if sigma is None else sigma
        self._add_one(gravity_edge, key, gravity, sigma)

    def fix_pose(self, key: int | str, pose: ArrayLike) -> None:
        """Hold a pose exactly here, whatever is measured. It is given as to add_odometry."""
        self._add_one(fixed_edge, key, pose, self.settings)

    def add(self, edges: Edges) -> list[Refusal]:
        """Take a table of edges, such as a cycle returns. Gives a refusal for each not taken."""
        if getattr(edges, "dtype", None) != EDGE:
            raise InputError("add takes a table of edges: for one factor, use add_odometry")
        sound, _, refusals = check_rows(edges.ravel())
        with self._changing():
            return refusals + self._accept(sound, len(refusals))

    def withdraw(self, ids: ArrayLike) -> None:
        """Take edges out by their `id`. They may be added again."""
        given = as_ids(ids)
        if is_summary(given).any():
            raise InputError("a summary edge stands for forgotten poses, and cannot be withdrawn")
        with self._changing():
            self._inbox.withdraw(self._published.own_ids(given.tolist()))

    def reject(self, ids: ArrayLike, reason: str = "judged false by the back end") -> Answer:
        """Have the next cycle evict closures, unless they are pinned or irrevocable."""
        given = as_ids(ids).tolist()
        text = "" if reason is None else str(reason)
        with self._changing():
            return overruling.reject(self._inbox, self._published, given, text or "rejected")

    def unreject(self, ids: ArrayLike) -> Answer:
        """Undo `reject`. It waits for a cycle that is under way."""
        given = as_ids(ids).tolist()
        with self._cycling, self._changing():
            return overruling.unreject(self._inbox, self._published, given)

    def pin(self, from_key: int | str, to_key: int | str, pinned: bool = True) -> Answer:
        """Always believe and retain the closures between two poses, present or to come; or not."""
        return self._pin(Pins.between(as_key(from_key), as_key(to_key)), _as_flag("pinned", pinned))

    def drop_session(self, session: int | str) -> Answer:
        """Take out all edges at the keys with these top 16 bits, or with this letter."""
        track = parse_session(str(session))
        with self._cycling, self._changing():
            return overruling.drop_session(self._inbox, self._published, track)

    def place(self, key: int | str, pose: ArrayLike, covariance: ArrayLike) -> Answer:
        """Say where a pose of a later session lies, as seen from the map's first pose.

        The session's closures to the map are rejected if they contradict that, until one agrees.
        """
        edge = pose_edge(key, pose, covariance, self.settings)
        with self._changing():
            return overruling.place(self._inbox, self._published, edge)

    def protect(self, key: int | str, protected: bool = True) -> None:
        """Never release or forget a pose, present or to come; or stop protecting it."""
        key, protected = as_key(key), _as_flag("protected", protected)
        with self._changing():
            self._inbox.scans.protect(key, protected, self._inbox.poses)

    def release(self, key: int | str) -> None:
        """Say that the front end has deleted this pose's scan, so that it covers no place."""
        key = as_key(key)
        with self._changing():
            self._inbox.scans.delete(key, self._inbox.poses)

    def scans(self) -> KeyArray:
        """The keys that have not been released, ascending."""
        with self._taking:
            return self._inbox.scans.needed(self._inbox.poses.members())

    def configure(self, **changes: Any) -> None:
        """Change policy or selection settings; a bad value changes nothing."""
        with self._taking:
            before, self.settings = self.settings, self.settings.changed(**changes)
            if self.settings != before:
                self._inbox.deliveries.append(Delivery())

    @property
    def dirty(self) -> bool:
        """Whether a cycle has anything to do."""
        return bool(self._inbox.deliveries)

    def cycle(self, full: bool = False) -> Cycle:
        """Bring the selection up to date; with `full`, by a batch solve over all that is held.

        Ask for `full` when the input rests or ends: λ₂ and its bound are then a batch solve's.
        If it fails it raises, the last selection stands, and the next cycle has the same input.
        """
        full = _as_flag("full", full)
        with self._cycling:
            if self.dirty or full:
                return self._run_cycle(full)
            published, none = self._published, no_edges()
            evidence = published.evidence_of(none, none["id"])
            return Cycle(
                none,
                none,
                (),
                self.status(),
                (),
                evidence,
                published.position,
                published.whole,
                idle=True,
            )

    def status(self) -> Status:
        with self._taking:
            inbox, published, counts = self._inbox, self._published, self._inbox.counts
            inconsistent = counts["judged_false"] + published.number(State.REJECTED)
            allowance = self.settings.allowance(len(inbox.poses), counts["loop_closures_seen"])
            has_target = self.settings.policy == "uncertainty"
            return Status.of(
                published.spectrum,
                poses=len(inbox.poses),
                retained=published.number(State.RETAINED),
                budget=published.number(State.RETAINED) if allowance is None else allowance,
                rejected=counts["invalid"] + inconsistent,
                solve_seconds=self._seconds,
                inconsistent=inconsistent,
                pending=inbox.pending,
                reserve=published.number(State.RESERVE),
                pinned=len(published.pinned),
                store_error=self._store.error if self._store else "",
                best_heading_sigma=published.schedule.best_sigma if has_target else 0.0,
                loosened=len(published.stretches),
                evidence=published.evidence,
                noise=published.findings.noise,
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
            return list(self._inbox.rejections.values())

    def closures(self) -> list[Closure]:
        """All that are held, with the absolute measurements. It solves for their residuals."""
        sketch, listing = self._survey({})
        return listing.closures(sketch.refined())

    def reset(self) -> None:
        """Forget the whole graph, in state_dir too."""
        with self._cycling, self._changing():
            if self._store:
                self._store.clear()
            self._start_empty()
            self._inbox.deliveries.append(Delivery())

    def close(self) -> None:
        """Release state_dir. Raises if it lacks something that could not be written."""
        with self._cycling, self._taking:
            store = self._store
            self._store = self._inbox.store = None
            if store:
                try:
                    store.commit()
                finally:
                    store.close()

    def __enter__(self) -> "Sparsifier":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Whatever is done to the inbox in here is in the store afterwards."""
        with self._taking:
            if self.settings.state_dir and not self._store:
                raise StoreError("the sparsifier is closed, so state_dir would not get this change")
            yield
            self._inbox.commit()

    def _pin(self, pins: Pins, pinned: bool) -> Answer:
        change = overruling.pin if pinned else overruling.unpin
        with self._changing():
            return change(self._inbox, self._published, pins)

    def _add_one(self, make: Callable[..., Edges], *arguments: Any) -> int:
        try:
            edges = make(*arguments)
        except InputError:
            with self._changing():
                self._inbox.counts["invalid"] += 1
            raise
        with self._changing():
            refusals = self._accept(edges, 0)
        if refusals:
            raise InputError(str(refusals[0]))
        return int(edges["id"][0])

    def _accept(self, sound: Edges, invalid: int) -> list[Refusal]:
        refusals = self._inbox.accept(sound, self.settings)
        self._inbox.counts["invalid"] += invalid + len(refusals)
        return refusals

    def _note_settings(self, store: Store, settings: SparsifierSettings) -> None:
        """So that the commands can open state_dir as it was made."""
        if settings is not self._noted_settings:
            self._noted_settings = settings
            store.note("settings", settings.values_of(SparsifierSettings) | {"state_dir": ""})

    def _start_empty(self) -> None:
        self._noted_settings = None
        self._inbox, self._seconds = Inbox(self._store), 0.0
        self._pipeline: Pipeline | None = Pipeline(self.settings, Checkpoint())
        self._published = self._pipeline.published()

    def _restore(self, saved: Saved) -> None:
        inbox, edges = self._inbox, saved.edges
        if self.settings.place_size and is_absolute(edges).any():
            raise InputError(f"state_dir {self.settings.state_dir} holds fixes, and {NO_ABSOLUTE}")
        tested = inbox.restore(saved) & edges["closure"]
        counts = {"poses": len(inbox.poses), "seen": inbox.counts["loop_closures_seen"]}
        schedule = Schedule(**saved.notes.get("schedule", counts))
        odometry, findings = edges[~edges["closure"]], findings_in(saved.notes)
        start = Checkpoint(
            odometry, edges[tested], saved.states[tested], findings, schedule, saved.past
        )
        self._pipeline = Pipeline(self.settings, start)
        # What the store held counts as a cycle that every back end has missed.
        self._published = self._pipeline.published(self._published if len(edges) else None)

    def _survey(self, starts: Mapping[int, Start]) -> tuple[Sketch, Listing]:
        with self._cycling:
            pipeline = self._sound_pipeline()
            sketch = Sketch.of(self._published, pipeline.table, pipeline.detector, starts)
            return sketch, self._listing()

    def _listing(self) -> Listing:
        with self._taking:
            published, outside = self._published, Outside.of(self._inbox)
        return Listing.of(published, outside)

    def _sound_pipeline(self) -> Pipeline:
        """After a cycle that failed, a new one that starts from what was published."""
        if not self._pipeline:
            self._pipeline = Pipeline(self._published.settings, Checkpoint.of(self._published))
        return self._pipeline

    def _run_cycle(self, full: bool) -> Cycle:
        """Neither the inbox nor what is published changes until all else has succeeded."""
        inbox, earlier, started = self._inbox, self._published, time.perf_counter()
        with self._taking:
            if not inbox.deliveries:
                inbox.deliveries.append(Delivery())  # so that it stays dirty if this fails
            settings, batch = self.settings, inbox.batch()
        every = settings.full_solve_every
        order = Order.FULL if every and (inbox.counts["cycles"] + 1) % every == 0 else None
        try:
            with one_blas_thread():
                pipeline = self._sound_pipeline()
                changes, came, went, lost_poses, trial, forgetting = pipeline.cycle(
                    batch, settings, Order.FINISH if full else order
                )
            published = pipeline.published(earlier, tight=full)
            added, removed, evidence = published.since(earlier, changes, came, went)
            rejections, loosened = changes.rejections(), published.loosened_since(earlier)
        except BaseException as error:
            self._pipeline = None
            if isinstance(error, np.linalg.LinAlgError | ArithmeticError | MemoryError):
                raise SolveError(f"the selection failed: {error!r}") from error
            raise
        with self._taking:
            self._published = published
            inbox.follow(forgetting)
            inbox.settle(batch, changes, trial, pipeline.graph.odometry.row_of)
            if lost_poses:
                inbox.forget_poses(lost_poses)
            inbox.counts["cycles"] += 1
            inbox.counts["evictions"] += int(np.count_nonzero(removed["closure"]))
            if self._store:
                for name, value in published.notes().items():
                    self._store.note(name, value)
                self._note_settings(self._store, settings)
            inbox.commit()
            self._seconds = time.perf_counter() - started
        status, position = self.status(), published.position
        cycle = Cycle(
            added, removed, rejections, status, loosened, evidence, position, published.whole
        )
        if not forgetting.merger:
            return cycle
        evidence = evidence._replace(heirs=published.past.heirs)
        return replace(cycle, evidence=evidence, released=forgetting.merger.released)


def _as_flag(name: str, value: Any) -> bool:
    if value is not None and not isinstance(value, int | np.integer | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)
