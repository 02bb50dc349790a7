"""Initial guesses that no amount of drift misleads."""

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.estimation.least_squares import LeastSquares
from mac_ros.estimation.normal_equations import NormalEquations
from mac_ros.geometry.groups import Group, apply, levelling, transposed
from mac_ros.graph.factors import Factors

_WIDEST_SPAN = 1e12  # of the weights; a weaker edge would be rounded away, and its piece with it
_REWEIGHTINGS = 5  # of an alignment, which has only to bring a descent into the right basin


def chordal_guess(problem: LeastSquares, weights: FloatArray | float = 1.0) -> FloatArray:
    """Rotations, then positions, each by linear least squares (Martinec and Pajdla 2007).

    Relaxing R_j = R_i R_ij to all matrices leaves no local minimum, so no loop ends up wound the
    wrong way round.
    """
    group, gauge, n = problem.group, problem.gauge, problem.group.space
    relative = problem.factors.i >= 0
    i, j, i_T_j, root = problem.factors.take(relative)[:4]
    weights = np.broadcast_to(weights, len(relative))[relative]
    number = np.arange(len(problem.keys))
    number[gauge.anchors] = -1
    equations = NormalEquations(len(number), number[i], number[j])
    unit = np.eye(n)
    variances = (np.linalg.inv(root) ** 2).sum(axis=2)

    def fitted(variance: FloatArray, at_i: FloatArray, wanted: FloatArray) -> FloatArray:
        precision = weights / variance.mean(axis=1)
        scale = np.sqrt(precision + precision.max(initial=0) / _WIDEST_SPAN)[:, None, None]
        equations.factor(-scale * at_i, scale * unit)
        return equations.solve(equations.pulled(scale * wanted))

    j_R_i = transposed(i_T_j[:, :n, :n])
    relaxed = unit + transposed(fitted(variances[:, n:], j_R_i, j_R_i - unit))
    u, _, vt = np.linalg.svd(relaxed)
    u[:, :, -1] *= np.linalg.det(u @ vt)[:, None]
    poses: FloatArray = np.tile(group.identity, (len(number), 1, 1))
    poses[:, :n, :n] = u @ vt
    poses[:, :n, n:] = fitted(variances[:, :n], unit, poses[i, :n, :n] @ i_T_j[:, :n, n:])
    if gauge.level.any() and not group.planar:
        poses = gauge.anchored(group, _levelled(poses, gauge.labels, problem.factors))
    return aligned(group, poses, gauge.labels, problem.factors)


def _levelled(poses: FloatArray, labels: IndexArray, factors: Factors) -> FloatArray:
    """With each component turned so that its tilts point up on average."""
    tilts, up = factors.take(factors.tilt), np.zeros((labels.max() + 1, 3))
    np.add.at(up, labels[tilts.j], apply(poses[tilts.j, :3, :3], tilts.i_T_j[:, 2, :3]))
    turned = poses.copy()
    turned[:, :3] = levelling(up)[labels] @ poses[:, :3]
    return turned


def winds_otherwise(problem: LeastSquares, poses: FloatArray, guess: FloatArray) -> bool:
    """Whether some pose is a quarter turn from a chordal guess, which no descent may undo."""
    anchored = problem.gauge.anchored(problem.group, poses)
    cosines = np.einsum("nij,nij->n", anchored[:, :-1, :-1], guess[:, :-1, :-1])
    return bool(cosines.min() < problem.group.space - 2)


def aligned(group: Group, poses: FloatArray, labels: IndexArray, factors: Factors) -> FloatArray:
    """With each component turned about z and shifted onto its absolute measurements.

    Positions may show a heading that is half a turn off, from which no descent finds its way.
    """
    absolute = factors.take(factors.locates)
    for label in np.unique(labels[absolute.j]):
        own = absolute.take(labels[absolute.j] == label)
        earth_T_world = alignment(group, own, poses[own.j])
        poses = np.where((labels == label)[:, None, None], earth_T_world @ poses, poses)
    return poses


def alignment(group: Group, absolute: Factors, world_T_body: FloatArray) -> FloatArray:
    """Procrustes in the plane, reweighted so that a few wild measurements do not count."""
    if not absolute.positional.all():  # a whole pose says it all: take the median one
        whole = ~absolute.positional
        offers = absolute.i_T_j[whole] @ group.inverse(world_T_body[whole])
        typical = np.median(offers, axis=0)
        return group.normalised(offers[[np.abs(offers - typical).sum(axis=(1, 2)).argmin()]])[0]
    given, mapped = absolute.positions, apply(world_T_body, absolute.points)
    there, here = (points[:, 0] + 1j * points[:, 1] for points in (given, mapped))
    weights = precision = (absolute.root[:, :2, :2] ** 2).sum(axis=(1, 2))
    for _ in range(_REWEIGHTINGS):
        centre_there = np.average(there, weights=weights)
        centre_here = np.average(here, weights=weights)
        # Its angle is the best turn, and its size the precision of that.
        agreement = (weights * (there - centre_there) * np.conj(here - centre_here)).sum()
        turn = agreement / abs(agreement) if abs(agreement) > 1 else 1 + 0j
        miss = precision * np.abs(there - centre_there - turn * (here - centre_here)) ** 2
        weights = precision / (1 + miss / (1 + np.median(miss)))
    offset = centre_there - turn * centre_here
    shift = np.zeros((1, group.space))
    shift[0, :2] = offset.real, offset.imag
    if not group.planar:
        weights = (absolute.root[:, :3, 2] ** 2).sum(axis=1)
        shift[0, 2] = np.median((given[:, 2] - mapped[:, 2])[weights >= weights.mean() / 2])
    return group.yawed(group.translation(shift), np.array([np.angle(turn)]))[0]
