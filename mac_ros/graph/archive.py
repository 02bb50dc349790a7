"""Edges as they were given, in about a third of the room of the edge table."""

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.geometry.groups import Group
from mac_ros.graph.edges import EDGE, Edges
from mac_ros.graph.links import with_room


class Packing:
    """An edge as plain words: the upper triangle of its information, and its other fields."""

    def __init__(self, group: Group, without: tuple[str, ...] = (), heights: bool = False) -> None:
        """With `heights`, a planar group keeps what a GPS fix says of its height too."""
        row, column = group.axes[np.array(np.triu_indices(group.dof))]
        if heights and group.planar:
            row, column = np.append(row, [0, 1, 2]), np.append(column, [2, 2, 2])
        word = {name: EDGE.fields[name][1] // 8 for name in EDGE.names}  # type: ignore
        start = word["information"]
        left_out = [word[name] for name in without]
        self._mirrored = start + 6 * column + row
        plain = np.delete(np.arange(EDGE.itemsize // 8), [*range(start, start + 36), *left_out])
        self._words = np.concatenate([start + 6 * row + column, plain])
        self._weight = self._words.tolist().index(word["weight"])
        self.nothing = np.zeros((0, len(self._words)), np.uint64)

    def packed(self, edges: Edges) -> np.ndarray:
        words = np.ascontiguousarray(edges).view(np.uint64).reshape(-1, EDGE.itemsize // 8)
        return words[:, self._words]

    def weights(self, packed: np.ndarray) -> FloatArray:
        return packed[:, self._weight].view(np.float64)

    def unpacked(self, packed: np.ndarray) -> Edges:
        words = np.zeros((len(packed), EDGE.itemsize // 8), np.uint64)
        words[:, self._mirrored] = packed[:, : len(self._mirrored)]
        words[:, self._words] = packed
        return words.view(EDGE)[:, 0]


class Archive:
    """Rows are only ever appended, so a shallow copy keeps showing the edges of its moment."""

    def __init__(self, group: Group) -> None:
        self._packing = Packing(group, without=("closure",))
        self._table = self._packing.nothing
        self._length = 0
        self._removed = np.zeros(0, np.intp)
        self.index_of: dict[int, int] = {}  # by id

    def add(self, edges: Edges) -> None:
        first = self._length
        self._length += len(edges)
        self._table = with_room(self._table, self._length)
        self._table[first : self._length] = self._packing.packed(edges)
        self.index_of.update(zip(edges["id"].tolist(), range(first, self._length), strict=True))

    def remove(self, ids: list[int]) -> Edges:
        """Take out those of the ids that are here, and give their edges."""
        popped = [self.index_of.pop(id_) for id_ in ids if id_ in self.index_of]
        indices = np.array(popped, np.intp)
        self._removed = np.concatenate([self._removed, indices])
        return self.take(indices)

    def edges(self) -> Edges:
        return self.take(np.delete(np.arange(self._length), self._removed))

    def take(self, indices: IndexArray) -> Edges:
        return self._packing.unpacked(self._table[indices])

    def within(self, first: int, last: int) -> Edges:
        """The edges with both keys in this range. This searches the whole archive."""
        edges = self.edges()
        low, high = np.sort([edges["source"], edges["target"]], axis=0)
        return edges[(low >= np.uint64(first)) & (high <= np.uint64(last))]
