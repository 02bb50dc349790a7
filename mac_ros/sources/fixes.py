"""GPS fixes, matched to keyframes by stamp and thinned to about one for each."""

import math
from bisect import bisect_right, insort
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.errors import InputError
from mac_ros.geometry import poses
from mac_ros.geometry.geodesy import Datum
from mac_ros.graph.absolute import position_edge
from mac_ros.graph.covariances import is_positive_definite
from mac_ros.graph.edges import Edges
from mac_ros.sources import fields
from mac_ros.sources.fields import MakeMessage, Message

NAV_SAT_FIX = "sensor_msgs/msg/NavSatFix"
MAX_WAITING = 5_000  # fixes; beyond that every other one goes
_STATUS_FIX, _STATUS_NO_FIX = 0, -1
_COVARIANCE_UNKNOWN, _COVARIANCE_KNOWN = 0, 3
_UNKNOWN_VARIANCES = 25.0, 25.0, 100.0  # m², of a plain receiver; the noise is learnt from there
_USELESS_VARIANCE = 1e6  # m², by which drivers say that they do not know
_HIGHEST = 1e5  # metres
_BETTER = 4.0  # a keyframe gets another fix if that has a variance this many times smaller
_REMEMBERED = 64  # keyframes that are known to have their fix
_PATIENCE = 600  # fixes that may wait before the first is matched: a minute at 10 Hz
_TOO_EARLY = "a GPS fix came before any odometry with a stamp, and waits for it"
_UNMATCHED = "skipping GPS fixes at whose stamps there was no odometry"
_NEVER_REACHED = "GPS fixes wait for odometry to reach their stamps: do both use the same clock?"


class Moment(NamedTuple):
    """Where the body was at some time."""

    key: int
    key_T_body: FloatArray
    variance: float = 0.0  # m², of interpolating


class Timeline(Protocol):
    @property
    def reached(self) -> int | None:
        """The latest stamp of the odometry."""

    def moment(self, stamp: int) -> Moment | None:
        """Seen from the last keyframe up to that time. None where there was no odometry."""


class Fix(NamedTuple):
    robot: int
    stamp: int  # on the odometry's clock
    geodetic: tuple[float, float, float]  # the altitude may be NaN
    covariance: list[float]  # 2 × 2 or 3 × 3, flat
    arrival: int


class Receiver:
    """One robot's fixes, each of which waits until the odometry has reached its stamp."""

    def __init__(
        self, antenna: FloatArray, refuse: Callable[[str, str], None], warn: Callable[[str], None]
    ) -> None:
        self._antenna, self._refuse, self._warn = antenna, refuse, warn
        self._waiting: list[Fix] = []  # by stamp
        self._variances: dict[int, float] = {}  # of the best fix of each recent keyframe
        self._altitude: float | None = None  # the last that was measured

    def read(self, robot: int, stamp: int, message: Message, arrival: int) -> Fix | None:
        """None if it is of no use, with a warning or a refusal."""
        status = message.status.status
        latitude, longitude, altitude = message.latitude, message.longitude, message.altitude
        if status < _STATUS_FIX:
            cause = "the receiver has no fix" if status == _STATUS_NO_FIX else "it is not set"
            self._warn(f"skipping GPS messages whose status is {status}: {cause}")
            return None
        try:
            _check_place(latitude, longitude)
            covariance = self._covariance(message)
        except InputError as error:
            self._refuse(f"GPS fix at {fields.stamp_text(stamp)}", str(error))
            return None
        if not (abs(altitude) < _HIGHEST and _is_usable(covariance)):
            covariance = covariance[:2, :2]
        place = latitude, longitude, altitude if abs(altitude) < _HIGHEST else math.nan
        return Fix(robot, stamp, place, covariance.ravel().tolist(), arrival)

    def take(self, fix: Fix) -> None:
        insort(self._waiting, fix, key=_stamp)
        if len(self._waiting) > MAX_WAITING:
            del self._waiting[1::2]

    def due(self, timeline: Timeline) -> list[tuple[Fix, Moment]]:
        """Those that the odometry has reached, less any that add little to their keyframe's."""
        waiting, reached, chosen = self._waiting, timeline.reached, []
        if waiting and reached is None:
            self._warn(_TOO_EARLY)
        elif len(waiting) > _PATIENCE and not self._variances and waiting[0].stamp > (reached or 0):
            self._warn(_NEVER_REACHED)
        count = 0 if reached is None else bisect_right(waiting, reached, key=_stamp)
        for fix in waiting[:count]:
            if (moment := timeline.moment(fix.stamp)) is None:
                self._warn(_UNMATCHED)
                continue
            size = math.isqrt(len(fix.covariance))
            variance = fix.covariance[0] + fix.covariance[size + 1]
            if variance * _BETTER <= self._variances.get(moment.key, math.inf):
                self._variances[moment.key] = variance
                chosen.append((fix, moment))
            if len(self._variances) > _REMEMBERED:
                del self._variances[next(iter(self._variances))]
        del waiting[:count]
        return chosen

    def forget_waiting(self) -> None:
        self._waiting = []

    def edge(self, fix: Fix, moment: Moment, datum: Datum) -> Edges:
        """The covariance stays in the fix's own axes, which turn by a degree in 111 km."""
        latitude, longitude, altitude = fix.geodetic
        if math.isnan(altitude):
            altitude = datum.altitude if self._altitude is None else self._altitude
        else:
            self._altitude = altitude
        size = math.isqrt(len(fix.covariance))
        position = datum.to_local([latitude, longitude, altitude])[:size]
        covariance = np.reshape(fix.covariance, (size, size)) + moment.variance * np.eye(size)
        antenna = moment.key_T_body[:3] + poses.rotate(moment.key_T_body[3:], self._antenna)
        return position_edge(moment.key, position, covariance, antenna, fix.stamp)

    def _covariance(self, message: Message) -> FloatArray:
        """3 × 3, of which the horizontal part is usable."""
        kind = message.position_covariance_type
        matrix = np.array(message.position_covariance, float).reshape(3, 3)
        if kind == _COVARIANCE_UNKNOWN:
            return np.diag(_UNKNOWN_VARIANCES)
        if not matrix.any():
            self._warn("GPS fixes state a covariance of zero, which is taken as unknown")
            return np.diag(_UNKNOWN_VARIANCES)
        if kind != _COVARIANCE_KNOWN:
            matrix = np.diag(matrix.diagonal())
        if not _is_usable(matrix[:2, :2]):
            raise InputError("its covariance is NaN, huge, or not symmetric and positive definite")
        return matrix


def encode_fix(fix: Fix, make: MakeMessage) -> Message:
    """A sensor_msgs/NavSatFix that is read as this fix again."""
    message, size = make(NAV_SAT_FIX), math.isqrt(len(fix.covariance))
    covariance = np.diag([0.0, 0.0, _USELESS_VARIANCE])
    covariance[:size, :size] = np.reshape(fix.covariance, (size, size))
    fields.fill_stamp(message.header.stamp, fix.stamp)
    message.status.status = _STATUS_FIX
    message.latitude, message.longitude, message.altitude = fix.geodetic
    message.position_covariance = covariance.ravel()
    message.position_covariance_type = _COVARIANCE_KNOWN
    return message


def _check_place(latitude: float, longitude: float) -> None:
    if not (abs(latitude) <= 90 and abs(longitude) <= 360):
        raise InputError("its latitude or longitude is NaN or out of range")
    if latitude == longitude == 0:
        raise InputError("its latitude and longitude are both 0, as in a message never filled in")


def _is_usable(covariance: FloatArray) -> bool:
    largest = np.abs(covariance).max()
    return bool(
        largest < _USELESS_VARIANCE
        and np.abs(covariance - covariance.T).max() <= 1e-3 * largest
        and is_positive_definite(covariance[None])[0]
    )


def _stamp(fix: Fix) -> int:
    return fix.stamp
