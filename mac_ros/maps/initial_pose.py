"""Turn a user's guess of where the robot is into the start of its session."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.errors import InputError
from mac_ros.geometry import poses
from mac_ros.geometry.groups import OFF_PLANE
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.absolute import is_absolute, locates, pose_edge
from mac_ros.graph.covariances import HUGE_VARIANCE, NoiseSettings
from mac_ros.graph.edges import Edges, concatenated
from mac_ros.graph.placement import Start
from mac_ros.graph.spanning import component_labels
from mac_ros.online.sketch import Sketch

FIXES_FOR_A_HEADING = 10  # fewer may leave a session free to turn, so that a guess still helps
NOTE = "initial_pose"  # in state_dir, while one waits for odometry


class InitialPose(NamedTuple):
    map_T_body: FloatArray
    covariance: FloatArray  # 6 × 6, along the map's axes; all zero if none is stated
    request: str = "initialpose"  # names it in an answer

    def as_json(self) -> list[list[float]]:
        return [self.map_T_body.tolist(), self.covariance.ravel().tolist()]

    @classmethod
    def from_json(cls, values: list[list[float]]) -> "InitialPose":
        return cls(np.array(values[0]), np.reshape(values[1], (6, 6)))

    @property
    def is_sound(self) -> bool:
        """Whether its covariance can be used."""
        if not np.isfinite(self.covariance).all():
            return False
        try:
            pose_edge(0, self.map_T_body, self.in_body_frame(), NoiseSettings())
        except InputError:
            return False
        return True

    def in_body_frame(self) -> FloatArray:
        """The covariance. RViz gives height and tilt a variance of zero, for unknown."""
        turn = np.kron(np.eye(2), poses.rotation_matrix(self.map_T_body[3:]))
        covariance = turn.T @ self.covariance @ turn
        unstated = OFF_PLANE[self.covariance[OFF_PLANE, OFF_PLANE] == 0]
        covariance[unstated, unstated] = HUGE_VARIANCE
        return covariance


def first_of(sketch: Sketch, trajectory: Trajectory, key: int) -> int:
    """The first key of all that moves with this pose, or an InputError if GPS places that."""
    keys = trajectory.keys
    if not _holds(trajectory, key):
        return key
    graph, evidence = sketch.published.whole()
    edges: Edges = concatenated([graph, evidence.added])
    absolute = is_absolute(edges)
    i, j = (keys.searchsorted(edges[end][~absolute]) for end in ("source", "target"))
    labels = component_labels(len(keys), i, j)
    own = labels[keys.searchsorted(np.uint64(key))]
    first = int(keys[np.argmax(labels == own)])
    fixes = labels[keys.searchsorted(edges["target"][locates(edges)])]
    if own != labels[0] and labels[0] in fixes and np.sum(fixes == own) >= FIXES_FOR_A_HEADING:
        raise InputError("GPS already places this session in the map, and overrules a guess")
    return first


def start_for(
    guess: FloatArray,
    first: int,
    first_T_body: FloatArray,
    trajectory: Trajectory,
    starts: Mapping[int, Start],
) -> Start:
    """The start that puts the body at `guess`, a pose in the map.

    It hangs on the map's first pose, which no solve moves. So once a closure joins the session to
    the map, the start has no say any more.
    """
    map_T_first = poses.compose(guess, poses.inverse(first_T_body))
    stamp = starts[first].stamp if first in starts else 0
    if not len(trajectory.keys) or first <= int(trajectory.keys[0]):
        return Start(first, stamp, map_T_first)
    root = int(trajectory.keys[0])
    return Start(first, stamp, poses.between(trajectory.poses[0], map_T_first), root)


def completed(guess: FloatArray, present: FloatArray) -> FloatArray:
    """RViz sends x, y and a heading. The height and the tilt then stay as they are at `present`."""
    if np.abs(guess[2:5]).max() > 1e-6:
        return guess
    old, new = (poses.from_planar(poses.to_planar(pose)) for pose in (present, guess))
    return poses.compose(new, poses.between(old, present))


def pose_in(trajectory: Trajectory, key: int) -> FloatArray | None:
    return trajectory.at(np.array([key], np.uint64))[0] if _holds(trajectory, key) else None


def _holds(trajectory: Trajectory, key: int) -> bool:
    return bool((trajectory.keys == np.uint64(key)).any())
