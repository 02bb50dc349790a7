"""When a keyframe was made, and where the odometry had it, for those whose steps have gone."""

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.geometry import poses
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import track_of
from mac_ros.graph.spanning import chain_poses
from mac_ros.graph.summaries import is_summary

# In order of the keys. A scan from `since` to `until` belongs to the keyframe.
MOMENT = np.dtype(
    [("key", "<u8"), ("stamp", "<i8"), ("since", "<i8"), ("until", "<i8"), ("odom", "<f8", (7,))]
)


def share_out_times(moments: np.ndarray) -> None:
    """In place: of the time between two consecutive keyframes, each gets the nearer half."""
    before = np.flatnonzero(np.diff(moments["key"]) == 1)
    moments["until"][before] = moments["stamp"][before] + np.diff(moments["stamp"])[before] // 2
    moments["since"][before + 1] = moments["until"][before] + 1


def reckoned_from(known: np.ndarray, edges: Edges, wanted: KeyArray) -> np.ndarray:
    """Where the measured odometry alone puts these keys, with each track starting at the origin.

    `known` is a table that gives that as `odom`, for some `key`s whose steps may be missing.
    """
    measured = ~(edges["closure"] | is_summary(edges["id"]))
    steps = edges[measured & (track_of(edges["source"]) == track_of(edges["target"]))]
    keys = np.unique(np.concatenate([known["key"], steps["source"], steps["target"], wanted]))
    placed = np.tile(poses.IDENTITY, (len(keys), 1))
    placed[keys.searchsorted(known["key"])] = known["odom"]
    i, j = keys.searchsorted(steps["source"]), keys.searchsorted(steps["target"])
    placed = chain_poses(placed, np.isin(keys, known["key"]), i, j, steps["pose"])
    return placed[keys.searchsorted(wanted)]
