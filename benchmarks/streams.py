"""A graph fed cycle by cycle to the loop of docs/backend.md, or to iSAM2 with every closure."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mac_ros import Sparsifier
from mac_ros.backend.estimator import Estimator
from mac_ros.backend.keep_all import KeepAll
from mac_ros.graph.edges import Edges, arrival_order, index_poses, is_planar
from mac_ros.graph.poses import Trajectory
from mac_ros.spectral.threads import one_blas_thread


class Streamed(NamedTuple):
    seconds: np.ndarray  # of CPU, for each cycle
    newest: Trajectory  # the newest pose, as it was known at each cycle
    trajectory: Trajectory
    status: Any = None


def cycles_of(edges: Edges, every: int) -> list[tuple[int, Edges]]:
    """The newest key and the edges of each cycle."""
    edges = edges[arrival_order(edges)]
    keys, i, j = index_poses(edges)
    parts = np.split(edges, np.searchsorted(np.maximum(i, j), range(every, len(keys), every)))
    return [(int(max(part["source"].max(), part["target"].max())), part) for part in parts]


def ours(cycles: Iterable[tuple[int, Edges]], **settings: Any) -> Streamed:
    sparsifier, estimator, seconds, newest = Sparsifier(**settings), Estimator(), [], {}
    for key, edges in cycles:
        started = time.process_time()
        sparsifier.add(edges)
        cycle = sparsifier.cycle()
        estimator.follow(cycle)
        sparsifier.reject(estimator.false_closures(), "contradicted by the graph")
        newest[key] = estimator.pose(key)
        seconds.append(time.process_time() - started)
    return Streamed(
        np.array(seconds), _trajectory(newest), estimator.trajectory(), sparsifier.status()
    )


@one_blas_thread()
def keep_all(cycles: list[tuple[int, Edges]]) -> Streamed:
    rival, seconds, newest = KeepAll(bool(is_planar(cycles[0][1]).all())), [], {}
    for key, edges in cycles:
        started = time.process_time()
        rival.update(edges, edges["id"][:0])
        newest[key] = rival.pose(key)
        seconds.append(time.process_time() - started)
    rows = {key: _row(pose) for key, pose in newest.items()}
    return Streamed(np.array(seconds), _trajectory(rows), rival.trajectory())


def _row(pose: Any) -> list[float]:
    """The position alone."""
    x, y, z, *_ = *pose.translation(), 0.0
    return [x, y, z, 0.0, 0.0, 0.0, 1.0]


def _trajectory(poses: dict[int, Any]) -> Trajectory:
    return Trajectory(np.array(list(poses), np.uint64), np.array(list(poses.values())))


def resident_bytes(peak: bool = False, reset_peak: bool = False) -> int:
    """This process's memory, as Linux counts it."""
    if reset_peak:
        Path("/proc/self/clear_refs").write_text("5")
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(status["VmHWM" if peak else "VmRSS"].split()[0])
