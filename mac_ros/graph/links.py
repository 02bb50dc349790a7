"""Columns that grow, and slots for the edges that a Laplacian never contracts."""

from typing import TypeVar

import numpy as np

from mac_ros.arrays import IndexArray
from mac_ros.graph.edges import EDGE, Edges
from mac_ros.selection.problem import Links

T = TypeVar("T")


def shallow_copy(original: T) -> T:
    """Quicker than copy.copy, which matters since every cycle takes several."""
    twin = object.__new__(type(original))
    twin.__dict__.update(original.__dict__)
    return twin


def with_room(column: np.ndarray, length: int) -> np.ndarray:
    """The column, or a copy with a quarter to spare if it is shorter than `length`."""
    if length <= len(column):
        return column
    longer = np.zeros((length + max(length // 4, 256), *column.shape[1:]), column.dtype)
    longer[: len(column)] = column
    return longer


class EdgeSlots:
    """Edges in numbered slots, which are used again. Row `a` is always the earlier pose.

    Every attribute that is an array is a column, with an entry for each slot.
    """

    def __init__(self) -> None:
        self.slot_of: dict[int, int] = {}  # by id
        self._free: list[int] = []
        self.used = np.zeros(0, bool)
        self.edges = np.zeros(0, EDGE)
        self.a, self.b = np.zeros(0, np.intp), np.zeros(0, np.intp)
        self.weight = np.zeros(0)

    def __len__(self) -> int:
        return len(self.slot_of)

    def slots(self) -> IndexArray:
        return np.flatnonzero(self.used)

    def find(self, ids: list[int]) -> IndexArray:
        """The slots of those ids that are here."""
        return np.array([self.slot_of[id_] for id_ in ids if id_ in self.slot_of], np.intp)

    def add(self, edges: Edges, source: IndexArray, target: IndexArray) -> IndexArray:
        """Take edges between these rows, and give their slots."""
        if len(self._free) < len(edges):
            before = len(self.used)
            for name, column in self._columns():
                setattr(self, name, with_room(column, len(self) + len(edges)))
            self._free[:0] = range(len(self.used) - 1, before - 1, -1)
        taken = [self._free.pop() for _ in range(len(edges))]
        self.slot_of.update(zip(edges["id"].tolist(), taken, strict=True))
        slots = np.array(taken, np.intp)
        self.used[slots] = True
        self.edges[slots] = edges
        self.weight[slots] = edges["weight"]
        self.a[slots], self.b[slots] = np.minimum(source, target), np.maximum(source, target)
        return slots

    def remove(self, slots: IndexArray) -> None:
        for id_ in self.edges["id"][slots].tolist():
            self._free.append(self.slot_of.pop(id_))
        for _, column in self._columns():
            if column.dtype == bool:
                column[slots] = False

    def links(self, slots: IndexArray) -> Links:
        """For a Laplacian."""
        return Links(self.a[slots], self.b[slots], self.weight[slots])

    def ends(self, slots: IndexArray) -> IndexArray:
        return np.concatenate([self.a[slots], self.b[slots]])

    def _columns(self) -> list[tuple[str, np.ndarray]]:
        return [item for item in vars(self).items() if isinstance(item[1], np.ndarray)]
