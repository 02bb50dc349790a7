"""From scores or inclusion probabilities to a set of indices."""

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray

_DECIMALS = 10  # probabilities that differ only further on are tied


def largest(scores: FloatArray, count: int) -> IndexArray:
    """The `count` highest scores, in no order."""
    if count == 0:
        return np.zeros(0, np.intp)
    return np.argpartition(scores, len(scores) - count)[len(scores) - count :]


def evenly_spaced(size: int, count: int) -> IndexArray:
    """Items floor((k + ½) · size / count)."""
    return (2 * np.arange(count) + 1) * size // max(2 * count, 1)


def likeliest(inclusion: FloatArray, weight: FloatArray) -> IndexArray:
    """All items, the likeliest first; the heavier wins a tie."""
    return np.lexsort((-weight, -inclusion.round(_DECIMALS)))


def madow_round(inclusion: FloatArray, rng: np.random.Generator) -> IndexArray:
    """Draw sum(inclusion) items, item k with probability inclusion[k] (Madow 1949).

    Lays the probabilities end to end and takes the items under a comb of unit spacing.
    """
    ends = np.cumsum(inclusion)
    teeth = np.arange(round(ends[-1]))
    items = np.searchsorted(ends, teeth + rng.random(), side="right")
    # Rounding error must not put two teeth on one item, or one past the end.
    return np.minimum(np.maximum.accumulate(items - teeth), len(ends) - len(teeth)) + teeth
