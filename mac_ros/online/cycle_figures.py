"""The figures of the last cycle, worked out on the worker so that no callback waits for them."""

import dataclasses
import time
from typing import Any

from mac_ros.online.reports import Status

_SPECTRAL = ("lambda2", "upper_bound", "components", "odometry_gaps", "component_lambda2")
_OF_THE_CYCLE = (
    *_SPECTRAL,
    "retained",
    "reserve",
    "pinned",
    "evictions",
    "cycles",
    "solve_seconds",
)
# The heading uncertainty can cost many times all the rest of a cycle, and changes slowly.
_AFFORDABLE = 0.04  # share of the cycles' time that it may take while they follow each other


class CycleFigures:
    def __init__(self, status: Status) -> None:
        self._status = self._measured = status  # the last; and the last with its uncertainty
        self._values: dict[str, Any] = dict.fromkeys((*_SPECTRAL, "heading_sigma"), 0.0)
        self._values.update(components=0, odometry_gaps=0, component_lambda2=())
        self._debt = 0.0  # seconds that the last uncertainty took, less what cycles have earned

    @property
    def outdated(self) -> bool:
        return self._measured is not self._status

    def take(self, status: Status, thorough: bool) -> None:
        self._status, started = status, time.perf_counter()
        values = self._values | {name: getattr(status, name) for name in _OF_THE_CYCLE}
        read = time.perf_counter()
        self._debt -= _AFFORDABLE * (status.solve_seconds + read - started)
        if thorough or self._debt <= 0 or not values["heading_sigma"]:
            values["heading_sigma"], self._measured = status.heading_sigma, status
            self._debt = time.perf_counter() - read
        self._values = values

    def catch_up(self) -> None:
        self.take(self._status, thorough=True)

    def beside(self, now: Status) -> dict[str, Any]:
        """All of a status: the counts of input as they are `now`."""
        values = self._values
        return {
            f.name: values[f.name] if f.name in values else getattr(now, f.name)
            for f in dataclasses.fields(now)
        }
