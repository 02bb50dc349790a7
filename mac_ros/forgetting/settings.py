"""When poses are forgotten."""

from dataclasses import dataclass

from mac_ros.graph.covariances import NoiseSettings
from mac_ros.parameters import parameter

NO_ABSOLUTE = "absolute measurements cannot be merged, so they need place_size 0"
_POSES_PER_CLOSURE = 5  # a front end with fewer closures than that waits for them instead
_GRACE = 10  # times settle_after; a forgotten pose costs about as much as one edge meanwhile


@dataclass(frozen=True, kw_only=True)
class ForgettingSettings(NoiseSettings):
    place_size: float = parameter(
        0.0,
        "Metres within which poses are at one place, where all but two are forgotten for good; "
        "0 keeps every pose.",
        minimum=0,
    )
    place_angle: float = parameter(
        0.0,
        "Radians within which poses must also face to be at one place, as cameras need; 0 for "
        "any heading.",
        minimum=0,
        maximum=3.14,
    )
    settle_after: int = parameter(
        200,
        "With a place_size, a measurement may be merged for good once so many more poses have "
        "come, and a fifth as many closures.",
        minimum=20,
    )

    @property
    def settling_closures(self) -> int:
        return self.settle_after // _POSES_PER_CLOSURE

    @property
    def grace(self) -> int:
        """The further poses for which one that has been forgotten can still be named."""
        return _GRACE * self.settle_after
