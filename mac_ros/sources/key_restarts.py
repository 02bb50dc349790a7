"""Notice a front end that has restarted and uses its keys again for other poses."""

import math
import struct
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mac_ros.geometry import poses
from mac_ros.graph.edges import Edges, make_edges
from mac_ros.graph.keys import TRACK_SHIFT, format_key
from mac_ros.graph.placement import Start

CONTRADICTED = (
    "odometry contradicts earlier odometry between the same keys, and bends the map. If the front "
    "end has restarted and counts its keys anew, call mac_sparsifier/reset"
)
_RESTARTED = (
    "the front end counts its keys anew: a new session starts under keys of its own, "
    "and the old map stays as it is"
)
_CONTRADICTION = 100.0  # χ²: ten standard deviations, since stated noise is often too small
_DISAGREEMENT = 12.0  # χ² that two sensors' noise seldom reaches
_LAG = 5  # keys by which a second sensor's odometry may trail the first's
_SPARE_TRACKS = 0x8000  # and above: beyond every symbol's letter
_INDEX = (1 << TRACK_SHIFT) - 1
_MEASURED = struct.Struct("<q9d")  # stamp, pose, and the largest translation and rotation variance


class KeyStep(NamedTuple):
    """An edge from its lower key to its higher."""

    low: int
    high: int
    stamp: int
    numbers: list[float]  # as in _MEASURED

    def on(self, track: int) -> "KeyStep":
        return KeyStep(_on(track, self.low), _on(track, self.high), self.stamp, self.numbers)


def steps_of(edges: Edges) -> list[KeyStep]:
    source, target, pose = edges["source"], edges["target"], edges["pose"]
    if (backward := source > target).any():
        pose = np.where(backward[:, None], poses.inverse(pose), pose)
    precision = np.einsum("nii->ni", edges["information"])
    variance = (1 / np.where(precision > 0, precision, np.inf)).reshape(-1, 2, 3).max(axis=2)
    numbers = np.hstack([pose, variance])
    columns = np.minimum(source, target), np.maximum(source, target), edges["stamp"], numbers
    return list(map(KeyStep, *(column.tolist() for column in columns)))


class OdometryRecord:
    """What odometry has said about each pair of keys."""

    def __init__(self) -> None:
        self._measured: dict[int, bytes] = {}
        self._strain = 0.0  # χ² beyond noise, summed over the latest steps

    def __contains__(self, step: KeyStep) -> bool:
        return step.low << 64 | step.high in self._measured

    def add(self, step: KeyStep) -> None:
        if self.stamp_of_repeat(step) is None:
            pair, record = step.low << 64 | step.high, _MEASURED.pack(step.stamp, *step.numbers)
            self._measured[pair] = self._measured.get(pair, b"") + record

    def forget(self, low: int, high: int) -> None:
        self._measured.pop(low << 64 | high, None)

    def forget_up_to(self, horizons: Mapping[int, int]) -> None:
        lows = ((pair, pair >> 64) for pair in self._measured)
        for pair in [pair for pair, low in lows if low < horizons.get(low >> TRACK_SHIFT, 0)]:
            del self._measured[pair]

    def stamp_of_repeat(self, step: KeyStep) -> int | None:
        """The stamp with which this very motion came before, if it did."""
        return next((old[0] for old in self._of(step) if max(_apart(step, old)) < 1e-7), None)

    def bends(self, step: KeyStep) -> bool:
        """Whether it contradicts what is known, alone or with those before it. Ask once a step."""
        if step not in self:
            return False
        excess = self.chi2(step) - _DISAGREEMENT
        self._strain = min(max(self._strain + excess, 0), _CONTRADICTION)
        return excess > 0 and self._strain > _CONTRADICTION - _DISAGREEMENT

    def chi2(self, step: KeyStep) -> float:
        """Against the likest motion known between its keys."""
        chi2 = []
        for old in self._of(step):
            metres, radians = _apart(step, old)
            chi2.append(
                metres**2 / (step.numbers[7] + old[8]) + radians**2 / (step.numbers[8] + old[9])
            )
        return min(chi2, default=0)

    def _of(self, step: KeyStep) -> Iterable[tuple]:
        return _MEASURED.iter_unpack(self._measured.get(step.low << 64 | step.high, b""))


@dataclass
class Count:
    """One run of a front end through its keys."""

    track: int  # on which it is held
    first: int = 1 << 64
    last: int = -1
    began: int = 1 << 63
    ended: int = 0

    def cover(self, step: KeyStep) -> None:
        self.first, self.last = min(self.first, step.low), max(self.last, step.high)
        self.began, self.ended = min(self.began, step.stamp), max(self.ended, step.stamp)

    def is_back(self, step: KeyStep) -> bool:
        """Whether the step is far back, at the first keys: a new publisher often loses a few."""
        return step.low <= self.first + _LAG and step.high + _LAG < self.last

    def begins_again(self, step: KeyStep) -> bool:
        return self.is_back(step) and step.stamp > self.ended > 0


class KeyRestarts:
    """Moves the factors of a restarted front end to a spare track, where they are a new session."""

    def __init__(self) -> None:
        self._record = OdometryRecord()
        self._counts: dict[int, list[Count]] = {}  # by the front end's track, oldest first
        self._latest: dict[int, Count] = {}  # which of them its last odometry belonged to
        self._sent_as: dict[int, int] = {}  # by spare track
        self._horizons: Mapping[int, int] = {}  # by track: the key up to which the record has gone

    def restore(self, starts: list[Start], held: Edges) -> None:
        for start in starts:
            spare = start.key >> TRACK_SHIFT
            if start.parent is not None and spare >= _SPARE_TRACKS and spare not in self._sent_as:
                self._restart(self._sent(start.parent), spare)
        for step in steps_of(held[~held["closure"]]):
            track = step.high >> TRACK_SHIFT
            if step.low >> TRACK_SHIFT == track:
                self._record.add(step)
                counts = self._counts_of(self._sent(step.high))
                next(count for count in counts if count.track == track).cover(step)

    def forget(self, edges: Edges) -> None:
        for step in steps_of(edges):
            self._record.forget(step.low, step.high)

    def forget_up_to(self, horizons: Mapping[int, int]) -> None:
        self._horizons = horizons
        self._record.forget_up_to(horizons)

    def held_as(self, key: int) -> int:
        """A key of the front end's present count."""
        return self._held(key, stamp=-1)

    def sent_as(self, key: int) -> int:
        """As the front end knows it."""
        return _on(self._sent(key), key)

    def name(self, key: int) -> str:
        return format_key(self.sent_as(key))

    def renumber(self, edges: Edges) -> tuple[Edges, list[tuple[int, str, Start | None]]]:
        """The edges under the keys to hold; and for some rows a warning, perhaps with a start."""
        findings: list[tuple[int, str, Start | None]] = []
        moved = {}
        for row, (step, closure) in enumerate(
            zip(steps_of(edges), edges["closure"].tolist(), strict=True)
        ):
            sent = step.high >> TRACK_SHIFT
            if not closure and step.low >> TRACK_SHIFT == sent:
                if finding := self._take(step, sent):
                    findings.append((row, *finding))
                ends = [_on(self._latest[sent].track, key) for key in step[:2]]
            else:
                ends = [self._held(key, step.stamp) for key in step[:2]]
            if ends != [step.low, step.high]:
                moved[row] = ends if edges["source"][row] < edges["target"][row] else ends[::-1]
        if moved:
            old, (source, target) = edges[list(moved)], np.array(list(moved.values()), np.uint64).T
            columns = (old[name] for name in ("pose", "information", "closure", "stamp"))
            edges[list(moved)] = make_edges(source, target, *columns)
        return edges, findings

    def _take(self, sent_step: KeyStep, sent: int) -> tuple[str, Start | None] | None:
        """Find the count that this odometry belongs to, and leave it in `_latest`."""
        counts, record, finding = self._counts_of(sent), self._record, None
        count, step = counts[-1], sent_step.on(counts[-1].track)
        stamps = [record.stamp_of_repeat(sent_step.on(old.track)) for old in counts]
        # With no stamps, a repeat is of the count being played again, or of one it cannot extend.
        for old, stamp in reversed(list(zip(counts, stamps, strict=True))):
            if stamp == step.stamp and (stamp or old is self._latest[sent] or step in record):
                self._latest[sent] = old
                return None
        forgotten = step.low < self._horizons.get(count.track, 0)
        if forgotten and step.stamp <= count.ended:  # only its stamp can tell it from a repeat
            return None
        if stamps[-1] is None and (forgotten or step in record):
            spare = max(_SPARE_TRACKS - 1, *self._counts, *self._sent_as) + 1
            if (forgotten or _is_restart(step, count, record.chi2(step))) and spare <= 0xFFFF:
                parent, count = count.last, self._restart(sent, spare)
                step = step.on(spare)
                finding = _RESTARTED, Start(step.low, 0, poses.IDENTITY, parent)
            elif record.bends(step):
                self._keep(step, count, sent)
                return CONTRADICTED, None
        self._keep(step, count, sent)
        return finding

    def _keep(self, step: KeyStep, count: Count, sent: int) -> None:
        self._record.add(step)
        count.cover(step)
        self._latest[sent] = count

    def _held(self, key: int, stamp: int) -> int:
        """The key of a closure's end: in the count that its stamp lies in, or else the latest."""
        if (latest := self._latest.get(key >> TRACK_SHIFT)) is None:
            return key
        counts = [latest, *self._counts[key >> TRACK_SHIFT]]
        return _on(next((c for c in counts if c.began <= stamp <= c.ended), latest).track, key)

    def _counts_of(self, sent: int) -> list[Count]:
        if sent not in self._counts:
            self._latest[sent] = Count(sent)
            self._counts[sent] = [self._latest[sent]]
        return self._counts[sent]

    def _restart(self, sent: int, spare: int) -> Count:
        self._counts_of(sent).append(count := Count(spare))
        self._sent_as[spare], self._latest[sent] = sent, count
        return count

    def _sent(self, key: int) -> int:
        return self._sent_as.get(key >> TRACK_SHIFT, key >> TRACK_SHIFT)


def _is_restart(step: KeyStep, count: Count, chi2: float) -> bool:
    """Whether new odometry between known keys is a restart, and not a second sensor's.

    It has to go back, with two of three signs: it is later than all before, it is back at the
    beginning, and it contradicts what is known.
    """
    later, at_first = step.stamp > count.ended > 0, step.low == count.first
    if chi2 > _CONTRADICTION and step.high < count.last and (later or at_first):
        return True
    return count.begins_again(step) or (count.is_back(step) and chi2 > 2 * _DISAGREEMENT)


def _on(track: int, key: int) -> int:
    return track << TRACK_SHIFT | key & _INDEX


def _apart(step: KeyStep, old: tuple) -> tuple[float, float]:
    """Metres and, for small angles, radians between two motions."""
    quaternion = step.numbers[3:7]
    chord = min(math.dist(quaternion, old[4:8]), math.dist([-q for q in quaternion], old[4:8]))
    return math.dist(step.numbers[:3], old[1:4]), 2 * chord
