"""Which constraints to forget, when there are more than help."""

from collections.abc import Collection

import numpy as np

from mac_ros.arrays import IndexArray
from mac_ros.graph.constraints import Constraints
from mac_ros.online.candidates import Candidates

_LEAST_REJECTED = 1000  # that wait for more evidence; beyond that, one for each pose
_ABSOLUTE_PER_POSE = 2  # more would mostly repeat one error, since a receiver's errors are slow
_REMAINING = 0.95  # share of a limit that thinning leaves, so that it is seldom needed


def surplus(
    constraints: Constraints,
    candidates: Candidates,
    rejected: Collection[int],
    poses: int,
    per_pose: float,
) -> tuple[IndexArray, IndexArray]:
    """The oldest of the rejected, and those of the believed that are at the most crowded poses."""
    none, most_rejected = np.zeros(0, np.intp), max(_LEAST_REJECTED, poses * (per_pose > 0))
    others = len(constraints) - len(candidates) - len(rejected) - constraints.ties
    too_many_rejected = len(rejected) > most_rejected
    if not (
        too_many_rejected
        or constraints.absolute > _ABSOLUTE_PER_POSE * poses + len(rejected)
        or others - constraints.absolute > per_pose * poses
    ):
        return none, none
    false, spare = constraints.find(list(rejected)), constraints.is_closure.copy()
    spare[false] = spare[constraints.find(list(candidates.slot_of))] = False
    crowded = [none]
    for kind, limit in ((constraints.i < 0, _ABSOLUTE_PER_POSE), (constraints.i >= 0, per_pose)):
        if len(indices := np.flatnonzero(spare & kind)) > limit * poses:
            indices = indices[constraints.ids[indices].argsort()]  # as good as shuffled
            i, j = constraints.i[indices], constraints.j[indices]
            ranks = _ranks(np.column_stack([np.where(i < 0, j, i), j]).ravel()).reshape(-1, 2)
            order = np.lexsort((ranks.max(axis=1), ranks.min(axis=1)))
            crowded.append(indices[order[int(_REMAINING * limit * poses) :]])
    oldest = false[: -int(_REMAINING * most_rejected)] if too_many_rejected else none
    return oldest, np.concatenate(crowded)


def _ranks(rows: IndexArray) -> IndexArray:
    """For each, how many earlier ones have the same row."""
    order, ranks = rows.argsort(kind="stable"), np.empty(len(rows), np.intp)
    ranks[order] = np.arange(len(rows)) - rows[order].searchsorted(rows[order])
    return ranks
