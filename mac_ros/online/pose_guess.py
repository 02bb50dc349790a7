"""Where the operator says that a pose lies, and the test of a session's first matches by that."""

from typing import Any, NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.geometry.groups import OFF_PLANE, squared_sigmas, transposed
from mac_ros.graph.covariances import HUGE_VARIANCE
from mac_ros.graph.edges import Edges, is_planar, make_edges
from mac_ros.graph.factors import measured
from mac_ros.graph.keys import EARTH, track_of
from mac_ros.online.sketch import rough_estimate
from mac_ros.online.table import BELIEVED, ConstraintTable, State
from mac_ros.outliers.detector import Detector

# Matches that may contradict a guess before it is taken to be wrong itself. More would hold out
# against a longer run of false matches, and leave a robot in a wrong place for longer.
PATIENCE = 5


class PoseGuess(NamedTuple):
    """It is no measurement, so it never enters the graph."""

    edge: Edges  # one row: the pose `target` in the frame of the map's first pose
    refused: tuple[int, ...] = ()  # ids of the new matches that it has rejected

    def as_json(self) -> list[Any]:
        [edge] = self.edge
        numbers = edge["pose"].tolist(), edge["information"].ravel().tolist()
        return [int(edge["target"]), *numbers, self.refused]

    @classmethod
    def from_json(cls, values: list[Any]) -> "PoseGuess":
        key, pose, information, refused = values
        matrix = np.reshape(information, (1, 6, 6))
        return cls(make_edges([EARTH], [key], np.array([pose]), matrix, True), tuple(refused))


class GuessOutcome(NamedTuple):
    contradicted: dict[int, str]  # by id: the reason
    new: tuple[int, ...] = ()  # those of them that had not been tested before
    confirmed: bool = False  # a closure agrees, so the guess has served


def try_matches(
    guess: PoseGuess, table: ConstraintTable, detector: Detector, sigmas: float
) -> GuessOutcome:
    """Hold each closure from the guessed pose's session to the map against the guess."""
    graph, odometry, constraints = table.graph, table.graph.odometry, table.graph.constraints
    row = odometry.row_of.get(int(guess.edge["target"][0]))
    if row is None:
        return GuessOutcome({})
    inside = track_of(odometry.keys[: odometry.length]) == track_of(guess.edge["target"])
    root = odometry.row_of[min(int(odometry.keys[start]) for start in odometry.starts)]
    between = constraints.is_closure & (constraints.i >= 0)
    joins = np.flatnonzero(between & (inside[constraints.i] != inside[constraints.j]))
    if inside[root] or not len(joins):
        return GuessOutcome({})

    factors = constraints.factors(joins)
    factors = factors.turned(graph.group, inside[factors.i])  # from the map to the session
    trusted = BELIEVED[table.state[: len(constraints)]] | ~constraints.is_closure
    used = np.setdiff1d(np.flatnonzero(trusted & (constraints.i >= 0)), joins)
    estimate, problem = rough_estimate(graph, detector, used, np.append(factors.i, root))
    labels = problem.gauge.labels[estimate.skeleton.nodes_of(np.append(factors.i, root))]
    testable = (labels[:-1] == labels[-1]) & odometry.on_one_segment(factors.j, np.array([row]))
    if not testable.any():
        return GuessOutcome({})
    joins, factors = joins[testable], factors.take(testable)

    group = graph.group
    root_T_i = group.inverse(estimate.at(np.array([root]))) @ estimate.at(factors.i)
    j_T_key, drift = _driven(detector, factors.j, row)
    guessed, guess_root = measured(group, graph.noise, guess.edge)
    gap = group.inverse(guessed) @ root_T_i @ factors.i_T_j @ j_T_key
    covariance = group.carry(group.inverse(j_T_key), _covariance(factors.root) + drift)
    covariance += _covariance(guess_root)
    if is_planar(guess.edge).all() and not group.planar:  # it says nothing of height and tilt
        covariance[:, OFF_PLANE, OFF_PLANE] += HUGE_VARIANCE
    chi2 = squared_sigmas(group.log(gap), covariance)
    far = (chi2 > sigmas**2) & ~table.pinned[joins]

    metres = np.linalg.norm(gap[far, :-1, -1], axis=1)
    degrees = np.degrees(group.angle(group.log(gap)))[far]
    ids = constraints.ids[joins]
    reasons = {
        id_: f"it puts the robot {shift:.3g} m and {turn:.3g} degrees from its initial pose"
        for id_, shift, turn in zip(ids[far].tolist(), metres, degrees, strict=True)
    }
    new = ids[far & (table.state[joins] == State.UNTESTED)]
    return GuessOutcome(reasons, tuple(new.tolist()), confirmed=not far.all())


def _driven(detector: Detector, rows: IndexArray, to: int) -> tuple[FloatArray, FloatArray]:
    """The odometry from each row to one other, and its covariance in the frame of each."""
    reckoning = detector.estimate.reckoning
    motion, covariance = reckoning.between(rows, np.full(len(rows), to))
    backwards = reckoning.odometry.place[rows] > reckoning.odometry.place[to]
    covariance[backwards] *= -1
    return motion, covariance


def _covariance(root: FloatArray) -> FloatArray:
    return np.linalg.inv(transposed(root) @ root)
