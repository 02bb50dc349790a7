"""Solve a saved graph once, for the map that the back end gave while it was made."""

from collections.abc import Mapping

import numpy as np

from mac_ros.backend.estimator import Estimator
from mac_ros.estimation.evidence import Evidence
from mac_ros.geometry import poses
from mac_ros.geometry.geodesy import Datum
from mac_ros.graph.absolute import KNOWN_HEADING, is_absolute, locates
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.edges import Edges, concatenated, is_planar
from mac_ros.graph.placement import Start, in_map, stamps_of
from mac_ros.graph.stamps import pose_stamps
from mac_ros.maps.fixed_map import FixedMap
from mac_ros.maps.level import altitude_of, lifted


def solve_map(
    graph: Edges,
    evidence: Evidence,
    starts: Mapping[int, Start],
    noise: NoiseSettings,
    datum: Datum | None = None,
) -> FixedMap:
    estimator, absolute = Estimator(noise=noise), is_absolute(evidence.added)
    estimator.starts = starts
    estimator.take_whole(graph, evidence)
    solved = estimator.trajectory()
    located = evidence.added["target"][locates(evidence.added)]
    measured = {estimator.anchor(key): key for key in located.tolist()}
    oriented = sorted(
        key for key in measured.values() if estimator.covariance(key)[5, 5] < KNOWN_HEADING**2
    )
    edges = concatenated([graph, evidence.added[~absolute]])
    trajectory = in_map(solved, edges, starts, oriented, estimator.snapshot().level)
    local_T_root = None
    if oriented:
        key = np.array(oriented[:1], np.uint64)
        key_T_root = poses.between(trajectory.at(key)[0], trajectory.poses[0])
        local_T_root = poses.compose(solved.at(key)[0], key_T_root)
    stamps = pose_stamps(graph, trajectory.keys, stamps_of(starts))
    planar = bool(is_planar(edges).all())
    on_level = None
    if planar and datum and local_T_root is not None:
        altitude = altitude_of(evidence.added, datum)
        if altitude is not None:
            [on_level] = lifted(local_T_root[None, :3], datum, altitude)
    return FixedMap(trajectory, stamps, planar, local_T_root, noise, on_level)
