"""Notice that a GPS receiver's clock differs from the odometry's, and by how much.

Over a short window, fixes and odometry trace one shape. So the fixes are shifted in time, and each
window is fitted to the odometry. The clocks differ if one shift fits far better than none, window
after window. That takes turns or changes of speed. A shift beyond the search shows in the stamps
alone: those of fixes and of odometry that arrive together lie steadily apart.
"""

from collections import deque

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray
from mac_ros.geometry.geodesy import Datum
from mac_ros.sources.fields import SECOND
from mac_ros.sources.timeline import StepTimeline, Trace

_SEARCH = 40.0  # seconds; GPS time is 18 s ahead of UTC, and TAI 37 s
_SHIFTS = np.linspace(-_SEARCH, _SEARCH, 801)
_LATENCY = 0.5  # seconds by which an honest driver's stamps may be off
_WINDOWS = 15.0, 60.0  # seconds: short for odometry that drifts, long for a noisy receiver
_SPACING = SECOND // 2  # between the fixes that are kept
_KEPT = 1200  # fixes, so at least ten minutes
_FEWEST = 6  # fixes in a window, of which the fit uses up two
_SCALE = 0.8, 1.25  # of the odometry, such as a wrong wheel radius gives
_FLOOR = 0.05  # metres: a closer fit than this is no better
# A window's evidence is the log of the ratio of its squared misfits. Errors that last can make one
# or two windows fit a wrong shift, so each has a limited say and it takes at least three.
_MOST_EVIDENCE = 2.0
_PROOF = 5.0
_PERIOD = 5 * SECOND, 120 * SECOND  # between searches, at first and at last
_LEADS = 20  # arrivals that have to agree
_STEADY = 2.0  # seconds within which half of them lie


class ReceiverClock:
    def __init__(self, antenna: FloatArray) -> None:
        self.ahead: float | None = None  # seconds, if the clocks differ
        self._antenna = complex(*antenna[:2])
        self._fixes: deque[tuple[int, float, float]] = deque(maxlen=_KEPT)
        self._leads: deque[float] = deque(maxlen=_LEADS)  # of fixes over odometry, on arrival
        self._odometry_stamp = 0  # the latest, if it came after the latest fix
        self._searched_at = 0

    def hear_odometry(self, stamp: int) -> None:
        self._odometry_stamp = stamp

    def hear_fix(self, stamp: int, latitude: float, longitude: float) -> None:
        if self._odometry_stamp:
            self._leads.append((stamp - self._odometry_stamp) / SECOND)
            self._odometry_stamp = 0
        if not self._fixes or abs(stamp - self._fixes[-1][0]) >= _SPACING:
            self._fixes.append((stamp, latitude, longitude))

    def update(self, odometry: StepTimeline, final: bool = False) -> None:
        """Search ever more rarely, and once more if the input has ended."""
        lead = self._steady_lead()
        if abs(lead) > _SEARCH:
            self._adopt(lead, tolerance=_STEADY)
        elif len(self._fixes) >= _FEWEST and odometry.reached is not None:
            first, last = self._fixes[0][0], min(self._fixes[-1][0], odometry.reached)
            period = min(max((last - first) // 8, _PERIOD[0]), _PERIOD[1])
            if final or abs(last - self._searched_at) >= period:
                self._searched_at = last
                self._adopt(self._search(odometry, lead), tolerance=_LATENCY / 2)

    def _adopt(self, ahead: float | None, tolerance: float) -> None:
        """A figure that hardly changes stays, so that its warning reads the same."""
        if ahead is None or self.ahead is None or abs(ahead - self.ahead) > tolerance:
            self.ahead = ahead

    def _steady_lead(self) -> float:
        """0 where arrivals tell nothing, as when messages come in bursts."""
        if len(self._leads) < _LEADS:
            return 0.0
        leads = sorted(self._leads)
        steady = leads[3 * _LEADS // 4] - leads[_LEADS // 4] < _STEADY
        return leads[_LEADS // 2] if steady else 0.0

    def _search(self, odometry: StepTimeline, lead: float) -> float | None:
        stamps, latitudes, longitudes = zip(*sorted(self._fixes), strict=True)
        margin = round(2 * _SEARCH * SECOND)
        trace = odometry.trace(stamps[0], stamps[0] - margin, stamps[-1] + margin)
        if len(trace.seconds) < _FEWEST:
            return None
        datum = Datum(float(np.median(latitudes)), longitudes[len(longitudes) // 2], 0.0)
        local = datum.to_local(np.column_stack([latitudes, longitudes, np.zeros(len(stamps))]))
        places = local[:, 0] + 1j * local[:, 1]
        seconds = (np.array(stamps) - stamps[0]) / SECOND
        trace = trace._replace(places=trace.places + self._antenna * np.exp(1j * trace.headings))
        for length in _WINDOWS:
            evidence = _evidence(seconds, places, trace, length)
            proven = np.nansum(evidence.clip(-_MOST_EVIDENCE, _MOST_EVIDENCE), axis=0) >= _PROOF
            if proven.any():
                return _best_shift(evidence, proven, lead)
        return None


def _evidence(seconds: FloatArray, places: np.ndarray, trace: Trace, length: float) -> FloatArray:
    """(windows, shifts): how much better each shift fits than any that latency explains.

    It is NaN where a shift takes the window beyond the odometry.
    """
    # Between two keyframes the robot may be some way from where an even pace would put it.
    stride = float(np.median(np.abs(np.diff(trace.places))))
    floor = _FLOOR**2 + (stride / 8) ** 2
    windows, evidence = seconds // length, [np.zeros(len(_SHIFTS))]
    for window in np.unique(windows):
        inside = windows == window
        if inside.sum() < _FEWEST:
            continue
        misfits = _misfits(places[inside], trace.at(seconds[inside] - _SHIFTS[:, None])) + floor
        unshifted = misfits[np.abs(_SHIFTS) <= _LATENCY]
        if np.isfinite(unshifted).all():
            evidence.append(np.log(unshifted.min() / misfits))
    return np.array(evidence)


def _misfits(fixes: np.ndarray, reckoned: np.ndarray) -> FloatArray:
    """The mean squared distance of the fixes from each row, after the best similarity.

    Places are complex numbers. It is never more than the fixes' own spread, so that a frozen
    receiver favours no shift. It is NaN for a row that has no odometry.
    """
    fixes = fixes - fixes.mean()
    reckoned = reckoned - reckoned.mean(axis=1, keepdims=True)
    spread = np.mean(np.abs(fixes) ** 2)
    size = np.mean(np.abs(reckoned) ** 2, axis=1)
    overlap = np.abs(np.mean(reckoned * fixes.conj(), axis=1))
    scale = np.clip(overlap / np.maximum(size, 1e-12), *_SCALE)
    return np.clip(spread - 2 * scale * overlap + scale**2 * size, 0, spread)


def _best_shift(evidence: FloatArray, proven: BoolArray, lead: float) -> float:
    total = np.where(proven, np.nansum(evidence, axis=0), 0)
    peaks = (total >= np.roll(total, 1)) & (total >= np.roll(total, -1))
    # A route that repeats itself fits several shifts about as well. The arrivals choose.
    shifts = _SHIFTS[peaks & (total >= 0.8 * total.max())]
    shift = shifts[np.abs(shifts - lead).argmin()]
    # The total drops where a window leaves the odometry, so the peak is found again without those.
    near = np.abs(_SHIFTS - shift) <= 1.0
    whole = np.isfinite(evidence[:, near]).all(axis=1) & evidence.any(axis=1)
    if whole.any():
        shift = _SHIFTS[near][evidence[whole][:, near].sum(axis=0).argmax()]
    return float(shift)
