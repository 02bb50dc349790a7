"""When hypotheses are compared again, and how much work that may take."""

from dataclasses import dataclass
from math import log

from mac_ros.arrays import BoolArray
from mac_ros.outliers.likelihood import FALSE_SHARE

_GROWTH = 2.0  # of the constraints between two searches, so that all cost twice the last
_EARLY_GROWTH = 1.6  # while the noise rests on few constraints, and searches are cheap
_FEW = 300  # constraints, which give a standard deviation to about a twentieth
SEARCH_WORK = 400_000  # that searches may take whatever the graph's size, in Solution's units,
_WORK_PER_POSE = 1000  # and beyond that for each pose
_LARGE = 0.2  # share of all constraints from which one batch ends with a search
_CONFLICT = 4.0  # nats by which recent rejections must be unlikely, to call for a search
_URGENT = 5  # times as many while searches are over their allowance, and more the further they are
_FAILING = 0.8  # share of the constraints that a wrong estimate rejects


@dataclass
class SearchSchedule:
    """A search is due when the constraints have grown, or when they conflict with the estimate."""

    tested: int = 0  # constraints so far
    grown_at: int = 0  # `tested` at the last search that growth called for,
    searched_at: int = 0  # and at the last of any kind
    poses: int = 0  # up to the latest that a tested constraint ends at
    work: int = 0  # of all searches
    conflict: float = 0.0  # log likelihood ratio that the estimate has gone wrong

    @property
    def unseen(self) -> int:
        """The constraints that no search has seen."""
        return self.tested - self.searched_at

    @property
    def grown(self) -> bool:
        growth = _EARLY_GROWTH if self.tested < _FEW else _GROWTH
        return self.tested > growth * self.grown_at + 2

    @property
    def in_conflict(self) -> bool:
        overdrawn = -self._allowance / SEARCH_WORK
        return self.conflict > _CONFLICT * (1 if overdrawn < 0 else _URGENT * max(overdrawn, 1))

    def is_large(self, batch: int) -> bool:
        return min(self.unseen, batch) > _LARGE * self.tested + 8

    def work_for_rivals(self, failing: bool, final: bool) -> int:
        """They wait while the allowance is spent, unless the estimate is `failing`.

        A `final` search may overdraw it, since no later one will follow.
        """
        affordable = self._allowance > (-SEARCH_WORK if final else 0)
        return max(self._allowance, SEARCH_WORK) if failing or affordable else 0

    def note_verdicts(self, failed: BoolArray, outliers: int) -> None:
        """Page's CUSUM test of a wrong estimate, against the share of outliers so far."""
        if failed.any() or self.conflict:
            share = min((outliers + FALSE_SHARE[0]) / (self.tested + sum(FALSE_SHARE)), 0.5)
            for each in failed.tolist():
                ratio = _FAILING / share if each else (1 - _FAILING) / (1 - share)
                self.conflict = max(self.conflict + log(ratio), 0.0)

    def note_search(self) -> None:
        if self.grown:
            self.grown_at = self.tested
        self.searched_at, self.conflict = self.tested, 0.0

    @property
    def _allowance(self) -> int:
        return SEARCH_WORK + _WORK_PER_POSE * self.poses - self.work
