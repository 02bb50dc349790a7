"""Tell odometry from loop closures in a graph whose edges do not say which they are."""

import numpy as np

from mac_ros.arrays import BoolArray, IndexArray, KeyArray
from mac_ros.graph.keys import track_of

# Poses that make a window a front end's habit. Fewer would take a toy graph's closures for
# odometry, and more would miss the window in a short run.
_HABIT = 5


def find_closures(source: KeyArray, target: KeyArray, declared: BoolArray) -> BoolArray:
    """Odometry ties a pose to its predecessor in one track, or to a window of predecessors.

    A pose without such an edge has odometry from the pose before its predecessor, which the chain
    passes by. All other edges are closures, as are the `declared`. Ids may have gaps.
    """
    earlier, later = _ranks(source, target)
    span = later - earlier
    track = track_of(source)
    along = (track == track_of(target)) & ~declared
    odometry = along & (span == 1)
    for skipping in np.unique(track[along & (span == 2)]):
        own = along & (track == skipping)
        odometry |= own & (span <= _window(later[own], span[own]))
    odometry |= along & (span == 2) & ~np.isin(later, later[odometry])
    return ~odometry


def sole_ties(source: KeyArray, target: KeyArray, closure: BoolArray) -> BoolArray:
    """For each pose that no odometry mentions, its closures to the nearest id in the graph.

    They have to count as odometry: the pose would vanish with them, and online never appear.
    """
    earlier, later = _ranks(source, target)
    reached = np.zeros(later.max(initial=0) + 1, bool)
    reached[earlier[~closure]] = reached[later[~closure]] = True
    ends = np.stack([later, earlier])
    far = later - earlier
    far[track_of(source) != track_of(target)] += len(reached)  # beyond any pose of its own track
    distance = np.stack([2 * far, 2 * far + 1])  # of two as near, the predecessor
    lone = ~reached[ends]
    least = np.full(len(reached), np.iinfo(np.intp).max)
    np.minimum.at(least, ends[lone], distance[lone])
    return (distance == least[ends]).any(axis=0)


def _ranks(source: KeyArray, target: KeyArray) -> IndexArray:
    """(2, n): each edge's earlier and later pose, counted along the sorted keys."""
    rank = np.unique(np.concatenate([source, target]), return_inverse=True)[1]
    return np.sort(rank.reshape(2, -1), axis=0)


def _window(later: IndexArray, span: IndexArray) -> int:
    """The w for which most poses are tied to all w predecessors, and far fewer to one more."""
    base = span.max() + 1
    tied = np.bincount(np.unique(later * base + span) % base, minlength=base + 1)[1:]
    width = int(np.argmax(2 * tied[1:] < tied[:-1])) + 1
    fewest = tied[:width].min()
    return width if 2 * fewest > tied[0] and fewest >= min(tied[0], _HABIT) else 1
