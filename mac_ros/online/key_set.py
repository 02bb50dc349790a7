"""A set of 64-bit integers at eight bytes each."""

import numpy as np

from mac_ros.arrays import BoolArray, KeyArray

_RECENT = 2048


class KeySet:
    """Two sorted arrays: additions go to a short one, which is merged into the long one."""

    def __init__(self) -> None:
        self._old = self._recent = np.zeros(0, np.uint64)

    def __len__(self) -> int:
        return len(self._old) + len(self._recent)

    def contains(self, keys: KeyArray) -> BoolArray:
        return _among(keys, self._old) | _among(keys, self._recent)

    def add(self, keys: KeyArray) -> None:
        self._recent = _merged(self._recent, distinct(keys[~self.contains(keys)]))
        if len(self._recent) > _RECENT:
            self._old, self._recent = _merged(self._old, self._recent), self._recent[:0]

    def discard(self, keys: KeyArray) -> None:
        if len(keys):
            keys = np.sort(keys)
            self._old = self._old[~_among(self._old, keys)]
            self._recent = self._recent[~_among(self._recent, keys)]


def distinct(keys: KeyArray) -> KeyArray:
    """np.unique, but quick on keys that come in sorted runs."""
    keys = np.sort(keys, kind="stable")
    return keys[np.concatenate([[True], keys[1:] != keys[:-1]])] if len(keys) else keys


def _merged(first: KeyArray, second: KeyArray) -> KeyArray:
    return np.sort(np.concatenate([first, second]), kind="stable")


def _among(keys: KeyArray, ascending: KeyArray) -> BoolArray:
    if not len(ascending):
        return np.zeros(len(keys), bool)
    return ascending.take(np.searchsorted(ascending, keys), mode="clip") == keys
