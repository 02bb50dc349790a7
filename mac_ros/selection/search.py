"""What one run of a selector may spend, and where its randomness comes from."""

import copy
import math
import time
from typing import NamedTuple

import numpy as np

from mac_ros.selection.settings import SelectionSettings


class Effort(NamedTuple):
    relax_steps: int  # fewer once the gap is closed, more while it nearly is
    harden_steps: int
    exchange_rounds: int
    dense_trials: int  # selections of a small graph that may be tried one by one


EFFORTS = (
    Effort(0, 3, 0, 0),
    Effort(2, 5, 0, 1_000),
    Effort(5, 8, 1, 6_000),
    Effort(8, 20, 6, 20_000),
    Effort(14, 50, 24, 80_000),
    Effort(24, 120, 80, 300_000),
)

# Weight of tr(L⁺) beside λ₂ in the objective. It is what spends the budget once λ₂ saturates.
_ACCURACY = {"lambda2": 0.2, "trace": 1.0}


class Search:
    def __init__(self, settings: SelectionSettings) -> None:
        self.method = settings.method
        self.effort, self._level = EFFORTS[settings.effort], settings.effort
        self.accuracy = _ACCURACY[settings.objective]
        self.wants_lambda2 = settings.objective == "lambda2"
        self.trace_samples = 4  # with the modes, they fill two of CHOLMOD's blocks
        if not self.wants_lambda2:  # the whole objective is then an estimate, so it needs more:
            self.trace_samples = 16  # half the noise, and more rounds to average out the rest
            self.effort = self.effort._replace(
                exchange_rounds=3 * self.effort.exchange_rounds + 2 * settings.effort
            )
        self.seed, self.rng = settings.seed, np.random.default_rng(settings.seed)
        self._deadline = time.perf_counter() + (settings.time_limit or math.inf)

    def harder(self) -> "Search":
        """With about three times the effort, and the same deadline."""
        search = copy.copy(self)
        search.effort = EFFORTS[min(self._level + 2, len(EFFORTS) - 1)]
        return search

    @property
    def expired(self) -> bool:
        return time.perf_counter() > self._deadline
