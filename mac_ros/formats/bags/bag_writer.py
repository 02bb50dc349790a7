"""Write a graph as a bag of native factors that `ros2 bag play` can feed to the node."""

import heapq
import os
from collections.abc import Sequence
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Final

import numpy as np
from rosbags.interfaces import (
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.rosbag2 import StoragePlugin, Writer

from mac_ros.arrays import IndexArray
from mac_ros.errors import InputError
from mac_ros.formats.atomic import atomic_path
from mac_ros.formats.bags.definitions import blank_message, known_types
from mac_ros.graph.edges import Edges, arrival_order, index_poses
from mac_ros.sources.fields import SECOND
from mac_ros.sources.fixes import NAV_SAT_FIX, Fix, encode_fix
from mac_ros.sources.native import ODOMETRY, NativeSource, encode_factors
from mac_ros.sources.settings import SourceSettings

POSES_PER_SECOND = 100  # the clock of a graph without stamps
_VERSION: Final = 8  # Humble cannot read the way version 9 writes QoS
_STORAGE = {".mcap": StoragePlugin.MCAP, ".db3": StoragePlugin.SQLITE3}
_NO_LIMIT = QosTime(9223372036, 854775807)  # what rmw calls an infinite duration
_RELIABLE = Qos(
    history=QosHistory.KEEP_ALL,
    depth=0,
    reliability=QosReliability.RELIABLE,
    durability=QosDurability.VOLATILE,
    deadline=_NO_LIMIT,
    lifespan=_NO_LIMIT,
    liveliness=QosLiveliness.AUTOMATIC,
    liveliness_lease_duration=_NO_LIMIT,
    avoid_ros_namespace_conventions=False,
)


def write_factors(path: Path, edges: Edges, fixes: Sequence[Fix] = ()) -> None:
    suffix = path.suffix.lower()
    if suffix == ".bag":
        raise InputError(f"cannot write {path}: name a folder, a .mcap or a .db3 for a ROS 2 bag")
    if suffix not in _STORAGE and os.path.exists(path) and (path.is_file() or any(path.iterdir())):
        raise InputError(f"cannot write {path}: it exists already; remove it or use another name")
    with atomic_path(path) as draft:
        if suffix in _STORAGE:
            folder = draft.with_name("bag")
            _write_folder(folder, edges, fixes, _STORAGE[suffix])
            (folder / f"bag{suffix}").rename(draft)
        else:
            _write_folder(draft, edges, fixes, StoragePlugin.MCAP)


def _write_folder(folder: Path, edges: Edges, fixes: Sequence[Fix], storage: StoragePlugin) -> None:
    store, blank = known_types(), blank_message(ODOMETRY)
    edges = edges[arrival_order(edges)]
    times = _arrival_times(edges)
    order = np.argsort(times, kind="stable")
    edges, times = edges[order], times[order] + np.arange(len(edges))  # no two at the same time
    with Writer(folder, version=_VERSION, storage_plugin=storage) as writer:
        odometry, closures = (
            writer.add_connection(
                f"/{topic.name}", topic.type, typestore=store, offered_qos_profiles=[_RELIABLE]
            )
            for topic in NativeSource(SourceSettings()).topics()
        )
        messages = encode_factors(edges, lambda _: blank)
        factors = (
            (closures if closure else odometry, time, store.serialize_cdr(message, ODOMETRY))
            for closure, time, message in zip(
                edges["closure"], times.tolist(), messages, strict=True
            )
        )
        robots = sorted({fix.robot for fix in fixes})
        receivers = {
            robot: writer.add_connection(
                "/fix" if robots == [0] else f"/r{robot}/fix",
                NAV_SAT_FIX,
                typestore=store,
                offered_qos_profiles=[_RELIABLE],
            )
            for robot in robots
        }
        positions = (
            (
                receivers[fix.robot],
                int(np.clip(fix.stamp, times[0], times[-1])),
                store.serialize_cdr(encode_fix(fix, blank_message), NAV_SAT_FIX),
            )
            for fix in sorted(fixes, key=attrgetter("stamp"))
        )
        for connection, time, data in heapq.merge(factors, positions, key=itemgetter(1)):
            writer.write(connection, time, data)


def _arrival_times(edges: Edges) -> IndexArray:
    """An edge arrives once both its poses exist: by the stamps if all odometry has them."""
    later = np.maximum(edges["source"], edges["target"])
    odometry = ~edges["closure"]
    if not odometry.any() or (edges["stamp"][odometry] <= 0).any():
        return SECOND + np.unique(later, return_inverse=True)[1] * (SECOND // POSES_PER_SECOND)
    keys, i, j = index_poses(edges)
    born = np.full(len(keys), edges["stamp"][odometry].min())
    np.maximum.at(born, np.maximum(i, j)[odometry], edges["stamp"][odometry])
    return np.maximum(born[i], born[j])
