"""Decide which closures to trust.

Trust grows outwards: closures that the trusted graph predicts sharply are admitted first, and
sharpen the prediction of the others. A run of false closures cannot vouch for itself, because
each is judged by a graph that holds none of them.
"""

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.graph import poses
from mac_ros.graph.spanning import chain_poses
from mac_ros.online.screen.agreement import agree, corrections, support
from mac_ros.online.screen.evidence import Evidence, Examiner, label_runs
from mac_ros.online.screen.rough_fit import RoughFit
from mac_ros.online.screen.tolerance import Calibration
from mac_ros.spectral.components import spanning_forest

_SHARP_ANGLE = 1.0  # radians, and
_SHARP_SHARE = 0.3  # share of the map's size, within which a prediction makes a real test
_FIRMNESS = 1.25  # overturning an earlier finding takes this much more evidence
_SPATIAL = 0.8  # of the limit, as errors on three axes scatter less than on one
_LONGEST_RUN = 60  # closures; a longer run is no mistake about one corridor
_MOST_ROUNDS = 12  # after which all that pass are admitted at once
_MOST_EXPULSIONS = 4  # after which a closure stays out of this pass
_STEADY = 1.15  # rise of the noise level that new closures may cause unexamined


class Screening:
    """One pass over the closures, which are the last of the fit's edges. Masks are over them.

    After run(), `trusted` is up to date, and `world_T_body` and `found` belong to the trusted
    graph. `settled` closures stay trusted in any case.
    `sigmas` is the surprise that a `fresh` one may cause.
    """

    def __init__(
        self,
        fit: RoughFit,
        world_T_body: FloatArray,
        trusted: BoolArray,
        fresh: BoolArray,
        settled: BoolArray,
        calibration: Calibration,
        sigmas: float,
    ) -> None:
        rows = np.arange(len(fit.edges.i) - len(trusted), len(fit.edges.i))
        self.world_T_body, self.trusted = world_T_body, trusted | settled
        self.calibration, self._fresh, self._settled = calibration, fresh, settled
        self._fit, self._examiner, self._closures = fit, Examiner(fit, rows), fit.edges.take(rows)
        self._sigmas = sigmas * (1.0 if fit.planar else _SPATIAL)
        self._limit = self._sigmas * np.where(fresh, 1, np.where(trusted, _FIRMNESS, 1 / _FIRMNESS))
        self._runs = label_runs(self._closures.i, self._closures.j)
        self._expelled = np.zeros(len(rows), int)
        # Nothing is expelled on few samples: a surprise beyond this only calls for more.
        self._alarm = self._limit * np.where(trusted, _margin(trusted.sum()), 1)
        self._careful = False

    def run(self) -> None:
        self._grow(self._all_at_once() or self._examine())
        while self._appeal():
            self._grow(self._examine())

    def reason(self, closure: int) -> str:
        metres, radians = self.found.error[:, closure]
        return (
            f"it is {metres:.3g} m and {np.degrees(radians):.3g} degrees from where the rest of "
            f"the graph puts it ({self.found.surprise[closure]:.1f} standard deviations)"
        )

    def _examine(self) -> Evidence:
        short = np.bincount(self._runs, self.trusted)[self._runs] <= _LONGEST_RUN
        runs = np.where(short, self._runs, -1)
        found = self._examiner(self.world_T_body, self.trusted, runs, self.calibration)
        self.calibration = found.calibration
        return found

    def _all_at_once(self) -> Evidence | None:
        """Mostly all is well, and one fit with every fresh closure in it shows that."""
        if not self.calibration.measured:
            return None
        trial, trusted = self.world_T_body.copy(), self.trusted | self._fresh
        runs = np.where(self._fresh, self._runs + len(self._runs), self._runs)
        short = self._fresh | (np.bincount(runs, trusted)[runs] <= _LONGEST_RUN)
        runs = np.where(short, np.unique(runs, return_inverse=True)[1], -1)
        found = self._examiner(trial, trusted, runs, self.calibration)
        alarm = self._alarm * np.where(self._fresh, _margin(self._fresh.sum()), 1)
        strained = trusted & ~self._settled & (found.surprise > alarm)
        if strained.any() or (found.calibration.level > _STEADY * self.calibration.level).any():
            return None
        self.world_T_body, self.trusted, self.calibration = trial, trusted, found.calibration
        self._alarm = alarm
        return found

    def _grow(self, found: Evidence) -> None:
        rounds = 0
        while True:
            limit = self._limit if self._careful else self._alarm
            strained = self.trusted & ~self._settled & (found.surprise > limit)
            waiting = ~self.trusted & (self._expelled < _MOST_EXPULSIONS)
            stricter = 0.6 ** np.maximum(self._expelled - 1, 0)  # for one that keeps causing strain
            passing = waiting & ~found.apart & (found.surprise <= stricter * self._limit)
            if strained.any() and not self._careful:
                self._careful, self._fit.samples = True, 4 * self._fit.samples
            elif strained.any():  # only the worst: a false closure strains its neighbours too
                strained &= found.surprise > 0.6 * found.surprise[strained].max()
                self.trusted[strained], self._limit[strained] = False, self._sigmas
                self._expelled += strained
            elif passing.any():
                rounds += 1
                self.trusted |= self._surest(passing, found) if rounds < _MOST_ROUNDS else passing
            elif (waiting & found.apart).any():
                self._join(np.flatnonzero(waiting & found.apart), found)
            else:
                self.found = found
                return
            found = self._examine()

    def _surest(self, passing: BoolArray, found: Evidence) -> BoolArray:
        """Those of the passing closures that are least likely to have passed by luck."""
        gate = self._sigmas * found.likely
        snug = passing & (found.error <= gate).all(axis=0)
        if not snug.any():
            return passing
        size = np.linalg.norm(np.ptp(self.world_T_body[:, :3], axis=0)) + 1e-9
        looseness = np.maximum(gate[0] / (_SHARP_SHARE * size), gate[1] / _SHARP_ANGLE)
        sharp = snug & (looseness <= 1)
        if 2 * sharp.sum() < snug.sum():  # a loose prediction proves little, so agreement counts
            loose = np.flatnonzero(snug & ~sharp)
            votes = self._support(loose)
            loose = loose[2 * votes >= votes.max()]
            sharp[loose[looseness[loose] <= 2 * np.median(looseness[loose])]] = True
        return sharp

    def _join(self, crossing: IndexArray, found: Evidence) -> None:
        """Place separate components by the closures between them that most others agree with."""
        labels = found.laplacian.components.labels
        a, b, count = labels[self._closures.i], labels[self._closures.j], int(labels.max()) + 1
        crossing = crossing[np.lexsort((np.maximum(a, b)[crossing], np.minimum(a, b)[crossing]))]
        ranking = crossing[np.argsort(-self._support(crossing), kind="stable")]
        joins = ranking[spanning_forest(count, a[ranking], b[ranking])]
        a_T_b = corrections(self.world_T_body, self._closures.take(joins))
        at_rest, known = np.tile(poses.IDENTITY, (count, 1)), np.zeros(count, bool)
        motion = chain_poses(at_rest, known, a[joins], b[joins], a_T_b)
        self.world_T_body = poses.compose(motion[labels], self.world_T_body)
        self.trusted[joins] = True

    def _appeal(self) -> bool:
        """Let a group of refused closures that agree unseat a much smaller run that contradicts it.

        A false closure admitted while nothing could test it must not lock the true ones out.
        """
        refused = np.flatnonzero(~self.trusted & ~self.found.apart & (self._expelled < 2))
        if len(refused) < 2:
            return False
        leader, each = np.argmax(self._support(refused)), np.arange(len(refused))
        closures = self._closures.take(refused)
        group = refused[agree(self.world_T_body, closures, np.full_like(each, leader), each)]
        if len(group) < 2 or not self._fresh[group].any():
            return False

        def examined(change: IndexArray, trust: bool) -> tuple[FloatArray, BoolArray, Evidence]:
            trial, trusted = self.world_T_body.copy(), self.trusted.copy()
            trusted[change] = trust
            runs = np.full(len(trusted), -1)
            return trial, trusted, self._examiner(trial, trusted, runs, self.calibration)

        # Forced in, the group strains most the closures that stand against it.
        accused = self.trusted & ~self._settled & (self._expelled < 2)
        worst = np.argmax(examined(group, True)[2].strain * accused)
        rivals = np.flatnonzero(accused & (self._runs == self._runs[worst]))
        if not 0 < 2 * len(rivals) <= len(group):
            return False
        trial, trusted, found = examined(rivals, False)
        fits = (found.error <= self._sigmas * found.likely).all(axis=0) | found.apart
        if fits[group].mean() <= 0.5:
            return False
        self.world_T_body, self.trusted = trial, trusted
        self._expelled[rivals] += 1
        self._limit[rivals] = self._limit[group] = self._sigmas
        if found.apart[group].any():
            self._join(group[found.apart[group]], found)
        else:
            self.trusted[group] = fits[group]
        return True

    def _support(self, closures: IndexArray) -> IndexArray:
        return support(self.world_T_body, self._closures.take(closures))


def _margin(closures: int) -> float:
    """Keeps false alarms as rare among many closures as among few: the tail falls like z⁻⁸."""
    return _FIRMNESS * max(closures / 500, 1) ** (1 / 8)
