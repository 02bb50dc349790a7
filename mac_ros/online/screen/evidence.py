"""How surprising each closure is, given the odometry and a set of trusted closures."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.graph.spanning import component_labels
from mac_ros.online.screen.rough_fit import RoughFit
from mac_ros.online.screen.tolerance import Calibration, Tolerance, calibrate
from mac_ros.spectral.laplacian import Laplacian

_RUN_CELL = 6  # poses; closures about this near at both ends are one run


class Evidence(NamedTuple):
    """A column for each closure. Two rows mean translation and rotation."""

    error: FloatArray  # (2, m), against a graph without the closure, or without its run
    likely: FloatArray  # (2, m), the error's likeliest standard deviation
    surprise: FloatArray  # standard deviations, of those that it is fair to hold it to
    strain: FloatArray  # its squared residual in the fit
    apart: BoolArray  # its ends lie in different components, so the rest means nothing
    laplacian: Laplacian  # of the odometry and the trusted closures
    calibration: Calibration


class Examiner:
    """`closures` index the fit's edges; masks and results are over them."""

    def __init__(self, fit: RoughFit, closures: IndexArray) -> None:
        self._fit, self._closures = fit, closures
        self._variance = fit.edges.variance[closures].T
        self._tolerance = Tolerance(fit.edges, closures)

    def __call__(
        self,
        world_T_body: FloatArray,
        trusted: BoolArray,
        runs: IndexArray,
        calibration: Calibration,
    ) -> Evidence:
        """Fit the poses, in place. Trusted closures with one label ≥ 0 in `runs` hold each other
        up, so they are also judged as one."""
        edges, closures, count = self._fit.edges, self._closures, len(self._closures)
        used = np.ones(len(edges.i), bool)
        used[closures] = trusted
        members = np.flatnonzero(trusted & (runs >= 0))
        run, precision = runs[members], 1 / self._variance[1, members]
        total = np.bincount(run, precision)
        rows = np.concatenate([np.arange(count), count + run])
        shares = np.concatenate([np.ones(count), precision / total[run]])
        columns = np.concatenate([closures, closures[members]])
        watched = csr_matrix((shares, (rows, columns)), shape=(count + len(total), len(used)))
        residual, expected, laplacian = self._fit(world_T_body, used, watched, calibration.sway)

        def left_out(rows: IndexArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
            """What is trusted has pulled the fit towards itself: undo that, to judge all alike."""
            bridge = 1e-4 * self._variance * variance / self._variance[1]  # has no error at all
            spread = np.sqrt(expected[:, rows] ** 2 + bridge)
            slack = np.where(trusted, np.minimum(spread[1] ** 2 / variance, 1), 1)
            return residual[:, rows] / slack, spread / slack

        rows, variance = np.arange(count), self._variance[1].copy()
        error, spread = left_out(rows, variance)
        rows[members], variance[members] = count + run, 1 / total[run]
        run_error, run_spread = left_out(rows, variance)

        labels = laplacian.components.labels
        apart = labels[edges.i[closures]] != labels[edges.j[closures]]
        calibration = calibrate(error / spread, trusted, apart)
        alone = (error / self._tolerance(spread, calibration.level)).max(axis=0)
        together = (run_error / self._tolerance(run_spread, calibration.level)).max(axis=0)
        return Evidence(
            np.where(together > alone, run_error, error),
            calibration.level * spread,
            np.maximum(alone, together),
            (residual[:, :count] ** 2 / self._variance).sum(axis=0),
            apart,
            laplacian,
            calibration,
        )


def label_runs(i: IndexArray, j: IndexArray) -> IndexArray:
    """Closures that follow each other at both ends share a label."""
    low, high = np.minimum(i, j) // _RUN_CELL, np.maximum(i, j) // _RUN_CELL
    width = int(high.max()) + 2
    cells, cell_of = np.unique(high * width + low, return_inverse=True)
    beside = cells[:, None] + [1, width - 1, width, width + 1]
    found = np.searchsorted(cells, beside).clip(max=len(cells) - 1)
    touching = cells[found] == beside
    return component_labels(len(cells), np.nonzero(touching)[0], found[touching])[cell_of]
