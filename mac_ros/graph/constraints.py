"""All measurements that are no steps of odometry: closures, absolute measurements and ties."""

import numpy as np

from mac_ros.arrays import BoolArray, IndexArray, KeyArray
from mac_ros.graph.absolute import LOCATES, TESTED, Kind, kinds_of
from mac_ros.graph.archive import Packing
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.edges import Edges
from mac_ros.graph.factors import Factors
from mac_ros.graph.keys import EARTH
from mac_ros.graph.links import shallow_copy, with_room
from mac_ros.graph.odometry import Odometry
from mac_ros.selection.problem import Links

_COLUMNS = ("ids", "i", "j", "is_closure", "kind", "serial", "_packed")
_UNSORTED = 1024  # latest ids that a look-up reads through; each so many cost a copy of the index


class Constraints:
    """In order of arrival, at about 170 bytes each in the plane.

    Adding appends and removing copies, so a shallow copy keeps showing those of its moment.
    """

    ids: KeyArray
    i: IndexArray  # the rows of the source, or −1 for the earth,
    j: IndexArray  # and of the target
    is_closure: BoolArray  # or an absolute measurement; otherwise a tie
    kind: IndexArray  # a Kind
    serial: IndexArray  # how many had been added before it
    _packed: np.ndarray

    def __init__(self, odometry: Odometry, noise: NoiseSettings) -> None:
        self._odometry = odometry
        self._noise = noise
        self._packing = Packing(
            odometry.group, without=("id", "source", "target", "closure"), heights=True
        )
        self.added = self.ties = self.absolute = 0  # so far; and of these two kinds now
        self.tilts = 0  # among the absolute
        self.pinned: KeyArray = np.zeros(0, np.uint64)  # ids of those that no kernel may soften
        self._by_id = np.zeros(0, np.intp)  # all indices up to some point, in order of their ids
        kinds = np.uint64, np.int32, np.int32, bool, np.int8, np.int64
        self._hold([*(np.zeros(0, kind) for kind in kinds), self._packing.nothing], 0)

    def __len__(self) -> int:
        return len(self.ids)

    def add(self, edges: Edges, i: IndexArray, j: IndexArray) -> None:
        first, end = len(self), len(self) + len(edges)
        serial = np.arange(self.added, self.added + len(edges))
        self.added += len(edges)
        columns = [with_room(column, end) for column in self._room]
        packed = self._packing.packed(edges)
        values = edges["id"], i, j, edges["closure"], kinds_of(edges), serial, packed
        for column, value in zip(columns, values, strict=True):
            column[first:end] = value
        self._hold(columns, end)
        self._count(slice(first, end), 1)
        if end - len(self._by_id) > _UNSORTED:
            self._sort()

    def remove(self, indices: IndexArray) -> None:
        if len(indices):
            self._count(indices, -1)
            kept = np.ones(len(self), bool)
            kept[indices] = False
            self._by_id = (kept.cumsum() - 1)[self._by_id[kept[self._by_id]]]
            columns = [getattr(self, name)[kept] for name in _COLUMNS]
            self._hold(columns, len(columns[0]))

    def find(self, ids: KeyArray | list[int]) -> IndexArray:
        """The indices of those ids that are here, ascending."""
        if not len(ids):
            return np.zeros(0, np.intp)
        wanted = np.sort(np.asarray(ids, np.uint64))
        by_id = self._by_id
        latest = self.ids[len(by_id) :]
        is_wanted = wanted.take(wanted.searchsorted(latest), mode="clip") == latest
        indices = len(by_id) + np.flatnonzero(is_wanted)
        if not len(by_id):
            return indices
        nearest = by_id.take(self.ids[: len(by_id)].searchsorted(wanted, sorter=by_id), mode="clip")
        return np.union1d(nearest[self.ids[nearest] == wanted], indices)

    def robust(self, indices: IndexArray | slice) -> BoolArray:
        """Which of these carry the kernel."""
        robust = self.is_closure[indices] & (self.kind[indices] != int(Kind.FIXED))
        if not len(self.pinned):
            return robust
        return robust & ~np.isin(self.ids[indices], self.pinned)

    def since(self, serial: int) -> IndexArray:
        """The indices of those that came once so many had been added."""
        return np.arange(self.serial.searchsorted(serial), len(self))

    def touching(self, rows: IndexArray) -> IndexArray:
        return np.flatnonzero(np.isin(self.i, rows) | np.isin(self.j, rows)) if len(rows) else rows

    def is_tilt(self, indices: IndexArray | slice = slice(None)) -> BoolArray:
        return self.kind[indices] == int(Kind.TILT)

    def locates(self, indices: IndexArray | slice = slice(None)) -> BoolArray:
        return LOCATES[self.kind[indices]]

    def tested(self, indices: IndexArray) -> IndexArray:
        """Those of them that the outlier test sees."""
        return indices[TESTED[self.kind[indices]]]

    def edges(self, indices: IndexArray | slice = slice(None)) -> Edges:
        edges = self._packing.unpacked(self._packed[indices])
        keys = self._odometry.keys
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

    def links(self, indices: IndexArray) -> Links:
        """For a Laplacian, from the earlier row to the later."""
        i, j = self.i[indices].astype(np.intp), self.j[indices].astype(np.intp)
        return Links(
            np.minimum(i, j), np.maximum(i, j), self._packing.weights(self._packed)[indices]
        )

    def frozen(self) -> "Constraints":
        return shallow_copy(self)

    def _sort(self) -> None:
        count = len(self._by_id)
        latest = count + self.ids[count:].argsort()
        places = self.ids[:count].searchsorted(self.ids[latest], sorter=self._by_id)
        self._by_id = np.insert(self._by_id, places, latest)

    def _count(self, which: IndexArray | slice, sign: int) -> None:
        self.ties += sign * int(np.count_nonzero(~self.is_closure[which]))
        self.absolute += sign * int(np.count_nonzero(self.i[which] < 0))
        self.tilts += sign * int(np.count_nonzero(self.is_tilt(which)))

    def _hold(self, columns: list[np.ndarray], length: int) -> None:
        self._room = columns
        for name, column in zip(_COLUMNS, columns, strict=True):
            setattr(self, name, column[:length])
