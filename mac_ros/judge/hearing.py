"""Reconsider every verdict, to lower χ² + the prices of all that is disbelieved."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.judge.culprits import juror_gains, likeliest_slip, worst_jurors
from mac_ros.judge.fit import Fit
from mac_ros.judge.runs import label_runs
from mac_ros.judge.slips import Slip
from mac_ros.judge.tolerance import (
    WIDEST_LEVEL,
    Level,
    Prices,
    common_factor,
    slip_witnesses,
    testimony,
)
from mac_ros.selection.rounding import evenly_spaced
from mac_ros.skeleton.pose_graph import PoseGraph
from mac_ros.skeleton.skeleton import Estimate
from mac_ros.spectral.components import spanning_forest

VAGUE = 30.0  # Findings.vagueness from which a closure tells the map more than it is told
_MOST_FITS = 40  # in one descent
_JOINT_FITS = 5  # in that of lone closures who appeal together: one false run is all they blame
_MOST_APPEALS = 3  # in one hearing; the others wait for the next
_MOST_SWORN = 64  # closures that join the jury at once
_LEVEL_STEP = 1.5  # change of the believed variance that is worth another fit
_MOST_LEVELS = 4  # such changes in one hearing
_MISSING = 0.1  # share of refusals from which the fit, which lacks them, understates the noise
_FEW = 300  # closures, among which runs are cheap to find
_NARROWLY = 10.0  # times the price of a closure
_SEPARATE = 3  # closures of one run that one from another visit is worth, as a witness
_WEIGHTY = 16  # closures in a refused run, from which the map itself is suspect
_REINFORCEMENT = 1000  # jurors that are then added
_SPOKESMEN = 32  # of an appealing run, who join the jury
_OUTBID = 4.0  # times its price that dismissals for its sake may cost, before it is given up


class Ruling(NamedTuple):
    """Masks and surprises are over the closures heard."""

    fit: Fit
    jury: BoolArray
    refused: BoolArray
    surprise: FloatArray | None  # None if an appeal was given up

    @property
    def start(self) -> "Start":
        return Start(self.fit.survey.estimate, self.jury, self.refused, self.fit.slips)


class Start(NamedTuple):
    guess: Estimate
    jury: BoolArray
    refused: BoolArray
    slips: list[Slip]


class Hearing:
    def __init__(
        self,
        graph: PoseGraph,
        slots: IndexArray,
        level: Level,
        prices: Prices,
        rng: np.random.Generator,
    ) -> None:
        """`slots` are in order of their later poses."""
        self._graph, self._slots, self._prices, self._rng = graph, slots, prices, rng
        self._level, self._motions = level, testimony(graph, slots)
        self._exempt = graph.closures.exempt[slots]

    @cached_property
    def runs(self) -> IndexArray:
        return label_runs(self._graph, self._slots, self._level, self._prices)

    def rule(self, guess: Estimate, jury: BoolArray, refused: BoolArray, thorough: bool) -> Ruling:
        """Descend from the verdicts so far; then let the largest refused runs appeal."""
        best = self._descend(Start(guess, jury, refused, []))
        if best.refused.any() and (untwisted := best.fit.untwisted()):
            best = min(best, self._descend(best.start._replace(guess=untwisted)), key=self._cost)
        for _ in range(_MOST_LEVELS):
            level = self._shown_level(best)
            if np.abs(np.log(np.divide(level, self._level))).max() < np.log(_LEVEL_STEP):
                break
            self._level = level
            self.__dict__.pop("runs", None)
            best = self._descend(best.start)
        closures, reinforced = self._graph.closures, False
        for _ in range(_MOST_APPEALS if best.refused.sum() > (not thorough) else 0):
            if (run := self._appellant(best)) is None:
                break
            if run.sum() >= _WEIGHTY and not reinforced:
                best, reinforced = self._reinforced(best), True
                if not (run := run & best.refused).any():
                    continue
            if np.ptp(self.runs[run]) and not self._agree(best, run):
                closures.appealed[self._slots[run]] = True
                continue
            trial, refused = self._appeal(best, run), best.refused
            margin = self._cost(trial) - self._cost(best)
            closures.appealed[self._slots[run]] = margin >= 0
            if margin < 0:
                best = self._upheld(trial, refused & ~trial.refused)
            if abs(margin) < self._prices.closure / 2:
                closures.contested[self._slots[refused ^ trial.refused]] = True
            elif margin < 0:
                closures.contested[self._slots[refused ^ best.refused]] = False
        return best

    def _agree(self, best: Ruling, appellants: BoolArray) -> bool:
        """With each other and the odometry, but for one slip. If not, no jury will hear them."""
        jurors, slips = self._slots[some_of(appellants, _SPOKESMEN)], best.fit.slips
        guess, worth = best.fit.survey.estimate, self._prices.closure * len(jurors)
        fit = Fit(self._graph, jurors, slips, self._level, guess, self._rng)
        if fit.chi2 > worth and (slip := likeliest_slip(fit, 0.0, 0.0, 0.0)):
            fit = Fit(self._graph, jurors, [*slips, slip], self._level, guess, self._rng)
        return fit.chi2 <= worth

    def _reinforced(self, ruling: Ruling) -> Ruling:
        """A thin jury leaves the map so limp that a false run can bend it."""
        more = some_of(~ruling.jury & ~ruling.refused, _REINFORCEMENT)
        return (
            self._descend(ruling.start._replace(jury=ruling.jury | more)) if more.any() else ruling
        )

    def _appeal(self, best: Ruling, run: BoolArray) -> Ruling:
        """Odometry gives way only to many, and only if no jurors could at a lower cost."""
        enough = slip_witnesses(_share(best.refused & ~run))
        trial = self._descend(best.start, run, may_slip=self._witnesses(best.refused) >= enough)
        if len(trial.fit.slips) == len(best.fit.slips) or self._cost(trial) > self._cost(best):
            return trial
        if self._witnesses(best.refused & ~trial.refused) < enough:
            trial = trial._replace(surprise=None)
        return min(self._descend(best.start, run, may_slip=False), trial, key=self._cost)

    def _upheld(self, trial: Ruling, believed: BoolArray) -> Ruling:
        """Those whom an appeal let in join the jury, and the appellants are forced no longer."""
        ruling = self._descend(trial.start._replace(jury=trial.jury | some_of(believed)))
        return min(ruling, trial, key=lambda each: self._cost(each) - each.fit.redundancy)

    def _witnesses(self, closures: BoolArray) -> int:
        """Closures from separate visits count for more than those of one run."""
        return max(int(closures.sum()), _SEPARATE * len(np.unique(self.runs[closures])))

    def _appellant(self, ruling: Ruling) -> BoolArray | None:
        """The largest refused run with a member that has not appealed.

        Lone closures that narrowly miss appeal together, as one false run may keep them all out.
        The others are mostly just false, so the more of them there are, the fewer appeal.
        """
        refused = ruling.refused
        appealed = self._graph.closures.appealed[self._slots]
        if not len(waiting := np.flatnonzero(refused & ~appealed)[::-1]):
            return None
        size = np.bincount(self.runs, refused)[self.runs]
        lone = refused & (size == 1)
        if size[waiting].max() == 1:
            narrowly = lone & (np.array(ruling.surprise) < _NARROWLY * self._prices.closure)
            if narrowly.sum() > 2 and (narrowly & ~appealed).any():
                return narrowly
            if (lone & appealed).sum() > 2 * np.log2(2 * lone.sum()):
                return None
        return refused & (self.runs == self.runs[waiting[size[waiting].argmax()]])

    def _shown_level(self, ruling: Ruling) -> Level:
        """Noise is believed to exceed what is stated only if the closures miss alike.

        Otherwise each false closure that got in would raise the level, and let in the next.
        """
        fit, level, surprises = ruling.fit, ruling.fit.shown_level(), np.array(ruling.surprise)
        many = ruling.refused.sum() > _MISSING * len(surprises)
        if max(level) <= 1 and not many:
            return level
        surprises[ruling.jury] = juror_gains(fit)
        if ruling.refused.any():  # a refused run speaks once
            refused = np.flatnonzero(ruling.refused)
            speakers = refused[np.unique(self.runs[refused], return_index=True)[1]]
            surprises = np.concatenate([surprises[~ruling.refused], surprises[speakers]])
        factor = common_factor(surprises, self._graph.group.dof)
        if factor is None or factor * min(fit.level) > 4 * WIDEST_LEVEL:
            return level.at_most_stated()
        if many and factor > _LEVEL_STEP**2:
            return fit.level.times(factor, factor)
        most = fit.level.times(*[factor * _LEVEL_STEP if factor > _LEVEL_STEP else 1.0] * 2)
        return Level._make(
            min(shown, max(cap, 1.0)) for shown, cap in zip(level, most, strict=True)
        )

    def _cost(self, ruling: Ruling) -> float:
        if ruling.surprise is None:
            return np.inf
        slips = self._prices.slip(_share(ruling.refused)) * len(ruling.fit.slips)
        return ruling.fit.chi2 + self._price(ruling.refused) + slips

    def _price(self, refused: BoolArray) -> float:
        """The first refusal costs 2 ln n more, which chance gives the worst of n true closures."""
        first = 2 * np.log(len(refused)) * refused.any()
        return float(self._prices.run(np.bincount(self.runs[refused])).sum() + first)

    def _descend(
        self, start: Start, appellants: BoolArray | None = None, may_slip: bool = True
    ) -> Ruling:
        """Fit; dismiss the worst juror or else swear in what the map lacks; fit again.

        `appellants` are believed whatever they cost.
        """
        guess, slips, forced, patience = start.guess, start.slips, self._exempt, np.inf
        refused, dismissals = start.refused.copy(), np.zeros(len(self._slots), int)
        fits = _MOST_FITS
        if appellants is not None:
            fits = _JOINT_FITS if np.ptp(self.runs[appellants]) else fits
            forced, refused = forced | some_of(appellants, _SPOKESMEN), refused & ~appellants
            patience = _OUTBID * float(self._prices.run(int(appellants.sum())))
        jury = start.jury | forced
        for left in reversed(range(fits)):
            fit = Fit(self._graph, self._slots[jury], slips, self._level, guess, self._rng)
            culprit = self._culprit(fit, jury, forced, refused, may_slip) if left else None
            if isinstance(culprit, Slip):
                slips, may_slip = [*slips, culprit], False
                continue
            if culprit is not None:  # the next fit starts from before the culprit bent the map
                jury[culprit], refused[culprit] = False, True
                dismissals[culprit] += 1
                if (patience := patience - float(self._prices.run(len(culprit)))) < 0:
                    return Ruling(fit, jury, refused, None)
                continue
            guess = fit.survey.estimate
            found = fit.survey.test(self._motions)
            free = ~jury & (dismissals < 2)
            passing = free & (found.surprise <= self._prices.closure)
            if (passing & refused).any():  # a run comes back only if most of it passes
                votes = np.bincount(self.runs, refused * np.where(passing, 1, -1))
                passing &= ~refused | (votes > 0)[self.runs]
            needed = passing & (found.vagueness > VAGUE)
            sworn = some_of(needed & ~refused if (needed & ~refused).any() else needed)
            if (apart := free & np.isinf(found.surprise)).any():
                sworn[self._joins(fit, np.flatnonzero(apart), refused)] = True
            if not (left and sworn.any()):
                break
            jury |= sworn
        return Ruling(fit, jury, ~jury & ~passing, found.surprise)

    def _culprit(
        self, fit: Fit, jury: BoolArray, forced: BoolArray, refused: BoolArray, may_slip: bool
    ) -> IndexArray | Slip | None:
        if fit.chi2 < self._prices.closure:
            return None
        jurors, share = np.flatnonzero(jury), _share(refused)
        wary = bool(refused.any()) or max(fit.level) > 1 or len(refused) < _FEW
        worst, gain, excess = worst_jurors(
            fit, forced[jury], self._prices, lambda: self.runs[jury], wary
        )
        if may_slip and (slip := likeliest_slip(fit, self._prices.slip(share), gain, excess)):
            place, (a, b) = self._graph.odometry.place, self._motions[:2]
            across = (place[a] < place[slip.rows[-1]]) != (place[b] <= place[slip.rows[0]])
            if np.count_nonzero(across & ~refused) >= slip_witnesses(share):
                return slip
        return jurors[worst] if excess > 0 else None

    def _joins(self, fit: Fit, apart: IndexArray, refused: BoolArray) -> IndexArray:
        """Closures that join the map's components: trusted ones first, then of the longest runs."""
        ranking = apart[np.lexsort((-np.bincount(self.runs)[self.runs[apart]], refused[apart]))]
        labels, node = fit.survey.labels, fit.survey.estimate.skeleton.node_before
        a, b = (labels[node(end[ranking])] for end in (self._motions.a, self._motions.b))
        return ranking[spanning_forest(int(labels.max()) + 1, a, b)]


def _share(refused: BoolArray) -> float:
    """Less the few that lie too near a slip to pass."""
    return max(int(refused.sum()) - 2, 0) / len(refused)


def some_of(mask: BoolArray, most: int = _MOST_SWORN) -> BoolArray:
    """At most so many of its members, evenly spread."""
    members, some = np.flatnonzero(mask), np.zeros(len(mask), bool)
    some[members[evenly_spaced(len(members), min(most, len(members)))]] = True
    return some
