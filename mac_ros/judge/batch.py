"""Judge a whole recording at once."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray
from mac_ros.graph.edges import Edges, is_planar
from mac_ros.graph.noise import NoiseSettings
from mac_ros.judge.judge import Judge
from mac_ros.judge.verdicts import Rejection, Stretch
from mac_ros.skeleton.groups import SE2, SE3
from mac_ros.skeleton.pose_graph import PoseGraph
from mac_ros.spectral.threads import one_blas_thread


class Verdict(NamedTuple):
    edges: Edges  # all that were given, in their order, with slipped odometry loosened
    false: BoolArray  # over `edges`
    rejections: list[Rejection]
    stretches: list[Stretch]


@one_blas_thread()
def judge_all(
    edges: Edges, sigmas: float, pinned: BoolArray | None = None, seed: int = 0
) -> Verdict:
    """Closures are heard in the order of the trajectory, as they would be online."""
    # A repeated line is no second witness.
    once = np.sort(np.unique(edges["id"], return_index=True)[1])
    rows = once[edges["closure"][once]]
    graph = PoseGraph(NoiseSettings(), SE2 if is_planar(edges).all() else SE3)
    graph.add_odometry(edges[once[~edges["closure"][once]]])
    slots, judge = graph.add_closures(edges[rows]), Judge(graph, seed)
    if pinned is not None:
        graph.closures.exempt[slots] = pinned[rows]
    stretches = judge.hear(sigmas, thorough=True)
    rejections, edges = judge.rejections(slots[graph.closures.refused[slots]]), edges.copy()
    for stretch in stretches:
        for edge in stretch.loosened:
            edges[edges["id"] == edge["id"]] = edge
    false = np.isin(edges["id"], np.array([rejection.id for rejection in rejections], np.uint64))
    return Verdict(edges, false, rejections, stretches)
