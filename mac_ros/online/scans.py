"""What the front end has said about its scans, and which of them it still needs."""

from collections.abc import Container, Iterable
from typing import Any

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.errors import InputError
from mac_ros.forgetting.merger import Wishes
from mac_ros.forgetting.past import Past
from mac_ros.graph.keys import format_key
from mac_ros.online.store import Store


class Scans:
    """It keeps the store in step. Not thread-safe."""

    def __init__(self, store: Store | None) -> None:
        self.past = Past()  # as the last cycle left it
        self.merged: set[int] = set()  # its ids, by which a repeat is known
        self._store = store
        self._protected: set[int] = set()
        self._deleted: set[int] = set()  # of the poses that are still in the graph

    def restore(self, notes: dict[str, Any], past: Past) -> None:
        self.past, self.merged = past, set(past.merged["id"].tolist())
        self._protected, self._deleted = map(set, notes.get("scans", ((), ())))

    def protect(self, key: int, protected: bool, poses: Container[int]) -> None:
        if not protected:
            self._protected.discard(key)
        elif key in self._deleted or np.uint64(key) in self.past.released:
            raise InputError(f"pose {format_key(key)} has been released: protect a newer one")
        elif key not in poses and self.past.has_passed(key):
            raise InputError(f"pose {format_key(key)} has been forgotten: protect a newer one")
        else:
            self._protected.add(key)
        self._note()

    def delete(self, key: int, poses: Container[int]) -> None:
        if key in poses:
            self._protected.discard(key)
            self._deleted.add(key)
            self._note()
        elif not self.past.has_passed(key):
            raise InputError(f"there is no pose {format_key(key)}")

    def wishes(self, pins: Iterable[tuple[int, int]]) -> Wishes:
        """A pin names two poses, so they stay too."""
        protected = [*self._protected, *(key for pair in pins for key in pair)]
        return Wishes(np.array(protected, np.uint64), np.array(list(self._deleted), np.uint64))

    def needed(self, keys: KeyArray) -> KeyArray:
        """Of these keys of the graph, ascending."""
        deleted = np.array(list(self._deleted), np.uint64)
        return np.setdiff1d(keys, np.append(self.past.released, deleted))

    def follow(self, past: Past, forgotten: list[int]) -> None:
        self.past, self.merged = past, set(past.merged["id"].tolist())
        self._deleted.difference_update(forgotten)
        self._note()
        if self._store:
            self._store.keep_past(past.records())

    def _note(self) -> None:
        if self._store:
            self._store.note("scans", [sorted(self._protected), sorted(self._deleted)])
