"""The altitude of a planar map, which its solve leaves open.

The robot is taken to move on the level: at one altitude, the weighted median of its fixes' less
the antenna's height. It is a median because a planar graph's outlier test does not see heights.
"""

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.estimation.evidence import Evidence
from mac_ros.geometry import poses
from mac_ros.geometry.geodesy import Datum
from mac_ros.graph.absolute import is_position
from mac_ros.graph.edges import Edges, concatenated, no_edges

_ROUNDS = 4  # of lifting a point; each leaves 1 − cos(its angle from the datum) of the error


class Level:
    """Follows the fixes that are believed. Each is converted once, when the altitude is read."""

    def __init__(self) -> None:
        self._unconverted = no_edges()
        self._ids = np.zeros(0, np.uint64)  # these three are in order of altitude
        self._altitudes = np.zeros(0)
        self._weights = np.zeros(0)

    def note(self, evidence: Evidence) -> None:
        if len(evidence.retracted):
            stays = ~np.isin(self._ids, evidence.retracted)
            self._ids = self._ids[stays]
            self._altitudes, self._weights = self._altitudes[stays], self._weights[stays]
            self._unconverted = self._unconverted[
                ~np.isin(self._unconverted["id"], evidence.retracted)
            ]
        added = evidence.added
        with_height = added[is_position(added) & (added["information"][:, 2, 2] > 0)]
        self._unconverted = concatenated([self._unconverted, with_height])

    def altitude(self, datum: Datum) -> float | None:
        """Of the body, above the ellipsoid. None if no fix has one."""
        fixes, self._unconverted = self._unconverted, no_edges()
        if len(fixes):
            altitudes = datum.to_geodetic(fixes["pose"][:, :3])[:, 2] - fixes["pose"][:, 5]
            order = altitudes.argsort()
            rows = self._altitudes.searchsorted(altitudes[order])
            self._ids = np.insert(self._ids, rows, fixes["id"][order])
            self._altitudes = np.insert(self._altitudes, rows, altitudes[order])
            self._weights = np.insert(self._weights, rows, fixes["information"][order, 2, 2])
        if not len(self._ids):
            return None
        below = np.cumsum(self._weights)
        return float(self._altitudes[below.searchsorted(below[-1] / 2)])


def altitude_of(believed: Edges, datum: Datum) -> float | None:
    level = Level()
    level.note(Evidence(believed, believed["id"][:0], ()))
    return level.altitude(datum)


def lifted(local: FloatArray, datum: Datum, altitude: float) -> FloatArray:
    """(n, 3) points of the datum's frame, moved along its z axis to their z above `altitude`."""
    points = np.array(local, float)
    for _ in range(_ROUNDS):
        points[:, 2] += altitude + local[:, 2] - datum.to_geodetic(points)[:, 2]
    return points


def levelled(local_T_map: FloatArray, datum: Datum, altitude: float) -> FloatArray:
    """A planar map's pose, lifted to its altitude and tilted to be level there."""
    [origin] = lifted(local_T_map[None, :3], datum, altitude)
    earth_T_origin = Datum(*datum.to_geodetic(origin).tolist()).earth_T_local()
    local_T_origin = poses.between(datum.earth_T_local(), earth_T_origin)
    convergence = poses.to_planar(local_T_origin)[2]  # of the two frames' meridians
    origin_T_axes = poses.from_planar(np.array([0, 0, -convergence]))
    tilt = poses.compose(local_T_origin, origin_T_axes)[3:]
    return np.concatenate([origin, poses.quaternion_product(tilt, local_T_map[3:])])
