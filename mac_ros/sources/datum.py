"""Choose the origin of the fixes' frame, so that a stale or wild fix does not stay it."""

import math
from dataclasses import dataclass

from mac_ros.geometry.geodesy import Datum

# Metres. A datum that is this far off tilts the frame by 0.01°, and bends no map.
_NEAR = 1000.0
_VOTES = 1000  # fixes after which the datum stays; all of them are restated if it moves


@dataclass
class _Trail:
    """Fixes of which each lies near the one before."""

    first: Datum
    latest: Datum
    length: int = 0


class DatumVote:
    """The datum is the first fix of the longest trail."""

    def __init__(self, saved: Datum | None = None) -> None:
        self.datum = saved
        self._votes_left = 0 if saved else _VOTES
        self._trails: list[_Trail] = []
        self._longest = 0

    @property
    def settled(self) -> bool:
        return not self._votes_left

    def count(self, latitude: float, longitude: float, altitude: float) -> None:
        """Take a fix into account. Its altitude may be NaN."""
        if self.settled:
            return
        self._votes_left -= 1
        place = Datum(latitude, longitude, 0.0 if math.isnan(altitude) else altitude)
        trail = next(
            (trail for trail in self._trails if trail.latest.metres_to(place) < _NEAR), None
        )
        if trail is None:
            trail = _Trail(place, place)
            self._trails.append(trail)
        trail.latest = place
        trail.length += 1
        if trail.length > self._longest:
            self.datum, self._longest = trail.first, trail.length
