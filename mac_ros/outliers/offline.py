"""Outlier rejection on a whole recording at once."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray
from mac_ros.estimation.noise import SensorNoise
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.edges import Edges, no_edges
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.outliers.advice import advice
from mac_ros.outliers.detector import Detector
from mac_ros.outliers.slips import loosened_odometry
from mac_ros.outliers.verdicts import Findings, Rejection, Stretch
from mac_ros.spectral.threads import one_blas_thread


class Verdict(NamedTuple):
    edges: Edges  # all that were given, in their order, with wrong odometry loosened
    false: BoolArray  # over `edges`
    rejections: list[Rejection]
    stretches: list[Stretch]
    noise: tuple[SensorNoise, ...] = ()
    marginal: frozenset[int] = frozenset()  # ids whose verdict could well be the other
    findings: Findings | None = None
    advice: Callable[[NoiseSettings], tuple[str, ...]] = lambda _: ()


@one_blas_thread()
def find_outliers(
    edges: Edges, sigmas: float, pinned: BoolArray | None = None, earlier: Verdict | None = None
) -> Verdict:
    """Constraints are tested in the order of the trajectory, as they would be online.

    Those that an `earlier` verdict covers start from that.
    """
    once = np.sort(np.unique(edges["id"], return_index=True)[1])  # a repeat is no second support
    known = np.isin(edges["id"][once], (earlier.edges if earlier else no_edges())["id"])
    first = known | ~edges["closure"][once]
    graph = PoseGraph.of(edges[once[first]], edges)
    detector = Detector(graph)
    if earlier and earlier.findings:
        detector.resume(earlier.findings, len(graph.constraints))
    graph.add(edges[once[~first]])
    detector.test(sigmas, () if pinned is None else set(edges["id"][pinned].tolist()), settle=True)
    findings, edges = detector.findings, edges.copy()
    stretches = loosened_odometry(graph, findings)
    for stretch in stretches:
        for edge in stretch.loosened:
            edges[edges["id"] == edge["id"]] = edge
    false = np.isin(edges["id"], np.array(list(findings.outliers), np.uint64)) & edges["closure"]
    rejections = [
        Rejection.of(edge, str(findings.outliers[int(edge["id"])]))
        for edge in edges[once[false[once]]]
    ]
    marginal = frozenset(detector.marginal)
    return Verdict(
        edges,
        false,
        rejections,
        stretches,
        findings.noise,
        marginal,
        findings,
        partial(advice, graph, findings),
    )
