"""Constraints that agree with each other, and so tend to be right or wrong together."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.guess import alignment
from mac_ros.geometry.groups import Group, apply, diagonals, squared_sigmas, transposed
from mac_ros.graph.factors import Factors
from mac_ros.graph.spanning import component_labels

_NEIGHBOURS = 4  # two on either side, so that one bad match does not split a run
_LOOSEST = 6.0  # variance of the odometry between two over their own; beyond it, any two agree
_SUPPORTING = 1 / 3, 0.3  # what another's correction may leave: of its own error, and in radians
# Share of a fix's variance by which a false run's offset changes from fix to fix. It makes each
# cost a tenth of a nat, so that a few hundred outweigh the kidnapping that they would explain.
_OFFSET_CHANGE = 0.01


class Runs(NamedTuple):
    """Pairs that follow each other at both ends, and close their own small loop."""

    labels: IndexArray  # of each constraint's run, from 0
    earlier: IndexArray
    later: IndexArray
    log_density: FloatArray  # of the later measurement, given the earlier
    absolute: BoolArray  # of each constraint

    @classmethod
    def of(cls, estimate: Estimate, factors: Factors, tolerance: FloatArray, gate: float) -> "Runs":
        reckoning, count = estimate.reckoning, len(factors.i)
        odometry, group, earth = reckoning.odometry, reckoning.odometry.group, factors.i < 0
        given = factors
        if earth.any():
            factors = factors.aimed(group, estimate.at(factors.j))
        i, j = np.maximum(factors.i, 0), factors.j
        points = np.column_stack([odometry.place[i] - earth * 1e15, odometry.place[j]])
        nearest = cKDTree(points).query(points, range(1, min(_NEIGHBOURS + 1, count) + 1), p=1)[1]
        pairs = np.sort([np.arange(count).repeat(nearest.shape[1]), nearest.ravel()], axis=0)
        k, n = np.divmod(np.unique(pairs[0] * count + pairs[1]), count)
        near = (k != n) & (earth[k] == earth[n])
        near &= odometry.on_one_segment(i[k], i[n]) & odometry.on_one_segment(j[k], j[n])
        k, n = k[near], n[near]
        sigma = np.linalg.inv(factors.root)
        own = sigma @ transposed(sigma)
        sigma[factors.positional, :, group.space :] = 0  # a position has the estimate's heading
        (here, at_i), (there, at_j) = reckoning.between(i[k], i[n]), reckoning.between(j[k], j[n])
        at_i, at_j = (each * np.sign(each[:, -1:, -1:]) for each in (at_i, at_j))
        # Both ways lead from the earlier one's pose i to the later one's pose j.
        back, direct = group.inverse(there), group.inverse(here @ factors.i_T_j[n])
        error = group.log(direct @ factors.i_T_j[k] @ there)
        own = own[n] + group.carry(back, (sigma @ transposed(sigma))[k])
        between = group.carry(direct, at_i) + group.carry(back, at_j)
        tolerant = own + np.diag(tolerance**2)
        spreads = own + between, tolerant + between
        chi2 = np.array([squared_sigmas(error, spread) for spread in spreads])
        density = -(chi2 + np.linalg.slogdet(2 * np.pi * np.array(spreads))[1]).min(axis=0) / 2
        agree = diagonals(np.linalg.solve(tolerant, between)).mean(axis=1) < _LOOSEST
        agree &= chi2[1] < gate
        k, n, density = k[agree], n[agree], density[agree]
        labels, gains = component_labels(count, k, n), np.zeros(count)
        for run in np.unique(labels[n[earth[n]]]):
            gains[labels == run] = _offset_gains(estimate, given.take(labels == run))
        return cls(labels, k, n, density + gains[n], earth)

    def following(self, among: BoolArray) -> FloatArray:
        """For each of these, its log density given the one of them before it; −∞ if it leads."""
        density, both = np.full(len(among), -np.inf), among[self.earlier] & among[self.later]
        density[self.later[both]] = self.log_density[both]  # pairs ascend, so the nearest stays
        return density[among]


def supporters(estimate: Estimate, factors: Factors) -> BoolArray:
    """(n, n): whether moving the map as one constraint demands would mostly satisfy another.

    That is so for all the true closures across a slip, or between two robots that are misplaced.
    """
    group = estimate.reckoning.odometry.group
    world_T_i, world_T_j = estimate.at(np.maximum(factors.i, 0)), estimate.at(factors.j)
    world_T_i[factors.i < 0] = group.identity
    claimed = world_T_i @ factors.aimed(group, world_T_j).i_T_j
    correction = claimed @ group.inverse(world_T_j)
    corrected = np.tensordot(correction, world_T_j, (2, 1)).swapaxes(1, 2)
    own = ((world_T_j - claimed) ** 2).sum(axis=(1, 2))
    left = (corrected - claimed) ** 2
    near = left.sum(axis=(2, 3)) < _SUPPORTING[0] ** 2 * own
    aligned = left[:, :, :-1, :-1].sum(axis=(2, 3)) < 2 * _SUPPORTING[1] ** 2
    # Half a turn to the left and to the right are one correction, but their residuals cancel.
    turns = group.log(correction)[:, group.space :]
    aligned &= turns @ turns.T > -1
    turning = _turn_together(group, factors, world_T_j)
    return (near & aligned) | np.outer(turning, turning) | np.eye(len(own), dtype=bool)


def _turn_together(group: Group, factors: Factors, world_T_j: FloatArray) -> BoolArray:
    """The fixes that one turn and shift would mostly satisfy. None shows a heading by itself."""
    result = factors.positional
    if np.count_nonzero(result) < 2:
        return result
    fixes, world_T_j = factors.take(result), world_T_j[result]
    earth_T_j = alignment(group, fixes, world_T_j) @ world_T_j
    own = fixes.positions - apply(world_T_j, fixes.points)[:, :-1]
    left = fixes.positions - apply(earth_T_j, fixes.points)[:, :-1]
    result[result] = (left**2).sum(axis=1) < _SUPPORTING[0] ** 2 * (own**2).sum(axis=1)
    return result


def _offset_gains(estimate: Estimate, fixes: Factors) -> FloatArray:
    """For a run of fixes, how much likelier each is given all before it than given the last.

    A false run shares one horizontal offset, which a Kalman filter follows.
    """
    errors = fixes.positions - apply(estimate.at(fixes.j), fixes.points)[:, :-1]
    points = (errors[:, 0] + 1j * errors[:, 1]).tolist()
    own = fixes.horizontal_variances
    odometry = estimate.reckoning.between(np.append(fixes.j[0], fixes.j[:-1]), fixes.j)[1]
    drift = np.abs(diagonals(odometry)[:, :2]).mean(axis=1) + _OFFSET_CHANGE * own
    offset, doubt = points[0], float(own[0])
    gains = np.zeros(len(points))
    for k in range(1, len(points)):
        doubt += drift[k]
        filtered, paired = doubt + own[k], own[k - 1] + drift[k] + own[k]
        gains[k] = np.log(paired / filtered) - abs(points[k] - offset) ** 2 / filtered / 2
        gains[k] += abs(points[k] - points[k - 1]) ** 2 / paired / 2
        offset += doubt / filtered * (points[k] - offset)
        doubt *= own[k] / filtered
    return gains
