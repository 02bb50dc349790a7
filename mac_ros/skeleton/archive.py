"""The odometry edges as they were given, for whoever asks for the whole graph."""

import numpy as np

from mac_ros.arrays import IndexArray
from mac_ros.graph.edges import EDGE, Edges
from mac_ros.skeleton.groups import Group
from mac_ros.skeleton.links import with_room

_PLAIN = ("id", "source", "target", "pose", "weight", "stamp")


class Archive:
    """Rows are only ever appended, so a shallow copy keeps showing the edges of its moment."""

    def __init__(self, group: Group) -> None:
        self._axes = group.axes[:, None], group.axes  # a planar edge then takes under half the room
        layout = [(name, EDGE[name]) for name in _PLAIN]
        self._table = np.zeros(0, [*layout, ("information", "<f8", (group.dof, group.dof))])
        self._length, self._removed = 0, np.zeros(0, np.intp)
        self.index_of: dict[int, int] = {}  # by id

    def add(self, edges: Edges) -> None:
        first, self._length = self._length, self._length + len(edges)
        self._table = with_room(self._table, self._length)
        part = self._table[first : self._length]
        for name in _PLAIN:
            part[name] = edges[name]
        part["information"] = edges["information"][(slice(None), *self._axes)]
        self.index_of.update(zip(edges["id"].tolist(), range(first, self._length), strict=True))

    def remove(self, ids: list[int]) -> Edges:
        """Take out those of the ids that are here, and give their edges."""
        found = np.array([self.index_of.pop(id_) for id_ in ids if id_ in self.index_of], np.intp)
        self._removed = np.concatenate([self._removed, found])
        return self.take(found)

    def edges(self) -> Edges:
        return self.take(np.delete(np.arange(self._length), self._removed))

    def take(self, indices: IndexArray) -> Edges:
        edges, part = np.zeros(len(indices), EDGE), self._table[indices]
        for name in _PLAIN:
            edges[name] = part[name]
        edges["information"][(slice(None), *self._axes)] = part["information"]
        return edges

    def within(self, first: int, last: int) -> Edges:
        """The edges with both keys in this range. This searches the whole archive."""
        ends = np.array([self._table[end][: self._length] for end in ("source", "target")])
        found = (ends.min(axis=0) >= np.uint64(first)) & (ends.max(axis=0) <= np.uint64(last))
        found[self._removed] = False
        return self.take(np.flatnonzero(found))
