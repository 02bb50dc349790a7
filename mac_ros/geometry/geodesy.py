"""Between WGS 84 coordinates and a Cartesian frame. pymap3d is imported only once it is needed."""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.arrays import FloatArray
from mac_ros.errors import MacRosError
from mac_ros.geometry import poses

_MEAN_RADIUS = 6_371_000.0  # metres


class Datum(NamedTuple):
    """The origin of a local frame whose axes point east, north and up.

    Angles are in degrees, and altitudes in metres above the ellipsoid, as in a NavSatFix.
    """

    latitude: float
    longitude: float
    altitude: float

    def to_local(self, geodetic: ArrayLike) -> FloatArray:
        """From (..., 3) rows of latitude, longitude and altitude to rows of east, north and up."""
        earth_T_local = self.earth_T_local()
        offset = _to_earth(np.asarray(geodetic, float)) - earth_T_local[:3]
        return poses.rotate(poses.conjugate(earth_T_local[3:]), offset)

    def to_geodetic(self, local: ArrayLike) -> FloatArray:
        """The inverse of to_local."""
        earth_T_local, points = self.earth_T_local(), np.asarray(local, float)
        if not points.size:
            return points
        earth = earth_T_local[:3] + poses.rotate(earth_T_local[3:], points.reshape(-1, 3))
        return np.column_stack(_library().ecef2geodetic(*earth.T)).reshape(points.shape)

    def metres_to(self, other: "Datum") -> float:
        """Over the ground of a sphere, by the haversine formula, so within 0.5%."""
        ours, theirs = math.radians(self.latitude), math.radians(other.latitude)
        across = math.sin(math.radians(other.longitude - self.longitude) / 2) ** 2
        haversine = math.sin((theirs - ours) / 2) ** 2 + math.cos(ours) * math.cos(theirs) * across
        return 2 * _MEAN_RADIUS * math.asin(math.sqrt(min(haversine, 1.0)))

    def earth_T_local(self) -> FloatArray:
        """The local frame's pose in the earth-centred, earth-fixed frame: `earth` of REP 105."""
        about_z = poses.quaternion_of(np.radians([0, 0, 90 + self.longitude]))
        about_x = poses.quaternion_of(np.radians([90 - self.latitude, 0, 0]))
        rotation = poses.quaternion_product(about_z, about_x)
        return np.concatenate([_to_earth(np.array(self, float)), rotation])


def _to_earth(geodetic: FloatArray) -> FloatArray:
    if not geodetic.size:
        return geodetic
    columns = _library().geodetic2ecef(*geodetic.reshape(-1, 3).T.copy())
    return np.column_stack(columns).reshape(geodetic.shape)


def _library() -> ModuleType:
    try:
        import pymap3d
    except ImportError as error:
        raise MacRosError("GPS needs pymap3d: sudo apt install python3-pymap3d") from error
    return pymap3d
