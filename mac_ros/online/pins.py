"""The closures that are pinned."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, KeyArray


class Pins(NamedTuple):
    """All between some pairs of poses, present or to come, and some single closures."""

    pairs: frozenset[tuple[int, int]] = frozenset()  # (lower key, higher key)
    ids: frozenset[int] = frozenset()

    def __bool__(self) -> bool:
        return bool(self.pairs or self.ids)

    def cover(self, ids: KeyArray, source: KeyArray, target: KeyArray) -> BoolArray:
        low, high = np.minimum(source, target), np.maximum(source, target)
        paired = np.isin(low, np.array([key for key, _ in self.pairs], np.uint64))
        pairs = zip(low[paired].tolist(), high[paired].tolist(), strict=True)
        paired[paired] = [pair in self.pairs for pair in pairs]
        return paired | np.isin(ids, np.array(list(self.ids), np.uint64))

    def plus(self, other: "Pins") -> "Pins":
        return Pins(self.pairs | other.pairs, self.ids | other.ids)

    def less(self, other: "Pins") -> "Pins":
        return Pins(self.pairs - other.pairs, self.ids - other.ids)

    @classmethod
    def between(cls, *keys: int) -> "Pins":
        return cls(frozenset([(min(keys), max(keys))]))
