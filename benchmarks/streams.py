"""A graph fed cycle by cycle to the loop of docs/embedding.md, or to one of its rivals."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mac_ros import Sparsifier
from mac_ros.backend.estimator import Estimator
from mac_ros.estimation.least_squares import LeastSquares, linearised
from mac_ros.evaluation.keep_all import KeepAll
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.geometry.groups import SE2, SE3
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges, arrival_order, index_poses, is_planar
from mac_ros.spectral.threads import one_blas_thread


class Streamed(NamedTuple):
    seconds: np.ndarray  # of CPU, for each cycle
    newest: Trajectory  # the newest pose, as it was known at each cycle
    trajectory: Trajectory
    finishing: float  # CPU seconds of the final trajectory
    status: Any = None
    graph: Edges | None = None  # that was retained

    @property
    def cpu(self) -> float:
        return float(self.seconds.sum()) + self.finishing

    def late_error(self, truth: Trajectory) -> float:
        """The ATE of the newest pose over the second half of the run."""
        late = slice(len(self.newest.keys) // 2, None)
        newest = Trajectory(self.newest.keys[late], self.newest.poses[late])
        return trajectory_errors(newest, truth).ate_rmse


def cycles_of(edges: Edges, every: int) -> list[tuple[int, Edges]]:
    """The newest key and the edges of each cycle."""
    edges = edges[arrival_order(edges)]
    keys, i, j = index_poses(edges)
    parts = np.split(edges, np.searchsorted(np.maximum(i, j), range(every, len(keys), every)))
    return [(int(max(part["source"].max(), part["target"].max())), part) for part in parts]


def ours(
    cycles: Iterable[tuple[int, Edges]], with_graph: bool = False, **settings: Any
) -> Streamed:
    sparsifier, estimator, seconds, newest = Sparsifier(**settings), Estimator(), [], {}
    for key, edges in cycles:
        started = time.process_time()
        sparsifier.add(edges)
        cycle = sparsifier.cycle()
        estimator.follow(cycle)
        newest[key] = estimator.pose(key)
        seconds.append(time.process_time() - started)
    final = _timed(estimator.trajectory)
    return Streamed(
        np.array(seconds),
        _trajectory(newest),
        *final,
        sparsifier.status(),
        sparsifier.graph() if with_graph else None,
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
    return Streamed(np.array(seconds), _trajectory(rows), *_timed(rival.trajectory))


@one_blas_thread()
def periodic_batch(cycles: list[tuple[int, Edges]]) -> Streamed:
    """All closures, by Gauss-Newton and CHOLMOD whenever the graph has grown by a tenth.

    In between it dead-reckons. It has no kernel, and takes one unbroken run.
    """
    group = SE2 if is_planar(cycles[0][1]).all() else SE3
    nodes, held, seconds, newest, solved = group.identity[None], [], [], {}, 0

    def solve() -> Trajectory:
        nonlocal nodes
        problem = LeastSquares.of(np.concatenate(held))
        for _ in range(20):
            linear = linearised(group, problem.factors, nodes)
            equations = problem.factored(linear)
            step = equations.solve(equations.pulled(linear.residual[..., None]))[..., 0]
            nodes = nodes @ group.exp(-step)
            if group.angle(step).max() < 0.05:
                break
        return Trajectory(problem.keys, group.to_rows(nodes))

    for key, edges in cycles:
        started = time.process_time()
        held.append(edges)
        steps = group.from_rows(edges["pose"][~edges["closure"]])
        nodes = np.concatenate([nodes, group.accumulated(nodes[-1], steps)])
        if (size := sum(map(len, held))) > 1.1 * solved:
            solve()
            solved = size
        newest[key] = group.to_rows(nodes[-1:])[0]
        seconds.append(time.process_time() - started)
    return Streamed(np.array(seconds), _trajectory(newest), *_timed(solve))


def _timed(finish: Callable[[], Trajectory]) -> tuple[Trajectory, float]:
    started = time.process_time()
    return finish(), time.process_time() - started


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
