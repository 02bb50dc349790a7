"""What the judge tells of what it disbelieves."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import format_key


@dataclass(frozen=True)
class Rejection:
    """A closure judged false."""

    id: int
    source: int
    target: int
    reason: str

    @classmethod
    def of(cls, edge: np.void, reason: str) -> "Rejection":
        return cls(int(edge["id"]), int(edge["source"]), int(edge["target"]), reason)

    def __str__(self) -> str:
        return f"closure {format_key(self.source)} -> {format_key(self.target)}: {self.reason}"


def listed(rejections: Iterable[Rejection]) -> list[dict[str, str]]:
    """As plain data."""
    return [
        {"from": format_key(each.source), "to": format_key(each.target), "reason": each.reason}
        for each in rejections
    ]


class Stretch(NamedTuple):
    """Odometry that the closures contradict, from the key `first` to the key `last`."""

    first: int
    last: int
    given: Edges
    loosened: Edges

    def __str__(self) -> str:
        return (
            f"odometry {format_key(self.first)} -> {format_key(self.last)} was loosened: many "
            "closures agree with each other against it, as after a wheel slip"
        )
