"""Runs: closures that follow each other at both ends and agree, as along one corridor."""

import numpy as np
from scipy.spatial import cKDTree

from mac_ros.arrays import IndexArray
from mac_ros.graph.spanning import component_labels
from mac_ros.judge.tolerance import Level, Prices, testimony
from mac_ros.skeleton.groups import diagonals, squared_sigmas
from mac_ros.skeleton.pose_graph import PoseGraph

_NEIGHBOURS = 4  # two on either side, so that one bad match does not split a run
_LOOSEST = 6.0  # variance of the odometry between two closures over their own; beyond, all agree


def label_runs(graph: PoseGraph, slots: IndexArray, level: Level, prices: Prices) -> IndexArray:
    """A label for each closure, from 0. Two agree if they and the odometry close their own loop."""
    odometry, group, closures = graph.odometry, graph.group, graph.closures
    if len(slots) < 2:
        return np.arange(len(slots))
    points = odometry.place[np.column_stack([closures.a[slots], closures.b[slots]])].astype(float)
    nearest = cKDTree(points).query(points, min(_NEIGHBOURS + 1, len(slots)), p=1)[1]
    pairs = np.sort([np.arange(len(slots)).repeat(nearest.shape[1]), nearest.ravel()], axis=0)
    k, n = np.divmod(np.unique(pairs[0] * len(slots) + pairs[1]), len(slots))
    near = k != n
    for end in (closures.a[slots], closures.b[slots]):
        near &= odometry.on_one_strand(end[k], end[n])
    k, n = k[near], n[near]
    first, second = testimony(graph, slots[k]), testimony(graph, slots[n])
    here, there = odometry.between(first.a, second.a), odometry.between(first.b, second.b)
    # Both ways from the first closure's earlier pose to the second's later one.
    miss = group.log(first.a_T_b @ there.a_T_b @ group.inverse(here.a_T_b @ second.a_T_b))
    own = level.closures * (first.covariance + group.carry(here.a_T_b, second.covariance))
    sign_here, sign_there = (np.sign(s.b - s.a)[:, None, None] for s in (here, there))
    between = level.odometry * (
        sign_here * here.covariance + sign_there * group.carry(first.a_T_b, there.covariance)
    )
    sharp = diagonals(np.linalg.solve(own, between)).mean(axis=1) < _LOOSEST
    agree = sharp & (squared_sigmas(miss, own + between) < prices.closure)
    return component_labels(len(slots), k[agree], n[agree])
