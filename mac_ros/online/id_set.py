"""A set of unsigned 64-bit integers in 8 bytes each, where Python's takes about 70."""

from array import array
from bisect import bisect_left
from collections.abc import Iterable
from typing import Any

import numpy as np

from mac_ros.arrays import KeyArray

_RECENT = 20_000  # changes that a plain set holds, beyond a twentieth of all members


class IdSet:
    """Most members lie in a sorted array, into which the recent changes are merged now and then."""

    def __init__(self, members: Iterable[int] = ()) -> None:
        self._sorted = array("Q", sorted(set(members)))
        self._added: set[int] = set()  # none of which is in the array
        self._removed: set[int] = set()  # all of which are

    def __len__(self) -> int:
        return len(self._sorted) + len(self._added) - len(self._removed)

    def __contains__(self, member: Any) -> bool:
        if member in self._added:
            return True
        at = bisect_left(self._sorted, member)
        return at < len(self._sorted) and self._sorted[at] == member and member not in self._removed

    def add(self, member: int) -> None:
        if member in self._removed:
            self._removed.remove(member)
        elif member not in self:
            self._added.add(member)
            if len(self._added) > _RECENT + len(self._sorted) // 20:
                self._merge()

    def difference_update(self, members: Iterable[int]) -> None:
        for member in members:
            if member in self._added:
                self._added.remove(member)
            elif member in self:
                self._removed.add(member)
        if len(self._removed) > _RECENT + len(self._sorted) // 20:
            self._merge()

    def members(self) -> KeyArray:
        """Ascending."""
        held, added, removed = (
            np.fromiter(each, np.uint64, len(each))
            for each in (self._sorted, self._added, self._removed)
        )
        return np.sort(np.append(np.delete(held, held.searchsorted(removed)), added))

    def _merge(self) -> None:
        self._sorted, self._added, self._removed = (
            array("Q", self.members().tobytes()),
            set(),
            set(),
        )
