"""When the input counts as resting, so that the selection may be finished by a batch solve."""

from collections import deque
from statistics import median_low

_LEAST = 5.0  # seconds without input
_GAPS = 4  # times the usual gap between cycles: a slow front end is not at rest between keyframes
_THRIFT = 10  # times what the last batch solve took, which so gets under a tenth of the time
_REMEMBERED = 9  # gaps; their median forgets a long stop


class Rest:
    """Times are seconds on one clock."""

    def __init__(self) -> None:
        self._gaps: deque[float] = deque(maxlen=_REMEMBERED)
        self._last: float | None = None
        self._unfinished, self._cost = False, 0.0

    def cycled(self, now: float) -> None:
        """An ordinary cycle has taken input in."""
        if self._last is not None:
            self._gaps.append(now - self._last)
        self._last, self._unfinished = now, True

    def finished(self, seconds: float) -> None:
        """No other batch solve is due until more input has come."""
        self._unfinished, self._cost = False, seconds

    def due(self, now: float, period: float) -> bool:
        if not self._unfinished or self._last is None:
            return False
        # One gap alone may have been a stop, so the period has a say too.
        usual = max(median_low([period, *self._gaps]), period)
        return now - self._last > max(_LEAST, _GAPS * usual, _THRIFT * self._cost)
