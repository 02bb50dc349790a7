"""What strains a fit more than it is worth: a juror, a run of jurors, or a stretch of odometry."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.judge.fit import Fit
from mac_ros.judge.slips import Slip, locate, slip_gains
from mac_ros.judge.tolerance import Prices
from mac_ros.skeleton.groups import apply, diagonals, sandwich, squared_sigmas, transposed

_SHORTLIST = 3  # suspects of each kind whose gain is worked out exactly
_ROUGH = 2.0  # by which the draws may underrate a gain
_WELL_CHECKED = 30  # degrees of freedom from which the rest of a fit tells the noise
_QUIETEST = 0.4  # share of its price that a run still costs in a graph with little noise
_SLACK = 1e-7  # stiffness of an edge that nothing else checks, over its own information
_ALTERNATIVE = 0.75  # share of a slip's gain from which jurors explain the strain as well


def juror_gains(fit: Fit) -> FloatArray:
    """Roughly, the fall in χ² from letting go of each juror."""
    return _rough_gains(fit, *fit.forces(slice(fit.first_juror, None)))


def worst_jurors(
    fit: Fit, forced: BoolArray, prices: Prices, runs: Callable[[], IndexArray], wary: bool
) -> tuple[IndexArray, float, float]:
    """The juror or run whose gain most exceeds its price; that gain, and the excess.

    Runs are looked at only if the judge is `wary`, or some juror is strained.
    """
    group, count = fit.graph.group, len(forced)
    force, drawn, information = fit.forces(slice(fit.first_juror, None))
    gain = np.where(forced, 0, _rough_gains(fit, force, drawn, information))
    suspects = [np.array([k]) for k in _shortlist(gain, prices.closure)]
    starts = fit.survey.estimate.nodes[fit.i[fit.first_juror :]]
    if count and (wary or suspects):  # a run is let go of as one rigid body
        _, first, run = np.unique(runs(), return_index=True, return_inverse=True)
        members, size = csr_matrix((np.ones(count), (run, np.arange(count)))), np.bincount(run)
        carry = transposed(group.adjoint(group.inverse(starts) @ starts[first[run]]))
        parts = apply(carry, force), carry @ drawn, sandwich(carry, information)
        sums = [(members @ part.reshape(count, -1)).reshape(-1, *part.shape[1:]) for part in parts]
        gain = np.where((size > 1) & (members @ forced == 0), _rough_gains(fit, *sums), 0)
        suspects += [
            np.flatnonzero(run == k) for k in _shortlist(gain, _price(fit, prices, size, gain))
        ]
    if not suspects:
        return np.zeros(0, np.intp), 0.0, 0.0
    bodies = [
        (fit.first_juror + k, group.adjoint(group.inverse(starts[k]) @ starts[k[0]]))
        for k in suspects
    ]
    gain = _gains(fit, *fit.exact_forces(bodies))
    excess = gain - _price(fit, prices, np.array([len(k) for k in suspects]), gain)
    best = int(excess.argmax())
    return suspects[best], float(gain[best]), float(excess[best])


def likeliest_slip(fit: Fit, price: float, rival_gain: float, rival_excess: float) -> Slip | None:
    """A slip that is worth its price, unless the worst jurors account for much the same."""
    price /= min(fit.level.odometry, 1) ** 0.5  # odometry well within its stated noise is not wrong
    if fit.chi2 <= price or not fit.chains:
        return None
    group, (force, drawn, _) = fit.graph.group, fit.forces(slice(fit.chains))
    chains = _shortlist(slip_gains(group, force, drawn @ transposed(drawn) / drawn.shape[2]), price)
    if not len(chains):
        return None
    force, stiffness, _ = fit.exact_forces(
        [(np.array([k]), np.eye(group.dof)[None]) for k in chains]
    )
    ends = fit.edges.a[chains], fit.edges.b[chains]
    options = [
        locate(fit.graph.odometry, *chain) for chain in zip(*ends, force, stiffness, strict=True)
    ]
    gain, slip = max(options, key=lambda option: option[0])
    explained = rival_excess > 0 and (
        rival_gain > _ALTERNATIVE * gain or rival_excess > gain - price
    )
    return slip if gain > price and not explained else None


def _shortlist(gain: FloatArray, price: FloatArray | float) -> IndexArray:
    best = np.argsort(price - _ROUGH * gain)[:_SHORTLIST]
    return best[(_ROUGH * gain > price)[best]]


def _price(fit: Fit, prices: Prices, size: IndexArray, gain: FloatArray) -> FloatArray:
    """A false run must not hide behind the noise that it makes the judge believe."""
    quiet = (fit.chi2 - gain) / fit.redundancy if fit.redundancy > _WELL_CHECKED else 1.0
    return prices.run(size) * np.where(size > 1, quiet, 1).clip(_QUIETEST / max(*fit.level, 1), 1)


def _rough_gains(
    fit: Fit, force: FloatArray, drawn: FloatArray, information: FloatArray
) -> FloatArray:
    _, dof, count = drawn.shape
    return _gains(fit, force, drawn @ transposed(drawn) / (count - dof - 1), information)


def _gains(
    fit: Fit, force: FloatArray, stiffness: FloatArray, information: FloatArray
) -> FloatArray:
    """The fall in χ² from letting go of what bears each force, whose covariance is `stiffness`."""
    stiffness = stiffness + _SLACK * information
    turning = diagonals(np.linalg.inv(stiffness))[:, -1]
    return squared_sigmas(force, stiffness) / fit.level.drift(turning, fit.survey.step_variance)
