"""Which tracks are sessions of one robot, and so share its calibration."""

import numpy as np

from mac_ros.graph.keys import TRACK_SHIFT, same_kind, track_of
from mac_ros.graph.odometry import Odometry
from mac_ros.graph.summaries import is_fixed_step, is_summary


def first_keys_of_robots(odometry: Odometry) -> tuple[int, ...]:
    """In order of the keys, each track goes on from the one before, unless they ran at one time.

    Stamps show that, and so does the order of arrival. Tracks with other letters are other robots.
    So is a fixed map, which the run's bias must not bend.
    """
    tracks = sorted(odometry.tracks)
    if len(tracks) < 2:
        return tuple(track << TRACK_SHIFT for track in tracks)
    edges = odometry.archive.edges()
    edges = edges[~is_summary(edges["id"])]
    number = np.searchsorted(tracks, track_of(edges["target"]).astype(np.int64))
    overlapping = np.zeros(len(tracks) - 1, bool)
    for times in (np.arange(1, len(edges) + 1), edges["stamp"]):
        known = times > 0
        first, last = np.full(len(tracks), np.inf), np.full(len(tracks), -np.inf)
        np.minimum.at(first, number[known], times[known])
        np.maximum.at(last, number[known], times[known])
        overlapping |= np.maximum(first[1:], first[:-1]) < np.minimum(last[1:], last[:-1])
    fixed = np.bincount(number, is_fixed_step(edges["id"]), len(tracks)) > 0
    overlapping |= fixed[1:] != fixed[:-1]
    keys = [track << TRACK_SHIFT for track in tracks]
    others = zip(keys[:-1], keys[1:], overlapping, strict=True)
    return keys[0], *(key for before, key, both in others if both or not same_kind(before, key))
