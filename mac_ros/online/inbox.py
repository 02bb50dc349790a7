"""Accept factors at once and durably, whatever a cycle is doing."""

from collections import Counter, deque
from typing import Any, NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, KeyArray
from mac_ros.graph.checks import Refusal, name_factor
from mac_ros.graph.edges import Edges, no_edges
from mac_ros.graph.keys import EARTH
from mac_ros.graph.rows import check_rows
from mac_ros.online.id_set import IdSet
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.states import State
from mac_ros.online.store import Saved, Store

_REMEMBERED_PER_POSE = 8  # ids of dropped closures, so that a repeat is still known as one
_LEAST_REMEMBERED = 8192


class Change(NamedTuple):
    """`dropped` with a `reason` is a verdict, without one a withdrawal."""

    added: Edges = no_edges()
    dropped: KeyArray = np.zeros(0, np.uint64)
    reason: str = ""


class Inbox:
    """Holds input for the next cycle, knows which edges and poses have been seen,
    and keeps the store in step. Not thread-safe."""

    def __init__(self, store: Store | None) -> None:
        self.changes: list[Change] = []
        self.poses = IdSet()
        self.pending = 0
        self.counts: Counter[str] = Counter()
        self.pins: set[tuple[int, int]] = set()  # (lower key, higher key)
        self.notes: dict[str, Any] = {}
        self._store = store
        self._held = IdSet()
        self._dropped: set[int] = set()
        self._history: dict[bool, deque[int]] = {False: deque(), True: deque()}  # by `rejected`

    @property
    def store_error(self) -> str:
        return self._store.error if self._store else ""

    def restore(self, saved: Saved) -> None:
        self.notes = saved.notes
        self.counts.update(saved.notes.pop("counts", {}))
        self.pins = {(low, high) for low, high in saved.notes.pop("pins", [])}
        self._history = {
            False: deque(saved.forgotten.tolist()),
            True: deque(saved.rejected.tolist()),
        }
        self._held = IdSet(saved.edges["id"].tolist())
        self._dropped = set().union(*self._history.values())
        self.poses = IdSet(pose_keys(saved.edges))

    def accept(self, edges: Edges, limits: SparsifierSettings, checked: bool) -> list[Refusal]:
        """Take the sound edges not seen before, as far as the limits allow."""
        refusals: list[Refusal] = []
        if not checked:
            edges, _, refusals = check_rows(edges)
        poses, held, closure = self.poses, self._held, edges["closure"]
        ids, sources, targets = (edges[name].tolist() for name in ("id", "source", "target"))
        taken, closures = [], 0
        for k in closure.argsort(kind="stable").tolist():  # poses first
            id_, a, b = ids[k], sources[k], targets[k]
            if id_ in held or (id_ in self._dropped and (min(a, b), max(a, b)) not in self.pins):
                self.counts["duplicates"] += 1
                continue
            missing, cause = (a not in poses and a != EARTH) + (b not in poses), ""
            if not closure[k]:
                if missing and len(poses) + missing > limits.max_poses:
                    cause = f"the graph has reached max_poses ({limits.max_poses})"
                elif missing:
                    poses.add(a)
                    poses.add(b)
            elif missing and self.pending >= limits.max_pending:
                cause = f"max_pending ({limits.max_pending}) closures wait for their poses"
            else:
                self.pending, closures = self.pending + bool(missing), closures + (a != EARTH)
            if cause:
                refusals.append(Refusal(name_factor(a, b), cause))
            else:
                held.add(id_)
                taken.append(k)
        self.counts["invalid"] += len(refusals)
        self.counts["loop_closures_seen"] += closures
        if taken:
            self.changes.append(Change(edges := edges.take(sorted(taken))))
            if self._store:
                self._store.insert(edges, np.where(edges["closure"], State.FRESH, State.ODOMETRY))
        return refusals

    def withdraw(self, ids: KeyArray) -> None:
        """Unlike a dropped closure, a withdrawn edge is welcome again."""
        known = [id_ for id_ in ids.tolist() if id_ in self._held]
        if known:
            self._release(known)
            self.changes.append(Change(dropped=np.array(known, np.uint64)))

    def drop(self, ids: list[int], rejected: bool) -> None:
        """Let closures go, remembering their ids for as long as the graph's size warrants."""
        if not (ids := self._release(ids)):
            return
        history = self._history[rejected]
        history.extend(ids)
        self._dropped.update(ids)
        expired = max(
            len(history) - max(_REMEMBERED_PER_POSE * len(self.poses), _LEAST_REMEMBERED), 0
        )
        self._dropped.difference_update([history.popleft() for _ in range(expired)])
        if self._store:
            self._store.forget(np.array(ids, np.uint64), rejected, expired)

    def forget_poses(self, keys: set[int]) -> None:
        """After a withdrawal; but not those that odometry has mentioned again since."""
        again = (pose_keys(change.added) for change in self.changes)
        self.poses.difference_update(keys.difference(*again))

    def pinned(self, edges: Edges) -> BoolArray:
        mask = np.zeros(len(edges), bool)
        if pins := self.pins.copy():  # a cycle asks without holding the lock
            source, target = edges["source"], edges["target"]
            low, high = np.minimum(source, target), np.maximum(source, target)
            rows = np.flatnonzero(np.isin(low, np.array([a for a, _ in pins], np.uint64)))
            mask[rows] = [(int(low[row]), int(high[row])) in pins for row in rows]
        return mask & edges["closure"]

    def commit(self) -> None:
        """Write all changes so far. A failure is reported in store_error and tried again later."""
        if self._store is None:
            return
        for name, value in {**self.notes, "counts": self.counts, "pins": sorted(self.pins)}.items():
            self._store.note(name, value)
        self._store.flush()

    def _release(self, ids: list[int]) -> list[int]:
        ids = [id_ for id_ in dict.fromkeys(ids) if id_ in self._held]
        self._held.difference_update(ids)
        if self._store:
            self._store.delete(np.array(ids, np.uint64))
        return ids


def pose_keys(edges: Edges) -> set[int]:
    """A pose exists once odometry mentions it."""
    odometry = ~edges["closure"]
    return {*edges["source"][odometry].tolist(), *edges["target"][odometry].tolist()}
