"""The noise that the sensors really have, as factors on what they state, and odometry's bias."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.geometry.groups import Group
from mac_ros.graph.absolute import TESTED
from mac_ros.graph.factors import Factors
from mac_ros.graph.keys import TRACK_SHIFT, format_key, same_kind
from mac_ros.graph.odometry import Odometry
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.graph.summaries import is_summary

CLOSURES, ABSOLUTE, FIRST_ROBOT = range(3)  # the numbers of the sensors
SUMMARY = -1  # no sensor: such an edge states its real noise
_NAMES = "closures", "absolute"
EXACT = 0.002  # factor on a standard deviation, below which measurements have no noise at all
_WIDEST_MARGIN = 4.0  # on χ²; a wider gate spares more true closures, and passes more false ones
_TURN = 0.1, 0.3  # radians in one step: what noise alone seldom reaches, and what is a full turn


@dataclass(frozen=True)
class SensorNoise:
    """What has been learnt about one sensor."""

    sensor: str  # "odometry", "closures" or "absolute"
    first_key: int = 0  # for odometry, the lowest key that its robot can have
    translation: float = 1.0  # the real standard deviation over the stated one
    rotation: float = 1.0  # for odometry, while it drives straight
    rotation_in_turns: float = 1.0  # for odometry alone
    heading_per_metre: float = 0.0  # radians by which odometry turns too far left, a metre driven
    heading_per_radian: float = 0.0  # the share by which it overstates turns
    # For absolute measurements alone:
    slow_share: float = 0.0  # of a fix's variance, which its neighbours have too
    shared_with: float = 0.0  # further fixes in a row, which count as one with it


class NoiseModel(NamedTuple):
    """A row for each sensor: the closures, the absolute measurements, then each robot."""

    variances: FloatArray = np.ones((FIRST_ROBOT, 3))  # factors: translation, rotation, turns
    bias: FloatArray = np.zeros((FIRST_ROBOT, 2))  # of the heading: per metre, per radian
    follows_floor: bool = False  # whether a rough stretch of odometry counts for less
    slow_share: float = 0.0  # as in SensorNoise
    shared_with: float = 0.0
    first_keys: tuple[int, ...] = ()  # of each robot
    by_track: IndexArray = np.zeros(0, np.intp)  # the row for each of an Odometry's tracks

    @classmethod
    def of(cls, sensors: Sequence[SensorNoise], odometry: Odometry) -> "NoiseModel":
        """Without any `sensors`, every measurement counts as it states."""
        fixes = sensor_named("absolute", sensors)
        robots = [sensor for sensor in sensors if sensor.sensor == "odometry"]
        rows = sensor_named("closures", sensors), fixes, *robots
        sigmas = [(row.translation, row.rotation, row.rotation_in_turns) for row in rows]
        bias = [(row.heading_per_metre, row.heading_per_radian) for row in rows]
        model = cls(
            variances=np.array(sigmas, float) ** 2,
            bias=np.array(bias, float),
            follows_floor=bool(sensors),
            slow_share=fixes.slow_share,
            shared_with=fixes.shared_with,
            first_keys=tuple(robot.first_key for robot in robots),
        )
        return model.covering(odometry)

    def sensors(self) -> tuple[SensorNoise, ...]:
        names = [(name, 0) for name in _NAMES] + [("odometry", key) for key in self.first_keys]
        rows = np.hstack([np.sqrt(self.variances), self.bias]).tolist()
        rows[ABSOLUTE] += self.slow_share, self.shared_with
        return tuple(SensorNoise(*name, *row) for name, row in zip(names, rows, strict=True))

    def covering(self, odometry: Odometry) -> "NoiseModel":
        """With a row for each track.

        A new one is a session of the robot before it. A new robot is taken at its word.
        """
        if len(self.by_track) == len(odometry.tracks):
            return self
        model = self
        for track in list(odometry.tracks)[len(self.by_track) :]:
            key = track << TRACK_SHIFT
            row = model._row_of(key)
            if row is None:
                row = len(model.variances)
                model = model._replace(
                    variances=np.vstack([model.variances, np.ones(3)]),
                    bias=np.vstack([model.bias, np.zeros(2)]),
                    first_keys=(*model.first_keys, key),
                )
            model = model._replace(by_track=np.append(model.by_track, row))
        return model

    def regrouped(self, first_keys: tuple[int, ...], odometry: Odometry) -> "NoiseModel":
        """For these robots, each of which starts from what its first track has had."""
        if first_keys == self.first_keys:
            return self
        rows = np.array([CLOSURES, ABSOLUTE, *map(self._row_of, first_keys)], np.intp)
        return self._replace(
            variances=self.variances[rows],
            bias=self.bias[rows],
            first_keys=first_keys,
            by_track=self.by_track[:0],
        ).covering(odometry)

    def of_rows(self, odometry: Odometry, rows: IndexArray) -> IndexArray:
        """The sensors that measured the steps to these poses."""
        return self.by_track[odometry.track[rows]]

    def of_constraints(self, graph: PoseGraph, indices: IndexArray | slice) -> IndexArray:
        """The sensors that measured these."""
        constraints = graph.constraints
        closures = np.where(constraints.i[indices] < 0, ABSOLUTE, CLOSURES)
        robots = self.of_rows(graph.odometry, constraints.j[indices])
        sensors = np.where(constraints.is_closure[indices], closures, robots)
        return np.where(is_summary(constraints.ids[indices]), SUMMARY, sensors)

    def variances_of(self, sensors: IndexArray) -> FloatArray:
        return np.where(sensors[:, None] == SUMMARY, 1.0, self.variances[sensors])

    def _row_of(self, key: int) -> int | None:
        """Of the last robot that starts by this key, or None."""
        earlier = [first for first in self.first_keys if first <= key and same_kind(first, key)]
        return FIRST_ROBOT + self.first_keys.index(max(earlier)) if earlier else None

    def as_stated(self) -> "NoiseModel":
        return self._replace(variances=np.ones_like(self.variances), bias=np.zeros_like(self.bias))

    @property
    def largest(self) -> float:
        """Of the variance factors of the closures and the odometry. Exactly 1 is none learnt."""
        relative = np.delete(self.variances[:, :2], ABSOLUTE, axis=0)
        return float(max(relative[relative != 1], default=1))

    @property
    def margin(self) -> float:
        """On χ², for the heavy tails of real errors: some of what the sensors state to spare."""
        return min(max(1 / self.largest, 1), _WIDEST_MARGIN)

    def steps(self, odometry: Odometry, rows: IndexArray) -> Factors:
        """The steps that lead to these rows, with their bias removed."""
        sensor = self.of_rows(odometry, rows)
        motion: FloatArray = odometry.step[rows]
        if self.bias.any():
            error = (bias_features(odometry.group, motion) * self.bias[sensor]).sum(axis=1)
            if odometry.group.planar:
                motion = odometry.group.yawed(motion, -error)
            else:
                turn = -error[:, None] * heading_axes(odometry.group, motion)
                motion = motion @ odometry.group.exp(turn)
        steps = Factors.relative(odometry.previous[rows], rows, motion, self.roots(odometry, rows))
        if (self.variances[FIRST_ROBOT:] == 1).all():
            return steps
        variances = self.variances[sensor]
        variances[:, 1] += turning(odometry.step[rows]) * (variances[:, 2] - variances[:, 1])
        return steps.scaled(variances)

    def roots(self, odometry: Odometry, rows: IndexArray) -> FloatArray:
        """Of those steps' information, before their robot's variance factors."""
        if not self.follows_floor:
            return odometry.root[rows]
        return odometry.root[rows] * odometry.floor[rows, None, None] ** -0.5

    def constraints(self, graph: PoseGraph, indices: IndexArray | slice) -> Factors:
        """Fixes that share an error also share its weight. The untested count as they state."""
        sensors = self.of_constraints(graph, indices)
        variances = self.variances_of(sensors)
        variances[sensors == ABSOLUTE] *= 1 + self.shared_with
        variances[~TESTED[graph.constraints.kind[indices]]] = 1
        return graph.constraints.factors(indices).scaled(variances)


def sensor_named(name: str, sensors: Sequence[SensorNoise]) -> SensorNoise:
    """The first of that name, or one that is as it states."""
    return next((sensor for sensor in sensors if sensor.sensor == name), SensorNoise(name))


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
    robots = [sensor for sensor in noise if sensor.sensor == "odometry"]
    for sensor in noise:
        name = sensor.sensor
        fields = ["translation", "rotation"]
        if name == "odometry":
            fields += ["rotation_in_turns", "heading_per_metre", "heading_per_radian"]
            if len(robots) > 1:
                name += f"_{format_key(sensor.first_key)}"
        elif name == "absolute":
            fields += ["slow_share", "shared_with"]
        figures.update((f"noise.{name}.{field}", getattr(sensor, field)) for field in fields)
    return figures
