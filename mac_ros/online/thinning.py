"""Which constraints to forget, when there are more than help."""

import numpy as np

from mac_ros.arrays import IndexArray
from mac_ros.online.table import ConstraintTable, State

_LEAST_REJECTED = 1000  # that wait for more evidence; beyond that, one for each pose
_ABSOLUTE_PER_POSE = 2  # more would mostly repeat one error, since a receiver's errors are slow
_REMAINING = 0.95  # share of a limit that thinning leaves, so that it is seldom needed


def oldest_rejected(table: ConstraintTable, poses: int, per_pose: float) -> IndexArray:
    rows = table.rows[State.REJECTED]
    limit = max(_LEAST_REJECTED, poses) if per_pose else _LEAST_REJECTED
    return rows[: -int(_REMAINING * limit)] if len(rows) > limit else rows[:0]


def crowded_evidence(table: ConstraintTable, poses: int, per_pose: float) -> IndexArray:
    """The dropped closures and absolute measurements at the most crowded poses."""
    constraints, crowded = table.graph.constraints, np.zeros(0, np.intp)
    evidence = len(constraints) - constraints.ties - sum(map(len, table.rows.values()))
    fixes = constraints.absolute - constraints.tilts - len(table.rows[State.REJECTED])  # at least
    if (
        max(fixes, constraints.tilts) <= _ABSOLUTE_PER_POSE * poses
        and evidence - constraints.absolute <= per_pose * poses
    ):
        return crowded
    every = table.in_state(State.EVIDENCE)
    measured = constraints.tested(every)  # so a fixed pose stays
    for rows, limit in (
        (measured[constraints.locates(measured)], _ABSOLUTE_PER_POSE),
        (every[constraints.is_tilt(every)], _ABSOLUTE_PER_POSE),
        (every[constraints.i[every] >= 0], per_pose),
    ):
        if len(rows) > limit * poses:
            rows = rows[constraints.ids[rows].argsort()]  # as good as shuffled
            i, j = constraints.i[rows], constraints.j[rows]
            ranks = _ranks(np.column_stack([np.where(i < 0, j, i), j]).ravel()).reshape(-1, 2)
            order = np.lexsort((ranks.max(axis=1), ranks.min(axis=1)))
            crowded = np.append(crowded, rows[order[int(_REMAINING * limit * poses) :]])
    return crowded


def _ranks(poses: IndexArray) -> IndexArray:
    """For each, how many earlier ones are the same."""
    order, ranks = poses.argsort(kind="stable"), np.empty(len(poses), np.intp)
    ranks[order] = np.arange(len(poses)) - poses[order].searchsorted(poses[order])
    return ranks
