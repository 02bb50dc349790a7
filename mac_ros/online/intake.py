"""Accept factors at once and durably, whatever a cycle is doing."""

import logging
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, KeyArray
from mac_ros.errors import StoreError
from mac_ros.graph.edges import Edges, no_edges
from mac_ros.graph.factors import Refusal, name_factor
from mac_ros.online.key_set import KeySet
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.store import Saved, Store
from mac_ros.online.table import State

_REMEMBERED_PER_POSE = 8  # ids of dropped closures, so that a repeat is still known as one
_LEAST_REMEMBERED = 8192


class Change(NamedTuple):
    """One entry of the inbox. `dropped` with a `reason` is a verdict, without one a withdrawal."""

    added: Edges = no_edges()
    dropped: KeyArray = np.zeros(0, np.uint64)
    reason: str = ""


class Intake:
    """Knows which edges and poses have been seen, and keeps the store in step. Not thread-safe."""

    def __init__(self, store: Store | None) -> None:
        self.inbox: list[Change] = []
        self.poses = KeySet()
        self.pending = 0
        self.counts: Counter[str] = Counter()
        self.pins: set[tuple[int, int]] = set()  # (lower key, higher key)
        self.notes: dict[str, Any] = {}
        self.store_error = ""
        self._store = store
        self._held, self._dropped = KeySet(), KeySet()
        self._history = {rejected: np.zeros(0, np.uint64) for rejected in (False, True)}

    def restore(self, saved: Saved) -> None:
        self.notes = saved.notes
        self.counts.update(saved.notes.pop("counts", {}))
        self.pins = {(low, high) for low, high in saved.notes.pop("pins", [])}
        self._history = {False: saved.forgotten, True: saved.rejected}
        self._held.add(saved.edges["id"])
        self._dropped.add(np.concatenate([saved.forgotten, saved.rejected]))
        self.poses.add(pose_keys(saved.edges))

    def accept(self, edges: Edges, limits: SparsifierSettings) -> list[Refusal]:
        """Take the edges not seen before, as far as the limits allow."""
        ids, closure = edges["id"], edges["closure"]
        new = np.zeros(len(edges), bool)
        new[np.unique(ids, return_index=True)[1]] = True
        new &= ~self._held.contains(ids) & (~self._dropped.contains(ids) | self.pinned(edges))
        self.counts["duplicates"] += int((~new).sum())

        ends = np.column_stack([edges["source"], edges["target"]])
        too_many = new & ~closure & ~self._within(ends, new & ~closure, limits.max_poses)
        self.poses.add(ends[new & ~closure & ~too_many].ravel())
        waiting = new & closure & ~self.poses.contains(ends.ravel()).reshape(-1, 2).all(axis=1)
        too_early = waiting & (self.pending + np.cumsum(waiting) > limits.max_pending)
        self.pending += int((waiting & ~too_early).sum())
        refusals = [
            Refusal(name_factor(*pair), cause)
            for refused, cause in (
                (too_many, f"the graph has reached max_poses ({limits.max_poses})"),
                (too_early, f"max_pending ({limits.max_pending}) closures wait for their poses"),
            )
            for pair in ends[refused]
        ]
        self.counts["invalid"] += len(refusals)

        if len(edges := edges[new & ~too_many & ~too_early]):
            self.counts["loop_closures_seen"] += int(edges["closure"].sum())
            self._held.add(edges["id"])
            self.inbox.append(Change(edges))
            if self._store:
                self._store.insert(edges, first_states(edges))
        return refusals

    def withdraw(self, ids: KeyArray) -> None:
        """Unlike a dropped closure, a withdrawn edge is welcome again."""
        if len(ids := self._release(ids)):
            self.inbox.append(Change(dropped=ids))

    def drop(self, ids: KeyArray, rejected: bool) -> None:
        """Let closures go, remembering their ids for as long as the graph's size warrants."""
        if not len(ids := self._release(ids)):
            return
        history = np.concatenate([self._history[rejected], ids])
        capacity = max(_REMEMBERED_PER_POSE * len(self.poses), _LEAST_REMEMBERED)
        expired = max(len(history) - capacity, 0)
        self._dropped.add(ids)
        self._dropped.discard(history[:expired])
        self._history[rejected] = history[expired:]
        if self._store:
            self._store.forget(ids, rejected, expired)

    def recount_poses(self, keys: KeyArray) -> None:
        """After a withdrawal: the poses are `keys` and those still in the inbox."""
        self.poses = KeySet()
        self.poses.add(np.concatenate([keys, *(pose_keys(c.added) for c in self.inbox)]))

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
        try:
            self._store.commit()
            self.store_error = ""
        except StoreError as error:
            if not self.store_error:
                logging.getLogger("mac_ros").error("%s", error)
            self.store_error = str(error)

    def _release(self, ids: KeyArray) -> KeyArray:
        ids = ids[self._held.contains(ids)]
        self._held.discard(ids)
        if self._store:
            self._store.delete(ids)
        return ids

    def _within(self, ends: KeyArray, rows: BoolArray, limit: int) -> BoolArray:
        """Which edges keep the number of poses within the limit, if `rows` are taken in order."""
        if len(self.poses) + 2 * rows.sum() <= limit:
            return rows
        keys, first = np.unique(ends[rows], return_index=True)
        beyond = keys[np.argsort(first)]
        beyond = beyond[~self.poses.contains(beyond)][max(limit - len(self.poses), 0) :]
        return ~(np.isin(ends[:, 0], beyond) | np.isin(ends[:, 1], beyond))


def first_states(edges: Edges) -> np.ndarray:
    return np.where(edges["closure"], State.FRESH, State.ODOMETRY).astype(np.int8)


def pose_keys(edges: Edges) -> KeyArray:
    """A pose exists once odometry mentions it."""
    odometry = ~edges["closure"]
    return np.concatenate([edges["source"][odometry], edges["target"][odometry]])
