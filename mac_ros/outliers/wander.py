"""How long a receiver's error lasts, from the distances between its fixes.

Odometry measures the same distances, and needs no heading for that. Half the variance of the
difference, less the odometry's own, is the variogram γ of the receiver's error. It is flat for
white noise. For an error that wanders it rises, for as long as that error lasts.
"""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.noise import ABSOLUTE
from mac_ros.geometry.groups import apply
from mac_ros.graph.factors import Factors

_LAGS = 2 ** np.arange(10)  # fixes apart
_PAIRS = 8, 300  # at one lag: the fewest that show a variance, and as many as are worth reading


class Wander(NamedTuple):
    sharing: float = 1.0  # so many fixes in a row count as one
    slow: float = 0.0  # the share of a fix's variance that its neighbours may have too

    @classmethod
    def of(cls, estimate: Estimate, fixes: Factors) -> "Wander":
        """`fixes` are in order along the odometry, and have their stated noise."""
        reckoning = estimate.reckoning
        variance = reckoning.noise.variances[ABSOLUTE, 0]
        # Odometry that was found worse than it states may have been blamed for this very wander.
        unblamed = reckoning.noise._replace(variances=np.minimum(reckoning.noise.variances, 1))
        estimate = estimate._replace(reckoning=reckoning.under(unblamed))
        if not len(fixes.j):
            return cls()
        shown = np.clip(_variogram(estimate, fixes) / variance, 0, 1)
        if not len(shown):  # nothing shows that any of the error is white
            return cls(slow=1.0)
        if shown[0] > 1 / 2:
            return cls()
        lasts = _LAGS[np.argmax(shown >= shown.max() / 2)]
        return cls(max(float(lasts * shown.max()), 1.0), 1 - float(shown[0]))


def _variogram(estimate: Estimate, fixes: Factors) -> FloatArray:
    """Over the stated variance, for the lags at which odometry is still better than the fixes."""
    odometry, count = estimate.reckoning.odometry, len(fixes.j)
    variogram = []
    for lag in _LAGS[count >= 3 * _LAGS]:
        first = np.arange(0, count - lag, 1 + count // _PAIRS[1])
        first = first[odometry.on_one_segment(fixes.j[first], fixes.j[first + lag])]
        if len(first) < _PAIRS[0]:
            break
        both, drift = _semivariances(estimate, fixes.take(first), fixes.take(first + lag))
        if drift > 1:
            break
        variogram.append(both - drift)
    return np.array(variogram)


def _semivariances(estimate: Estimate, a: Factors, b: Factors) -> tuple[float, float]:
    """Of the horizontal distances between these fixes, and the odometry's part of that."""
    a_T_b, covariance = estimate.reckoning.between(a.j, b.j)
    space = a.antenna.shape[1]
    chord = apply(a_T_b, b.points)[:, :space] - a.points[:, :space]
    driven = np.linalg.norm(apply(estimate.at(a.j)[:, :2, :space], chord), axis=1)
    measured = np.linalg.norm((b.positions - a.positions)[:, :2], axis=1)
    stated = a.horizontal_variances + b.horizontal_variances
    scale = np.median(measured / (driven + 1e-9)).clip(0.9, 1.1)  # of the wheels
    along = chord / (np.linalg.norm(chord, axis=1, keepdims=True) + 1e-9)
    drift = np.einsum("ni,nij,nj->n", along, covariance[:, :space, :space], along)
    spread = 1.48 * np.median(np.abs(measured - scale * driven) / np.sqrt(stated))
    return float(spread**2), float(np.median(drift / stated))
