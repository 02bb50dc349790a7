"""Which constraints are observations of their own.

Measurements that share an error agree with each other, however wrong they are. Only one of them
may teach the noise. All are still tested, and all that pass count in the map.
"""

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.graph.odometry import Odometry
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.spectral.components import spanning_forest

_STATION = 0.1  # metres and radians of travel, within which a sensor sees the same thing
_FROZEN = 0.05  # share of the robot's motion; a fix that moves less repeats the one before


def independent_closures(graph: PoseGraph, indices: IndexArray, outlier: BoolArray) -> IndexArray:
    """Positions in `indices`. Non-sequential odometry counts among the closures here.

    Closures that form a loop among themselves share their views, so only a spanning forest over
    the stations counts. Inliers and outliers have one each, so that neither hides the other.
    """
    station = _travel(graph.odometry) // _STATION
    i, j = graph.constraints.i[indices], graph.constraints.j[indices]
    chosen = [np.zeros(0, np.intp)]
    for side in (np.flatnonzero(outlier & (i >= 0)), np.flatnonzero(~outlier & (i >= 0))):
        if len(side):
            stations, ends = np.unique(station[np.append(i[side], j[side])], return_inverse=True)
            chosen.append(side[spanning_forest(len(stations), *ends.reshape(2, -1))])
    return np.concatenate(chosen)


def fresh_fixes(graph: PoseGraph, indices: IndexArray) -> IndexArray:
    """Positions in `indices`, in order along the odometry.

    They are the first fix at each station, unless a frozen receiver repeats the one before.
    """
    constraints = graph.constraints
    fixes = np.flatnonzero(constraints.i[indices] < 0)
    if not len(fixes):
        return fixes
    travel = _travel(graph.odometry)[constraints.j[indices[fixes]]]
    first = np.unique(travel // _STATION, return_index=True)[1]
    positions = constraints.factors(indices[fixes[first]]).positions
    moved = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    return fixes[first[np.append(True, moved > _FROZEN * np.diff(travel[first]))]]


def may_echo_odometry(graph: PoseGraph, indices: IndexArray, fixes: int, loops: int) -> bool:
    """Whether these constraints could agree with the steps, however wrong those are.

    A receiver's own filter smooths its track, which then agrees with any smooth odometry. And
    odometry that skips poses may have been made from the same data as the steps.
    """
    constraints = graph.constraints
    ties = indices[~constraints.is_closure[indices]]
    skipping = graph.odometry.on_one_segment(constraints.i[ties], constraints.j[ties])
    return fixes > loops or bool(skipping.any())


def _travel(odometry: Odometry) -> FloatArray:
    """For each row, the metres and radians from the first pose. Segments lie a station apart."""
    order = odometry.place[: odometry.length].argsort(kind="stable")
    moves = np.linalg.norm(odometry.step[order] - odometry.group.identity, axis=(1, 2))
    moves[odometry.previous[order] < 0] = _STATION
    travel = np.empty(odometry.length)
    travel[order] = moves.cumsum()
    return travel
