"""The one judge of false closures. docs/judge.md explains it in a page."""

import json
import logging
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.errors import SolveError
from mac_ros.judge.fit import Fit
from mac_ros.judge.hearing import VAGUE, Hearing, some_of
from mac_ros.judge.slips import loosened
from mac_ros.judge.survey import Findings, Survey
from mac_ros.judge.tolerance import Level, Prices, testimony
from mac_ros.judge.verdicts import Rejection, Stretch
from mac_ros.skeleton.links import Motions
from mac_ros.skeleton.pose_graph import PoseGraph
from mac_ros.skeleton.skeleton import Estimate, Skeleton, no_estimate

MOST_REFUSED = 1000  # closures that wait for more evidence
_TROUBLE = 0.002  # share of refusals from which the judge is troubled: chance alone stays below
# These go by whether it is. Each trades time against how sharp the map is.
_JURY = {False: (64, 300), True: (256, 600)}  # at least, and at most
_STRETCH = {False: 100, True: 50}  # poses whose closures are tested together
_GROWTH = {False: 2.5, True: 1.5}  # of the closures heard, between two hearings
_SAMPLE = 12  # closures of a stretch among which to look for one that ties its tail on
_MOST_PATIENCE = 8  # below the closures that it takes to show a slip
_MOST_HEARINGS = 4  # at the end of a recording
_MOST_TIED = 300  # tails between two hearings; each adds the error of one closure to the map
_DOUBT = 0.5  # share of its price from which a closure is doubted: one true one in 300 is
_AUDIT = 150  # retained closures, and as many others, that an untroubled hearing tests
_LOOSE = 10.0  # Findings.looseness from which a closure places a tail better than odometry does
_UNCHECKED = 0.05  # share of them that a troubled judge lets compete on their first test alone


@dataclass
class _Tally:
    """What tells when a hearing is due."""

    heard: int = 0  # closures so far,
    heard_then: int = 0  # at the last hearing,
    heard_at_appeals: int = 0  # and when all could last appeal again
    tied: int = 0  # tails, since the last hearing
    disputes: int = 0  # closures refused since then, with most of their stretch
    patience: int = 1  # the number of them that calls for the next

    def due(self, troubled: bool) -> bool:
        return (
            self.disputes >= self.patience
            or self.heard >= _GROWTH[troubled] * self.heard_then + 8
            or self.tied > _MOST_TIED
        )

    def note_hearing(self, overturned: bool) -> None:
        if overturned or self.disputes:  # each hearing in vain doubles the wait for the next
            self.patience = 1 if overturned else min(2 * self.patience, _MOST_PATIENCE)
        self.heard_then, self.tied, self.disputes = self.heard, 0, 0


class Judge:
    """Keeps the verdicts in the graph's closures, and loosens the graph's odometry."""

    def __init__(self, graph: PoseGraph, seed: int = 0) -> None:
        self._graph, self._rng = graph, np.random.default_rng(seed)
        self._survey: Survey | None = None
        self._revision = 0  # of the odometry, when the survey was made
        self._tally = _Tally()
        self._stretches: list[Stretch] = []
        self.failure = ""  # the last, if there was one

    def hear(self, sigmas: float, thorough: bool = False) -> list[Stretch]:
        """Give every closure a verdict. Returns the odometry that this loosened."""
        try:
            self._hear(Prices.of(sigmas, self._graph.group), thorough)
        except (SolveError, np.linalg.LinAlgError) as error:
            # A graph too singular to judge condemns nothing.
            if not self.failure:
                logging.getLogger("mac_ros").warning(
                    "closures could not be judged, and are believed: %s", error
                )
            self._graph.closures.heard |= self._graph.closures.used
            self.failure, self._revision = str(error), -1
        stretches, self._stretches = self._stretches, []
        return stretches

    def _hear(self, prices: Prices, thorough: bool) -> None:
        closures, tally = self._graph.closures, self._tally
        fresh = self._in_order(closures.used & ~closures.heard)
        for slots in self._stretches_of(fresh, _STRETCH[thorough or self._troubled]):
            urgent = self._test(slots, prices)
            tally.heard += len(slots)
            if urgent or tally.due(self._troubled):
                self._reconsider(prices)
        if (
            not thorough
            and self._troubled
            and tally.heard > (1 + _UNCHECKED) * tally.heard_then + 8
        ):
            self._reconsider(prices)
        if thorough and len(closures):
            for _ in range(_MOST_HEARINGS):
                if not self._reconsider(prices, thorough):
                    break

    def rejections(self, slots: IndexArray) -> list[Rejection]:
        """Why these closures are refused."""
        return list(map(Rejection.of, self._graph.closures.edges[slots], self._reasons(slots)))

    def sigmas(self, slots: IndexArray) -> FloatArray:
        """How far these closures are from the map, in standard deviations."""
        if not len(slots) or self._survey is None:
            return np.zeros(len(slots))
        return np.sqrt(self._survey.test(testimony(self._graph, slots)).surprise)

    def _reasons(self, slots: IndexArray) -> list[str]:
        if not len(slots) or self._survey is None:
            return ["it contradicts the rest of the graph"] * len(slots)
        group, found = self._graph.group, self._survey.test(testimony(self._graph, slots))
        metres = np.linalg.norm(found.miss[:, : group.space, -1], axis=1)
        degrees = np.degrees(group.angle(group.log(found.miss)))
        return [
            f"it is {shift:.3g} m and {turn:.3g} degrees from where the rest of the graph puts it "
            f"({sigmas:.1f} standard deviations)"
            for shift, turn, sigmas in zip(metres, degrees, np.sqrt(found.surprise), strict=True)
        ]

    def estimate(self, skeleton: Skeleton, *links: Motions) -> Estimate:
        """The map so far, on another skeleton. Good enough to draw, no more."""
        known = self._survey.estimate if self._survey else no_estimate(self._graph.odometry)
        return known.carried_to(skeleton, self._graph.ties(), *links)

    def memory(self) -> dict[str, Any]:
        """Arrays by name, with all that the closures' own columns do not hold."""
        current = self._revision == self._graph.odometry.revision
        plain = json.dumps([asdict(self._tally), self._rng.bit_generator.state, current])
        return {"judge": np.array(plain), **(self._survey.arrays() if self._survey else {})}

    def recall(self, memory: dict[str, Any]) -> None:
        """On a graph whose odometry has only grown since."""
        odometry = self._graph.odometry
        tally, self._rng.bit_generator.state, current = json.loads(str(memory["judge"]))
        self._tally = _Tally(**tally)
        self._survey = Survey.of_arrays(odometry, memory) if "keys" in memory else None
        self._revision = odometry.revision if current else -1

    def release(self, slots: IndexArray) -> None:
        """Forget closures; one that the map rests on stays until a hearing lets it go."""
        closures = self._graph.closures
        closures.forgotten[slots] = True
        self._graph.remove_closures(np.flatnonzero(closures.forgotten & ~closures.juror))

    def dismiss(self, slots: IndexArray) -> None:
        """Remove closures that may be false: the map must not rest on them."""
        if self._graph.closures.juror[slots].any():
            self._revision = -1
        self._graph.remove_closures(slots)

    def oldest(self, among: BoolArray, beyond: int) -> IndexArray:
        return self._in_order(among)[:-beyond] if among.sum() > beyond else np.zeros(0, np.intp)

    def _stretches_of(self, slots: IndexArray, length: int) -> list[IndexArray]:
        """Closures in order, split evenly by their later poses."""
        if not len(slots):
            return []
        later = self._graph.closures.b[slots] - self._graph.closures.b[slots[0]]
        span = int(later[-1]) + 1
        longest = max(length, span // _MOST_TIED)
        if span <= longest:
            return [slots]
        return np.split(slots, np.flatnonzero(np.diff(later * -(-span // longest) // span)) + 1)

    def _test(self, slots: IndexArray, prices: Prices) -> bool:
        """Give new closures a verdict from the map as it stands. True if a hearing is urgent."""
        closures, survey = self._graph.closures, self._current()
        sample = slots if len(slots) <= 2 * _SAMPLE else slots[some_of(slots >= 0, _SAMPLE)]
        found = survey.test(motions := testimony(self._graph, sample))
        at_first = passing = found.surprise <= prices.closure
        if (anchor := _anchor(found, passing)) is not None:
            self._survey = survey = survey.tied_on(
                Motions._make(column[anchor] for column in motions), self._rng
            )
            closures.juror[sample[anchor]], self._tally.tied = True, self._tally.tied + 1
        if len(slots) > len(sample) or (anchor is not None and len(slots) > 1):
            found = survey.test(
                motions if len(slots) == len(sample) else testimony(self._graph, slots)
            )
            passing = found.surprise <= prices.closure
        vague = Findings._make(column[:: 1 + len(slots) // _SAMPLE] for column in found).vagueness
        if anchor is not None and len(slots) == 1:
            vague[:] = 0  # it is part of the map now
        exempt, failing = closures.exempt[slots], int(np.count_nonzero(~passing))
        closures.heard[slots], closures.refused[slots] = True, ~passing & ~exempt
        closures.doubted[slots] = found.surprise > _DOUBT * prices.closure
        urgent = bool(
            2 * np.count_nonzero(vague > VAGUE) > len(vague)
            or (failing and (np.isinf(found.surprise).any() or (exempt & ~passing).any()))
        )
        if urgent or 2 * failing >= len(slots):
            closures.juror[sample[some_of(at_first, 8)]] = True
            self._tally.disputes += failing
        return urgent

    def _reconsider(self, prices: Prices, thorough: bool = False) -> bool:
        """Hold a hearing. True if it overturned a verdict."""
        graph, closures, survey = self._graph, self._graph.closures, self._current()
        slots = self._in_order(closures.heard)
        if not (thorough or self._troubled):  # a sample shows whether there is trouble
            involved, retained = (
                (closures.juror | closures.refused)[slots],
                closures.retained[slots],
            )
            slots = slots[involved | some_of(retained, _AUDIT) | some_of(~retained, _AUDIT)]
        refused, tally = closures.refused[slots], self._tally
        if tally.heard > 2 * tally.heard_at_appeals:  # with twice the evidence, all may try again
            closures.appealed[:], tally.heard_at_appeals = False, tally.heard
        least, most = _JURY[self._troubled]
        jury = some_of(closures.juror[slots], most)
        jury |= some_of(~jury & ~refused, max(least - int(jury.sum()), 0))
        hearing = Hearing(graph, slots, survey.level, prices, self._rng)
        ruling = hearing.rule(survey.estimate, jury, refused, thorough)
        closures.juror[slots], closures.refused[slots] = ruling.jury, ruling.refused
        outside = ~ruling.jury  # a juror has bent the map towards itself
        closures.doubted[slots[outside]] = (
            np.array(ruling.surprise)[outside] > _DOUBT * prices.closure
        )
        self._survey, overturned = ruling.fit.survey, bool((ruling.refused != refused).any())
        tally.note_hearing(overturned)
        for slip in ruling.fit.slips:
            keys = graph.odometry.keys[slip.rows]
            self._stretches.append(loosen(graph, int(keys[0]), int(keys[-1])))
        return overturned

    @property
    def _troubled(self) -> bool:
        closures = self._graph.closures
        return bool(np.count_nonzero(closures.refused) > _TROUBLE * self._tally.heard)

    def _current(self) -> Survey:
        """The survey; a new one if the odometry has done more than grow."""
        graph, survey = self._graph, self._survey
        if survey is None or self._revision != graph.odometry.revision:
            guess = survey.estimate if survey else no_estimate(graph.odometry)
            jurors = np.flatnonzero(graph.closures.juror)
            level = survey.level if survey else Level()
            self._survey = survey = Fit(graph, jurors, [], level, guess, self._rng).survey
            self._revision = graph.odometry.revision
        return survey

    def _in_order(self, mask: BoolArray) -> IndexArray:
        slots, closures = np.flatnonzero(mask), self._graph.closures
        return slots[np.lexsort((closures.a[slots], closures.b[slots]))]


def loosen(graph: PoseGraph, first: int, last: int) -> Stretch:
    """Replace the odometry between two keys by edges that allow for a slip."""
    given = graph.odometry.archive.within(first, last)
    steps = len(np.unique(np.maximum(given["source"], given["target"])))
    stretch = Stretch(first, last, given, loosened(given, max(steps, 1)))
    graph.remove_odometry(given["id"].tolist())
    graph.add_odometry(stretch.loosened)
    return stretch


def _anchor(found: Findings, passing: BoolArray) -> IndexArray | None:
    """The closure to tie a loose tail on with: the least surprising of the later ones."""
    able = np.flatnonzero(passing & found.trailing & (found.looseness > _LOOSE))
    later = able[len(able) // 2 :]
    return later[[found.surprise[later].argmin()]] if len(later) else None
