"""The settings of a Sparsifier, and the budget that its policy allows."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from mac_ros.errors import InputError
from mac_ros.forgetting.settings import ForgettingSettings
from mac_ros.parameters import parameter
from mac_ros.selection.settings import SelectionSettings

TARGET_POLICIES = ("connectivity", "uncertainty")  # under which the selection finds its own size

POLICY_OF = {  # the settings that belong to one policy
    "budget": "budget",
    "growth_rate": "growth",
    "growth_exponent": "growth",
    "fraction": "fraction",
    "connectivity": "connectivity",
    "heading_sigma": "uncertainty",
}


@dataclass(frozen=True, kw_only=True)
class SparsifierSettings(ForgettingSettings, SelectionSettings):
    policy: str = parameter(
        "budget",
        "What sets the number of closures kept: budget, growth, fraction, connectivity or "
        "uncertainty.",
        choices=("budget", "growth", "fraction", "connectivity", "uncertainty"),
        live=True,
    )
    budget: int = parameter(
        500,
        "Closures kept under the budget policy, and under uncertainty while its target is out "
        "of reach.",
        minimum=0,
        live=True,
    )
    growth_rate: float = parameter(
        0.1,
        "Closures kept per pose under the growth policy.",
        minimum=0,
        maximum=1e6,
        live=True,
    )
    growth_exponent: float = parameter(
        1.0,
        "The growth policy keeps growth_rate * poses^growth_exponent; below 1 is sublinear.",
        above=0,
        maximum=1,
        live=True,
    )
    fraction: float = parameter(
        0.2,
        "Share of the closures seen that the fraction policy keeps.",
        minimum=0,
        maximum=1,
        live=True,
    )
    connectivity: float = parameter(
        0.9,
        "Share of the lambda2 of all candidates that the connectivity policy holds.",
        above=0,
        maximum=1,
        live=True,
    )
    heading_sigma: float = parameter(
        0.02,
        "Root-mean-square heading uncertainty, in radians, that the uncertainty policy holds.",
        above=0,
        live=True,
    )
    reserve: float = parameter(
        4.0,
        "Dropped closures that may be selected later, as a multiple of the budget (which counts "
        "as at least 250); 0 for none, -1 for all.",
        minimum=-1,
        live=True,
    )
    dropped_per_pose: float = parameter(
        8.0,
        "Dropped closures kept for each pose, beyond the reserve, for the back end to refine the "
        "map with; 0 to give it the retained ones alone.",
        minimum=0,
    )
    swap_gain: float = parameter(
        0.5,
        "A retained closure is swapped only for one that is better by this share.",
        minimum=0,
        live=True,
    )
    full_solve_every: int = parameter(
        0, "Select from scratch every so many cycles; 0 for only on request.", minimum=0, live=True
    )
    irrevocable: bool = parameter(False, "Never evict a closure once it is retained.")
    screen: bool = parameter(
        True, "Reject outliers and learn the noise, before closures are selected.", live=True
    )
    screen_sigmas: float = parameter(
        5.0,
        "Mahalanobis distance from the estimate beyond which a new closure is an outlier.",
        above=0,
        live=True,
    )
    max_poses: int = parameter(2_000_000, "Odometry beyond this many poses is refused.", minimum=2)
    max_pending: int = parameter(
        500_000, "Closures beyond this many waiting for their poses are refused.", minimum=0
    )
    state_dir: str = parameter("", "Folder for durable state; empty to keep none.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.place_size and self.irrevocable:
            raise InputError("place_size replaces old edges, so it cannot be irrevocable")

    def allowance(self, poses: int, closures_seen: int) -> int | None:
        """The number of closures to keep; None where the selection itself decides."""
        if self.policy in TARGET_POLICIES:
            return None
        amount = {
            "budget": self.budget,
            "growth": self.growth_rate * poses**self.growth_exponent,
            "fraction": self.fraction * closures_seen,
        }[self.policy]
        return int(amount + 1e-9)  # 0.29 * 100 is 28.999…

    def notes_on(self, names: Iterable[str]) -> list[str]:
        """A sentence for each of these settings that the present policy ignores."""
        heeded = {self.policy, "budget"} if self.policy == "uncertainty" else {self.policy}
        return [
            f"{name} has no effect while policy is {self.policy}: set policy to {POLICY_OF[name]}"
            for name in names
            if name in POLICY_OF and POLICY_OF[name] not in heeded
        ]

    def reserve_capacity(self, poses: int, budget: int) -> float:
        """Under the connectivity policy the reserve stands in for the full graph: it needs more."""
        if self.reserve < 0:
            return math.inf
        floor = poses // 4 if self.policy == "connectivity" else 0
        return self.reserve * max(budget, floor, 250)
