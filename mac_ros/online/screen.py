"""Find the closures that the rest of the graph contradicts, before they compete for budget.

Trust grows outwards: closures that the trusted graph predicts sharply are admitted first, and
sharpen the prediction of the others. A run of false closures cannot vouch for itself, because
each is judged by a graph that holds none of them.
"""

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.graph import poses
from mac_ros.graph.spanning import chain_poses
from mac_ros.online.rough_fit import Measurements, fit
from mac_ros.spectral.components import spanning_forest

_ENOUGH = 20  # closures from which the real noise level is estimated
_LEAST_SCALE = 0.6  # however clean the data, what the stated noise allows is not refused
_SHARP_ANGLE = 1.0  # radians, and
_SHARP_SHARE = 0.3  # share of the map's size, within which a prediction makes a real test
_FIRMNESS = 1.5  # overturning an earlier finding takes this much more evidence
_MOST_ROUNDS = 12  # after which all that pass are admitted at once


class Screening:
    """One pass over the closures. Masks and results are over `closures`, which index `edges`.

    Afterwards `trusted` is up to date, `world_T_body` fits the trusted graph, and `reason` says
    what is wrong with any other closure. `settled` closures stay trusted in any case.
    """

    def __init__(
        self,
        world_T_body: FloatArray,
        edges: Measurements,
        closures: IndexArray,
        trusted: BoolArray,
        fresh: BoolArray,
        settled: BoolArray,
        planar: bool,
        sigmas: float,
        rng: np.random.Generator,
    ) -> None:
        self.world_T_body, self.trusted = world_T_body, trusted | settled
        self._edges, self._closures, self._planar, self._rng = edges, closures, planar, rng
        self._i, self._j = edges.i[closures], edges.j[closures]
        self._fresh, self._settled, self._sigmas = fresh, settled, sigmas
        self._limit = sigmas * np.where(fresh, 1.0, np.where(trusted, _FIRMNESS, 1 / _FIRMNESS))
        self._expelled = np.zeros(len(closures), int)

    def run(self) -> None:
        self._grow()
        while self._appeal():
            self._grow()

    def reason(self, closure: int) -> str:
        metres, radians = self._error[:, closure]
        return (
            f"it is {metres:.3g} m and {np.degrees(radians):.3g} degrees from where the rest of "
            f"the graph puts it ({self._surprise[closure]:.1f} standard deviations)"
        )

    def _grow(self) -> None:
        rounds = 0
        while True:
            self._refit()
            strained = self.trusted & ~self._settled & (self._surprise > self._limit)
            waiting = ~self.trusted & (self._expelled < 2)
            passing = waiting & ~self._apart & (self._surprise <= self._limit)
            if strained.any():  # only the worst: a false closure strains its neighbours too
                strained &= self._surprise > 0.6 * self._surprise[strained].max()
                self.trusted[strained] = False
                self._expelled += strained
                self._limit[strained] = self._sigmas
            elif passing.any():
                rounds += 1
                self.trusted |= self._surest(passing) if rounds < _MOST_ROUNDS else passing
            elif (waiting & self._apart).any():
                self._join(np.flatnonzero(waiting & self._apart))
            else:
                return

    def _refit(self) -> None:
        used = np.ones(len(self._edges.i), bool)
        used[self._closures] = self.trusted
        self._error, expected, self._labels = fit(
            self.world_T_body, self._edges, used, self._closures, self._planar, self._rng
        )
        self._apart = self._labels[self._i] != self._labels[self._j]
        ratio = self._error / expected
        # Stated covariances are often off by a factor, which the closures themselves reveal.
        scale = np.ones(2)
        if self.trusted.sum() >= _ENOUGH:
            scale = np.quantile(ratio[:, self.trusted], 0.9, axis=1) / 1.4
        elif (~self._apart).sum() >= _ENOUGH:
            scale = np.minimum(np.median(ratio[:, ~self._apart], axis=1) / 0.7, 10)
        scale = np.maximum([scale.max(), scale[1]], 0.05)[:, None]  # rotations move positions
        self._likely = expected * scale
        self._surprise = (ratio / np.maximum(scale, _LEAST_SCALE)).max(axis=0)

    def _surest(self, passing: BoolArray) -> BoolArray:
        """Those of the passing closures that are least likely to have passed by luck."""
        gate = self._sigmas * self._likely
        snug = passing & (self._error <= gate).all(axis=0)
        if not snug.any():
            return passing
        size = np.linalg.norm(np.ptp(self.world_T_body[:, :3], axis=0)) + 1e-9
        looseness = np.maximum(gate[0] / (_SHARP_SHARE * size), gate[1] / _SHARP_ANGLE)
        sharp = snug & (looseness <= 1)
        if 2 * sharp.sum() >= snug.sum():
            return sharp
        # A loose prediction proves little, so closures that agree with others go first.
        loose = np.flatnonzero(snug & ~sharp)
        support = self._support(loose)
        loose = loose[2 * support >= support.max()]
        sharp[loose[looseness[loose] <= 2 * np.median(looseness[loose])]] = True
        return sharp

    def _join(self, crossing: IndexArray) -> None:
        """Place separate components by the closures between them that most others agree with."""
        a, b = self._labels[self._i], self._labels[self._j]
        crossing = crossing[np.lexsort((np.maximum(a, b)[crossing], np.minimum(a, b)[crossing]))]
        ranking = crossing[np.argsort(-self._support(crossing), kind="stable")]
        count = int(self._labels.max()) + 1
        joins = ranking[spanning_forest(count, a[ranking], b[ranking])]
        at_rest, known = np.tile(poses.IDENTITY, (count, 1)), np.zeros(count, bool)
        motion = chain_poses(at_rest, known, a[joins], b[joins], self._correction(joins))
        self.world_T_body[:] = poses.compose(motion[self._labels], self.world_T_body)
        self.trusted[joins] = True

    def _appeal(self) -> bool:
        """Let a group of refused closures that agree unseat the far fewer that contradict it.

        A false closure admitted while nothing could test it must not lock the true ones out.
        """
        refused = np.flatnonzero(~self.trusted & ~self._apart & (self._expelled < 2))
        if len(refused) < 2:
            return False
        leader = refused[np.argmax(self._support(refused))]
        group = refused[self._agree(np.full(len(refused), leader), refused)]
        if len(group) < 2 or not self._fresh[group].any():
            return False
        before = self.world_T_body.copy(), self.trusted.copy(), self._error, self._surprise
        self.trusted[group] = True
        self._refit()  # forced in, the group strains most the closures that stand against it
        strain = (self._error**2 / self._edges.variance[self._closures].T).sum(axis=0)
        rivals = np.flatnonzero(before[1] & ~self._settled & (self._expelled < 2))
        rivals = rivals[np.argsort(-strain[rivals])][: len(group) // 2]
        self.world_T_body[:], self.trusted[:] = before[:2]
        self.trusted[rivals] = False
        self._refit()
        fits = (self._error <= self._sigmas * self._likely).all(axis=0) | self._apart
        if len(rivals) and fits[group].mean() > 0.5:
            self._expelled[rivals] += 1
            self._limit[rivals] = self._limit[group] = self._sigmas
            if self._apart[group].any():
                self._join(group[self._apart[group]])
            else:
                self.trusted[group] = fits[group]
            return True
        self.world_T_body[:], self.trusted[:], self._error, self._surprise = before
        return False

    def _correction(self, closures: IndexArray) -> FloatArray:
        """The motion of the world around each target that would satisfy its closure."""
        i_T_j = self._edges.i_T_j[self._closures[closures]]
        claimed = poses.compose(self.world_T_body[self._i[closures]], i_T_j)
        return poses.compose(claimed, poses.inverse(self.world_T_body[self._j[closures]]))

    def _agree(self, first: IndexArray, second: IndexArray) -> BoolArray:
        """Whether pairs of closures ask for about the same correction. It only ranks them."""
        landing = []
        later = self.world_T_body[np.maximum(self._i, self._j)]
        for closures in (first, second):
            motion, backward = self._correction(closures), (self._i > self._j)[closures]
            motion[backward] = poses.inverse(motion[backward])
            landing.append(poses.compose(motion, later[second]))
        gap = poses.between(*landing)
        reach = np.linalg.norm(later[first, :3] - later[second, :3], axis=1)
        own = np.sqrt(self._edges.variance[self._closures[second], 0])
        near = np.linalg.norm(gap[:, :3], axis=1) < 0.25 * reach + 10 * own
        return near & (np.abs(gap[:, 6]) > np.cos(0.25))

    def _support(self, closures: IndexArray) -> IndexArray:
        """With how many of its neighbours in the list, near and far, each closure agrees."""
        count = len(closures)
        lags = [2**power for power in range(9) if 2**power < count]
        first = np.concatenate([np.arange(0), *(np.arange(count - lag) for lag in lags)])
        second = np.concatenate([np.arange(0), *(np.arange(lag, count) for lag in lags)])
        agree = self._agree(closures[first], closures[second])
        return np.bincount(np.concatenate([first[agree], second[agree]]), minlength=count)
