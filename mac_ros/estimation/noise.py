"""The noise that the sensors really have, as factors on what they state, and odometry's bias."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.geometry.groups import Group
from mac_ros.graph.constraints import Constraints
from mac_ros.graph.factors import Factors
from mac_ros.graph.keys import TRACK_SHIFT, format_key
from mac_ros.graph.odometry import Odometry
from mac_ros.graph.pose_graph import PoseGraph

CLOSURES, ABSOLUTE, FIRST_ROBOT = range(3)  # the numbers of the sensors
_NAMES = "closures", "absolute"
EXACT = 0.002  # factor on a standard deviation, below which measurements have no noise at all
_NO_STATEMENT = 0.01  # of a variance factor
_WIDEST_MARGIN = 4.0  # on χ²; a wider gate spares more true closures, and passes more false ones
_TURN = 0.1, 0.3  # radians in one step: what noise alone seldom reaches, and what is a full turn


@dataclass(frozen=True)
class SensorNoise:
    """What has been learnt about one sensor."""

    sensor: str  # "odometry", "closures" or "absolute"
    first_key: int = 0  # for odometry, the lowest key that its robot or session can have
    translation: float = 1.0  # the real standard deviation over the stated one
    rotation: float = 1.0  # for odometry, while it drives straight
    rotation_in_turns: float = 1.0  # for odometry alone
    heading_per_metre: float = 0.0  # radians by which odometry turns too far left, a metre driven
    heading_per_radian: float = 0.0  # the share by which it overstates turns


class NoiseModel(NamedTuple):
    """A row for each sensor: the closures, the absolute measurements, then each robot."""

    variances: FloatArray = np.ones((FIRST_ROBOT, 3))  # factors: translation, rotation, turns
    bias: FloatArray = np.zeros((FIRST_ROBOT, 2))  # of the heading: per metre, per radian

    @classmethod
    def of(cls, sensors: Iterable[SensorNoise], odometry: Odometry) -> "NoiseModel":
        variances, bias = map(np.copy, cls().covering(odometry))
        for each in sensors:
            if each.sensor in _NAMES:
                row = _NAMES.index(each.sensor)
            elif (robot := odometry.tracks.get(each.first_key >> TRACK_SHIFT)) is not None:
                row = FIRST_ROBOT + robot
            else:
                continue
            variances[row] = each.translation**2, each.rotation**2, each.rotation_in_turns**2
            bias[row] = each.heading_per_metre, each.heading_per_radian
        return cls(variances, bias)

    def sensors(self, odometry: Odometry) -> tuple[SensorNoise, ...]:
        names = [(name, 0) for name in _NAMES]
        names += [("odometry", track << TRACK_SHIFT) for track in odometry.tracks]
        model = self.covering(odometry)
        rows = np.hstack([np.sqrt(model.variances), model.bias]).tolist()
        return tuple(SensorNoise(*name, *row) for name, row in zip(names, rows, strict=True))

    def covering(self, odometry: Odometry) -> "NoiseModel":
        """With a row for each robot. A new one is taken at its word."""
        if not (more := FIRST_ROBOT + len(odometry.tracks) - len(self.bias)):
            return self
        variances = np.vstack([self.variances, np.ones((more, 3))])
        return NoiseModel(variances, np.vstack([self.bias, np.zeros((more, 2))]))

    @property
    def largest(self) -> float:
        """Of the variance factors of the closures and the odometry."""
        return float(max(*self.variances[CLOSURES, :2], *self.variances[FIRST_ROBOT:, :2].flat))

    @property
    def margin(self) -> float:
        """On χ², for the heavy tails of real errors: some of what the sensors state to spare."""
        return min(max(1 / self.largest, 1), _WIDEST_MARGIN)

    def for_solving(self) -> "NoiseModel":
        """Noise that is stated with a safety margin on every sensor keeps its proportions.

        Sensors that share their data, as scan matches do, agree better than they are accurate, so
        such a margin may be deserved. One of tenfold throughout is no statement at all.
        """
        relative, largest = np.arange(len(self.bias)) != ABSOLUTE, self.largest
        if largest < EXACT**2:  # made-up data, whose next closure need not be exact
            largest = 1.0
        elif not _NO_STATEMENT < largest < 1:
            return self
        return self._replace(variances=np.where(relative[:, None], largest, self.variances))

    def steps(self, odometry: Odometry, rows: IndexArray) -> Factors:
        """The steps that lead to these rows, with their bias removed."""
        sensor = FIRST_ROBOT + odometry.robot[rows]
        motion: FloatArray = odometry.step[rows]
        if self.bias.any():
            error = (bias_features(odometry.group, motion) * self.bias[sensor]).sum(axis=1)
            if odometry.group.planar:
                motion = odometry.group.yawed(motion, -error)
            else:
                turn = -error[:, None] * heading_axes(odometry.group, motion)
                motion = motion @ odometry.group.exp(turn)
        steps = Factors.relative(odometry.previous[rows], rows, motion, odometry.root[rows])
        if (self.variances[FIRST_ROBOT:] == 1).all():
            return steps
        variances = self.variances[sensor]
        variances[:, 1] += turning(odometry.step[rows]) * (variances[:, 2] - variances[:, 1])
        return steps.scaled(variances)

    def constraints(self, graph: PoseGraph, indices: IndexArray | slice) -> Factors:
        sensors = sensors_of(graph.odometry, graph.constraints, indices)
        return graph.constraints.factors(indices).scaled(self.variances[sensors])


def sensors_of(
    odometry: Odometry, constraints: Constraints, indices: IndexArray | slice
) -> IndexArray:
    closures = np.where(constraints.i[indices] < 0, ABSOLUTE, CLOSURES)
    robots = FIRST_ROBOT + odometry.robot[constraints.j[indices]]
    return np.where(constraints.is_closure[indices], closures, robots)


def turning(motions: FloatArray) -> FloatArray:
    """How far each step counts as a turn, from 0 to 1. Wheels and gyros err most in turns."""
    chord = np.abs(motions.shape[1] - np.einsum("nii->n", motions))  # about the angle squared
    return ((chord - _TURN[0] ** 2) / (_TURN[1] ** 2 - _TURN[0] ** 2)).clip(0, 1)


def heading_axes(group: Group, motions: FloatArray) -> FloatArray:
    """(n, dof): the turn that a bias makes in each step, which is about the body's z axis.

    Wheels that carry a tilted body frame move exactly in a plane. They err about its normal.
    """
    axes = np.zeros((len(motions), group.dof))
    axes[:, -1] = 1
    if not group.planar:
        normal = motions[:, [2, 0, 1], [1, 2, 0]] - motions[:, [1, 2, 0], [2, 0, 1]]
        normal /= np.copysign(np.linalg.norm(normal, axis=1) + 1e-300, normal[:, 2])[:, None]
        travel = motions[:, :3, 3]
        level = np.abs((normal * travel).sum(axis=1)) <= 1e-6 * np.linalg.norm(travel, axis=1)
        level &= normal[:, 2] > 0.5
        axes[level, 3:] = normal[level]
    return axes


def bias_features(group: Group, motions: FloatArray) -> FloatArray:
    """The metres that each step drives, and the radians that it turns about z."""
    features = np.empty((len(motions), 2))
    features[:, 0] = np.sqrt((motions[:, :-1, group.space] ** 2).sum(axis=1))
    features[:, 1] = np.arctan2(motions[:, 1, 0], motions[:, 0, 0])
    return features


def noise_figures(noise: tuple[SensorNoise, ...]) -> dict[str, float]:
    """As `noise.closures.translation`. With several robots, each odometry is named by its keys."""
    figures: dict[str, float] = {}
    robots = sum(each.sensor == "odometry" for each in noise)
    for each in noise:
        name, fields = each.sensor, ["translation", "rotation"]
        if name == "odometry":
            name += f"_{format_key(each.first_key)}" * (robots > 1)
            fields += ["rotation_in_turns", "heading_per_metre", "heading_per_radian"]
        figures.update((f"noise.{name}.{field}", getattr(each, field)) for field in fields)
    return figures
