"""How a selection is made."""

from dataclasses import dataclass

from mac_ros.parameters import Settings, parameter

METHODS = ("mac", "madow", "nearest", "naive", "even", "greedy_esp")


@dataclass(frozen=True, kw_only=True)
class SelectionSettings(Settings):
    method: str = parameter(
        "mac",
        "The selector: mac is ours, madow and nearest are the paper's, the rest are baselines.",
        choices=METHODS,
        live=True,
    )
    objective: str = parameter(
        "lambda2",
        "What mac optimises: lambda2 (connectivity, then accuracy) or trace (accuracy alone).",
        choices=("lambda2", "trace"),
        live=True,
    )
    effort: int = parameter(
        2,
        "Time that mac spends for quality, from 0 (fastest) to 5.",
        minimum=0,
        maximum=5,
        live=True,
    )
    time_limit: float = parameter(
        0.0,
        "Seconds after which a selection returns its best so far; 0 for no limit.",
        minimum=0,
        live=True,
    )
    seed: int = parameter(0, "Seed of every random choice.", minimum=0, live=True)
