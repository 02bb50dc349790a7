"""Find the closures that the rest of the graph contradicts, before they compete for budget.

Trust grows outwards: closures that the trusted graph predicts sharply are admitted first, and
sharpen the prediction of the others. A run of false closures cannot vouch for itself, because
each is judged by a graph that holds none of them.
"""

import numpy as np
from scipy.sparse import csr_matrix

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.graph import poses
from mac_ros.graph.spanning import chain_poses, component_labels
from mac_ros.online.rough_fit import Measurements, fit
from mac_ros.online.tolerance import Tolerance, noise_level
from mac_ros.spectral.components import spanning_forest

_SHARP_ANGLE = 1.0  # radians, and
_SHARP_SHARE = 0.3  # share of the map's size, within which a prediction makes a real test
_FIRMNESS = 1.25  # overturning an earlier finding takes this much more evidence
_RUN_CELL = 6  # poses; closures about this near at both ends are one run
_LONGEST_RUN = 60  # closures; a longer run is no mistake about one corridor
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
        sway: float,
        sigmas: float,
        rng: np.random.Generator,
    ) -> None:
        self.world_T_body, self.trusted = world_T_body, trusted | settled
        self._edges, self._closures, self._planar, self._rng = edges, closures, planar, rng
        self._i, self._j = edges.i[closures], edges.j[closures]
        self._variance, self._tolerance = edges.variance[closures].T, Tolerance(edges, closures)
        self._fresh, self._settled = fresh, settled
        self._sigmas = sigmas = sigmas * (
            1.0 if planar else 0.8
        )  # three axes scatter less than one
        self._limit = sigmas * np.where(fresh, 1.0, np.where(trusted, _FIRMNESS, 1 / _FIRMNESS))
        self._runs = _runs(self._i, self._j)
        self.sway, self._samples = sway, 8 if planar else 4
        self._careful = False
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
            if not self._careful:  # so few samples make some of the many old closures look bad
                strained &= self._fresh | (self._surprise > _FIRMNESS * self._limit)
            if strained.any() and not self._careful:
                self._careful, self._samples = True, 4 * self._samples
            elif strained.any():  # only the worst: a false closure strains its neighbours too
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
        # The closures of a run hold each other up, so the trusted ones are also watched as one.
        count, members = len(self._closures), np.flatnonzero(self.trusted)
        run, precision = self._runs[members], 1 / self._variance[1, members]
        total = np.bincount(run, precision, self._runs.max() + 1) + 1e-300
        rows = np.concatenate([np.arange(count), count + run])
        shares = np.concatenate([np.ones(count), precision / total[run]])
        columns = np.concatenate([self._closures, self._closures[members]])
        watched = csr_matrix((shares, (rows, columns)), shape=(count + len(total), len(used)))
        error, expected, self._labels = fit(
            self.world_T_body,
            self._edges,
            used,
            watched,
            self._planar,
            self.sway,
            self._samples,
            self._rng,
        )
        self._apart = self._labels[self._i] != self._labels[self._j]
        self._strain = (error[:, :count] ** 2 / self._variance).sum(axis=0)

        def left_out(rows: IndexArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
            """What is trusted has pulled the fit towards itself: undo that, to judge all alike."""
            bridge = 1e-4 * self._variance * variance / self._variance[1]  # has no error at all
            spread = np.sqrt(expected[:, rows] ** 2 + bridge)
            slack = np.where(self.trusted, np.minimum(spread[1] ** 2 / variance, 1), 1)
            return error[:, rows] / slack, spread / slack

        alone = left_out(np.arange(count), self._variance[1])
        as_run = left_out(count + self._runs, 1 / total[self._runs].clip(1 / self._variance[1]))
        level = noise_level(alone[0] / alone[1], self.trusted, self._apart)
        # Rotations may be cleaner than stated where translations are not. The margin keeps
        # this feedback from running away when they are alike.
        self.sway = float(np.clip(1.5 * level[1, 0] / level[0, 0], 0.1, 1))
        surprises = [(e / self._tolerance(x, level)).max(axis=0) for e, x in (alone, as_run)]
        short = np.bincount(run, minlength=len(total))[self._runs] <= _LONGEST_RUN
        worse = self.trusted & short & (surprises[1] > surprises[0])
        self._surprise = np.where(worse, surprises[1], surprises[0])
        self._error, self._likely = np.where(worse, as_run[0], alone[0]), level * alone[1]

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
        accused = before[1] & ~self._settled & (self._expelled < 2)
        rivals = np.flatnonzero(
            accused & (self._runs == self._runs[np.argmax(self._strain * accused)])
        )
        self.world_T_body[:], self.trusted[:] = before[:2]
        self.trusted[rivals] = False
        self._refit()
        fits = (self._error <= self._sigmas * self._likely).all(axis=0) | self._apart
        if 0 < 2 * len(rivals) <= len(group) and fits[group].mean() > 0.5:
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
        own = np.sqrt(self._variance[0, second])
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


def _runs(i: IndexArray, j: IndexArray) -> IndexArray:
    """Label the closures so that those which follow each other at both ends share a label."""
    low, high = np.minimum(i, j) // _RUN_CELL, np.maximum(i, j) // _RUN_CELL
    width = int(high.max()) + 2
    cells, cell_of = np.unique(high * width + low, return_inverse=True)
    beside = cells[:, None] + [1, width - 1, width, width + 1]
    found = np.searchsorted(cells, beside).clip(max=len(cells) - 1)
    touching = cells[found] == beside
    return component_labels(len(cells), np.nonzero(touching)[0], found[touching])[cell_of]
