"""The times of poses."""

from collections.abc import Mapping

import numpy as np

from mac_ros.arrays import IndexArray, KeyArray
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import track_of
from mac_ros.graph.summaries import is_summary


def pose_stamps(edges: Edges, keys: KeyArray, known: Mapping[int, int] | None = None) -> IndexArray:
    """Nanoseconds for each key, as `known` or from the odometry that leads to it; or else 0."""
    odometry, stamps = edges[~edges["closure"]], np.zeros(len(keys), np.int64)
    later = np.maximum(odometry["source"], odometry["target"])
    later = np.where(is_summary(odometry["id"]), odometry["target"], later)
    held = np.isin(later, keys)
    np.maximum.at(stamps, np.searchsorted(keys, later[held]), odometry["stamp"][held])
    if known:
        dated, times = np.array(list(known), np.uint64), np.array(list(known.values()), np.int64)
        held = np.isin(dated, keys)
        stamps[np.searchsorted(keys, dated[held])] = times[held]
    return stamps


def tum_stamps(
    edges: Edges, keys: KeyArray, known: Mapping[int, int] | None = None
) -> IndexArray | None:
    """A time for every key, or None if most have none of their own.

    Factors alone do not date the first pose of a track or after a gap. Such a pose is put a usual
    step before the next on its track, and after the previous.
    """
    stamps = pose_stamps(edges, keys, known)
    dated = (stamps != 0) | np.isin(keys, np.array(list(known or ()), np.uint64))
    if len(np.unique(stamps[dated])) < 2 or dated.mean() < 0.5:
        return None
    steps = np.abs(np.diff(stamps[dated]))
    usual = int(np.sort(steps[steps > 0])[(np.count_nonzero(steps) - 1) // 2])
    rows = np.flatnonzero(dated)
    tracks = track_of(keys)
    for row in np.flatnonzero(~dated):
        after = np.searchsorted(rows, row)
        near = [r for r in rows[max(after - 1, 0) : after + 1] if tracks[r] == tracks[row]]
        near = near or [rows[after - 1]]
        span = stamps[near[-1]] - stamps[near[0]]
        step = min(usual, span // (near[-1] - near[0])) if span > 0 else usual
        stamps[row] = stamps[near[-1]] + step * (row - near[-1])
    return stamps
