"""All measurements that are no steps of odometry: closures, absolute measurements and ties."""

import copy

import numpy as np

from mac_ros.arrays import BoolArray, IndexArray, KeyArray
from mac_ros.graph.archive import Packing
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.edges import Edges
from mac_ros.graph.factors import Factors
from mac_ros.graph.keys import EARTH
from mac_ros.graph.links import with_room
from mac_ros.graph.odometry import Odometry

_COLUMNS = ("ids", "i", "j", "is_closure", "serial", "_packed")


class Constraints:
    """In order of arrival, at about 150 bytes each in the plane. A look-up by id reads them all.

    Adding appends and removing copies, so a shallow copy keeps showing those of its moment.
    """

    ids: KeyArray
    i: IndexArray  # the rows of the source, or −1 for the earth,
    j: IndexArray  # and of the target
    is_closure: BoolArray  # or an absolute measurement; otherwise a tie
    serial: IndexArray  # how many had been added before it
    _packed: np.ndarray

    def __init__(self, odometry: Odometry, noise: NoiseSettings) -> None:
        self._odometry, self._noise = odometry, noise
        self._packing = Packing(odometry.group, without=("id", "source", "target", "closure"))
        self.added = self.ties = self.absolute = 0  # so far; and of these two kinds now
        kinds = np.uint64, np.int32, np.int32, bool, np.int64
        self._hold([*(np.zeros(0, kind) for kind in kinds), self._packing.nothing], 0)

    def __len__(self) -> int:
        return len(self.ids)

    def add(self, edges: Edges, i: IndexArray, j: IndexArray) -> None:
        first, end = len(self), len(self) + len(edges)
        serial, self.added = np.arange(self.added, self.added + len(edges)), self.added + len(edges)
        columns = [with_room(column, end) for column in self._room]
        values = edges["id"], i, j, edges["closure"], serial, self._packing.packed(edges)
        for column, value in zip(columns, values, strict=True):
            column[first:end] = value
        self._hold(columns, end)
        self._count(slice(first, end), 1)

    def remove(self, indices: IndexArray) -> None:
        if len(indices):
            self._count(indices, -1)
            columns = [np.delete(getattr(self, name), indices, axis=0) for name in _COLUMNS]
            self._hold(columns, len(columns[0]))

    def find(self, ids: KeyArray | list[int]) -> IndexArray:
        """The indices of those ids that are here, ascending."""
        if not len(ids):
            return np.zeros(0, np.intp)
        wanted = np.sort(np.asarray(ids, np.uint64))
        return np.flatnonzero(wanted.take(wanted.searchsorted(self.ids), mode="clip") == self.ids)

    def since(self, serial: int) -> IndexArray:
        """The indices of those that came once so many had been added."""
        return np.arange(self.serial.searchsorted(serial), len(self))

    def touching(self, rows: IndexArray) -> IndexArray:
        return np.flatnonzero(np.isin(self.i, rows) | np.isin(self.j, rows)) if len(rows) else rows

    def edges(self, indices: IndexArray | slice = slice(None)) -> Edges:
        edges, keys = self._packing.unpacked(self._packed[indices]), self._odometry.keys
        edges["id"], edges["closure"] = self.ids[indices], self.is_closure[indices]
        edges["source"] = np.where(self.i[indices] < 0, np.uint64(EARTH), keys[self.i[indices]])
        edges["target"] = keys[self.j[indices]]
        return edges

    def factors(self, indices: IndexArray | slice) -> Factors:
        """With the noise that they state."""
        i, j = self.i[indices].astype(np.intp), self.j[indices].astype(np.intp)
        return Factors.of(
            self._odometry.group, self._noise, self._packing.unpacked(self._packed[indices]), i, j
        )

    def frozen(self) -> "Constraints":
        return copy.copy(self)

    def _count(self, which: IndexArray | slice, sign: int) -> None:
        self.ties += sign * int(np.count_nonzero(~self.is_closure[which]))
        self.absolute += sign * int(np.count_nonzero(self.i[which] < 0))

    def _hold(self, columns: list[np.ndarray], length: int) -> None:
        self._room = columns
        for name, column in zip(_COLUMNS, columns, strict=True):
            setattr(self, name, column[:length])
