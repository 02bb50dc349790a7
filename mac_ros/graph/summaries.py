"""Summary edges, which stand for the measurements of poses that have been forgotten.

They are ordinary relative edges, and any back end may take them as such. Ours know them by their
ids: the learnt noise and bias are already in them, they teach nothing, and they are never outliers.
Their `stamp` is that of their target.
"""

import numpy as np

from mac_ros.arrays import BoolArray, KeyArray

# Ids are stored: never change these. One in 10¹² of the ids that are hashes has the mark too.
_MARK = np.uint64(0x53554D4D52)  # "SUMMR", above the serial number
_FIXED_MARK = np.uint64(0x4649584544)  # "FIXED", for the steps that hold a fixed map together
_SERIAL_BITS = np.uint64(24)
_SHUFFLE = np.uint64(0x9E3779)  # odd, so no two serials collide; thinning takes ids for random


def is_summary(ids: KeyArray) -> BoolArray:
    return ids >> _SERIAL_BITS == _MARK


def summary_ids(first: int, count: int) -> KeyArray:
    """For consecutive serial numbers. They come round again after 16 million."""
    serials = np.arange(first, first + count, dtype=np.uint64) * _SHUFFLE
    return _MARK << _SERIAL_BITS | serials % (np.uint64(1) << _SERIAL_BITS)


def is_fixed_step(ids: KeyArray) -> BoolArray:
    """No robot measured these either, but they stay steps, since a chain costs a cycle nothing."""
    return ids >> _SERIAL_BITS == _FIXED_MARK


def fixed_step_ids(count: int) -> KeyArray:
    return _FIXED_MARK << _SERIAL_BITS | np.arange(count, dtype=np.uint64)
