"""The few hundred constraints on which rival hypotheses are compared."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from mac_ros.arrays import BoolArray, IndexArray
from mac_ros.estimation.noise import NoiseModel
from mac_ros.graph.factors import Factors
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.graph.skeleton import Skeleton
from mac_ros.graph.summaries import is_summary
from mac_ros.outliers.independence import independent_closures
from mac_ros.selection.rounding import evenly_spaced
from mac_ros.spectral.components import spanning_forest

_INLIERS_2D, _INLIERS_3D = 300, 100  # which cost about alike; more make a sharper estimate
# So few leave a large 3D map too vague to test against, which matters once a front end has erred.
_FALLIBLE = 0.005  # share of outliers from which the sample grows with the map
_POSES_PER_INLIER, _MOST = 10, 500
_LATEST = 30  # constraints that are always taken, and as many next to each slip


class Sample(NamedTuple):
    indices: IndexArray  # among the graph's constraints
    stated: Factors  # each from its lower key to its higher
    sensors: IndexArray
    trusted: BoolArray  # never an outlier

    @classmethod
    def of(
        cls, graph: PoseGraph, noise: NoiseModel, indices: IndexArray, trusted: BoolArray
    ) -> "Sample":
        stated, keys = graph.constraints.factors(indices), graph.odometry.keys
        stated = stated.turned(graph.group, (stated.i >= 0) & (keys[stated.i] > keys[stated.j]))
        return cls(indices, stated, noise.of_constraints(graph, indices), trusted)

    def take(self, which: IndexArray | BoolArray) -> "Sample":
        indices, stated, sensors, trusted = self
        return Sample(indices[which], stated.take(which), sensors[which], trusted[which])

    def factors(self, noise: NoiseModel) -> Factors:
        return self.stated.scaled(noise.variances_of(self.sensors))


def sampled(
    graph: PoseGraph, indices: IndexArray, outlier: BoolArray, fixes: IndexArray, slipped: list[int]
) -> IndexArray:
    """Positions in `indices`, which are in order of their later poses.

    They are drawn from these independent `fixes` and from the independent closures. Whatever joins
    the pieces of odometry is there too, and so are all summaries.
    """
    constraints = graph.constraints
    summary = is_summary(constraints.ids[indices])
    measured = np.flatnonzero(~summary)
    distinct = measured[independent_closures(graph, indices[measured], outlier[measured])]
    distinct = np.union1d(distinct, fixes)
    if not len(distinct):  # the robot has not moved
        distinct = np.array([len(indices) - 1])
    chosen = distinct[_spread(graph, indices[distinct], outlier[distinct], slipped)]
    pieces = Skeleton(graph.odometry)
    a, b = pieces.nodes_of(constraints.i[indices]) + 1, pieces.nodes_of(constraints.j[indices]) + 1
    across = np.flatnonzero((a != b) & ~outlier)
    across = across[constraints.is_closure[indices[across]].argsort(kind="stable")]  # ties first
    joins = across[spanning_forest(len(pieces) + 1, a[across], b[across])]
    return np.unique(np.concatenate([chosen, joins, np.flatnonzero(summary)]))


def _spread(
    graph: PoseGraph, indices: IndexArray, outlier: BoolArray, slipped: list[int]
) -> IndexArray:
    """Outliers are drawn as readily as inliers, so that the sample takes no side. It holds

    - an even spread,
    - the neighbours of some of those, since only short loops show the closures' own noise,
    - the latest, and those next to the `slipped` rows.
    """
    inliers = _INLIERS_2D if graph.group.planar else _INLIERS_3D
    if outlier.mean() > _FALLIBLE and not graph.group.planar:
        inliers = int(np.clip(graph.odometry.length // _POSES_PER_INLIER, inliers, _MOST))
    size = round(inliers / max(1 - outlier.mean(), 1 / 3))
    if len(indices) <= size:
        return np.arange(len(indices))
    constraints, place = graph.constraints, graph.odometry.place
    i, j = constraints.i[indices], constraints.j[indices]
    ends = np.sort([place[np.where(i < 0, j, i)], place[j]], axis=0)
    spread = evenly_spaced(len(indices), 2 * size // 3)
    points = ends.T.astype(float)
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    chosen = [spread, tree.query(points[spread[::2]], 2, p=1)[1].ravel()]
    chosen.append(np.arange(len(indices) - _LATEST, len(indices)))
    chosen += [np.abs(ends - place[row]).min(axis=0).argsort()[:_LATEST] for row in slipped]
    return np.unique(np.concatenate(chosen))
