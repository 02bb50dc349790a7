"""What the judge assumes: the noise that it believes, and the price of disbelief."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.skeleton.groups import Group
from mac_ros.skeleton.links import Motions
from mac_ros.skeleton.pose_graph import PoseGraph

WIDEST_LEVEL = 100.0  # of variance: stated noise may be off tenfold either way
_LEAST_CLOSURE_LEVEL = 0.5  # a closure within its own stated noise is imprecise, never false
_BIAS = 0.015  # of a step's stated sigma: short loops would not show it, yet long ones add it up
_NEAR_MISS, _NEAR_TURN = 0.1, 0.008  # steps and radians: sigmas that every closure is allowed
_RUN_EXPONENT = 0.75  # 1 would take a run's closures for independent, 0 for a single claim
_SLIP_WITNESSES = 10  # agreeing closures that it takes to outweigh the odometry
_SLIP_PRICE = 0.75  # share of them whose price it costs, so that so many win despite their own χ²
_SLIP_DISTRUST = 10.0  # twice as many where a tenth of all closures are false
_LEVEL_WITNESSES = 12  # closures that it takes to doubt the stated noise
_QUANTILES, _SHAPE = np.array([0.2, 0.6]), 3.0  # the two may disagree on the factor by this much


def testimony(graph: PoseGraph, slots: IndexArray) -> Motions:
    """Closures as the judge takes them. A miss too small to come from a wrong place is no lie."""
    odometry, space, motions = graph.odometry, graph.group.space, graph.closures.motions(slots)
    rows = np.arange(1, odometry.length, 1 + odometry.length // 32)
    steps = np.sort(
        ((odometry.pose[rows, :space, space] - odometry.pose[rows - 1, :space, space]) ** 2).sum(
            axis=1
        )
    )
    step = min(steps[len(steps) // 2], 1.0) if len(steps) else 0.0  # squared, and a metre at most
    floor = np.diag([_NEAR_MISS**2 * step] * space + [_NEAR_TURN**2] * (graph.group.dof - space))
    return motions._replace(covariance=motions.covariance + floor)


class Level(NamedTuple):
    """Real variance over stated variance."""

    odometry: float = 1.0
    closures: float = 1.0

    def times(self, odometry: float, closures: float) -> "Level":
        return Level(
            min(max(self.odometry * odometry, 1 / WIDEST_LEVEL), WIDEST_LEVEL),
            min(max(self.closures * closures, _LEAST_CLOSURE_LEVEL), WIDEST_LEVEL),
        )

    def at_most_stated(self) -> "Level":
        return Level(min(self.odometry, 1.0), min(self.closures, 1.0))

    def drift(self, turning: FloatArray, per_step: float) -> FloatArray:
        """By how much to widen predictions with this heading variance, for unseen bias.

        Odometry is believed cleaner than stated only over loops too short for `_BIAS` to matter.
        """
        steps = turning / (self.odometry * per_step)
        return np.maximum(np.minimum(_BIAS**2 * steps, 1) / self.odometry, 1)


class Prices(NamedTuple):
    """In units of χ²."""

    closure: float  # of refusing one

    @classmethod
    def of(cls, sigmas: float, group: Group) -> "Prices":
        return cls(sigmas**2 + group.dof)

    def run(self, size: IndexArray | float) -> FloatArray:
        """Of refusing neighbours that agree. They tend to be wrong together, so it is less each."""
        return self.closure * np.power(size, _RUN_EXPONENT)

    def slip(self, refused: float) -> float:
        """Of disbelieving a stretch of odometry."""
        return float(self.run(_SLIP_PRICE * slip_witnesses(refused)))


def slip_witnesses(refused: float) -> float:
    """The closures that it takes, from a front end with this share of its closures refused."""
    return _SLIP_WITNESSES * (1 + _SLIP_DISTRUST * refused)


def common_factor(surprises: FloatArray, dof: int) -> float | None:
    """By how much all these χ² are too large, if they have the shape that misstated noise leaves.

    False closures spread over decades instead. Up to two fifths of them do not show.
    """
    if len(surprises) < _LEVEL_WITNESSES:
        return None
    low, high = np.quantile(np.minimum(surprises, 1e100), _QUANTILES) / chdtri(dof, 1 - _QUANTILES)
    return float(high) if high < _SHAPE * low else None
