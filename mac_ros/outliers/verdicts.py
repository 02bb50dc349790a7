"""What outlier rejection tells its callers."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mac_ros.estimation.noise import SensorNoise
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import EARTH, format_key


class Outlier(NamedTuple):
    """How far a constraint was from the estimate when it was last tested."""

    metres: float = 0.0
    degrees: float = 0.0
    sigmas: float = 0.0

    def __str__(self) -> str:
        return (
            f"it is {self.metres:.3g} m and {self.degrees:.3g} degrees from where the rest of the "
            f"graph puts it ({self.sigmas:.1f} standard deviations)"
        )


class Findings(NamedTuple):
    """All that a detector has concluded, in terms that outlast its graph."""

    outliers: dict[int, Outlier]  # by id
    noise: tuple[SensorNoise, ...]
    slips: list[tuple[int, int, tuple[float, float]]]  # first key, last key and variances
    ambiguity: float = 0.0  # metres by which a map differs that is about as likely; or 0


@dataclass(frozen=True)
class Rejection:
    """A closure or an absolute measurement that counts as false."""

    id: int
    source: int
    target: int
    reason: str

    @classmethod
    def of(cls, edge: np.void, reason: str) -> "Rejection":
        return cls(int(edge["id"]), int(edge["source"]), int(edge["target"]), reason)

    def __str__(self) -> str:
        if self.source == EARTH:
            return f"absolute measurement of {format_key(self.target)}: {self.reason}"
        return f"closure {format_key(self.source)} -> {format_key(self.target)}: {self.reason}"


def listed(rejections: Iterable[Rejection]) -> list[dict[str, str]]:
    """As plain data."""
    return [
        {
            "from": "earth" if each.source == EARTH else format_key(each.source),
            "to": format_key(each.target),
            "reason": each.reason,
        }
        for each in rejections
    ]


class Stretch(NamedTuple):
    """Odometry that the closures contradict, from the key `first` to the key `last`."""

    first: int
    last: int
    given: Edges
    loosened: Edges
    variances: tuple[float, float] | None = None  # of a slip, in m² and rad²

    def __str__(self) -> str:
        return (
            f"odometry {format_key(self.first)} -> {format_key(self.last)} was loosened: "
            "the rest of the graph contradicts it, as after a wheel slip"
        )
