"""A simulated front end that drives one town every day, and matches the scans that it holds."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.evaluation.worlds import street_walk
from mac_ros.geometry import poses
from mac_ros.geometry.groups import PLANE
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges, concatenated, make_edges
from mac_ros.graph.keys import TRACK_SHIFT

_STEP = np.repeat([0.03, 0.005], 3)  # standard deviations, in metres and radians
_MATCH = np.repeat([0.05, 0.01], 3)
_MATCHED = 0.5  # share of the poses that are matched to a scan of their spot
_LATE = 0.1  # share of the matches
_APART = 20  # poses, within which a revisit is no closure
_SECOND = 10**9  # from one pose to the next


class Town:
    """Poses lie a metre apart along the streets. Each day is a session that starts anywhere."""

    def __init__(
        self,
        blocks: int = 3,
        false_share: float = 0.05,
        longest_delay: int = 400,
        axes: IndexArray = PLANE,
        seed: int = 0,
        remembers: float = np.inf,
    ) -> None:
        """Places change, so that a scan can be matched for `remembers` further days only."""
        self._remembers = remembers
        self.false_ids: set[int] = set()
        self._blocks, self._false_share, self._longest_delay = blocks, false_share, longest_delay
        self._axes, self._rng = axes, np.random.default_rng(seed)
        self._truth: dict[int, FloatArray] = {}
        self._scans: dict[tuple[int, int], list[int]] = defaultdict(list)  # keys, by spot
        self._delayed: dict[int, list[Edges]] = defaultdict(list)  # by the count of poses
        self._days = 0

    def day(self, count: int, every: int) -> Iterator[Edges]:
        """What the front end sends, `every` so many poses."""
        first, self._days = self._days << TRACK_SHIFT, self._days + 1
        unsent: list[Edges] = []
        for key, pose in enumerate(street_walk(count, self._blocks, self._rng), first):
            self._truth[key] = pose
            if key > first:
                unsent.append(self._measured(key - 1, key, key - 1, closure=False))
            self._match(key)
            unsent += self._delayed.pop(len(self._truth), [])
            self._scans[self._spot(key)].append(key)
            if (key - first + 1) % every == 0 or key - first + 1 == count:
                yield concatenated(unsent)
                unsent = []

    def delete(self, keys: KeyArray) -> None:
        for key in keys.tolist():
            self._scans[self._spot(key)].remove(key)

    def scans(self) -> list[int]:
        return sorted(key for keys in self._scans.values() for key in keys)

    def truth(self, keys: KeyArray) -> Trajectory:
        return Trajectory(keys, np.array([self._truth[key] for key in keys.tolist()]))

    def _match(self, key: int) -> None:
        """With a scan from this spot or the next, which is now and then mistaken for another."""
        rng, (x, y) = self._rng, self._spot(key)
        spots = (x, y), (x + 1, y), (x - 1, y), (x, y + 1), (x, y - 1)
        scans = [old for spot in spots for old in self._scans.get(spot, ()) if old < key - _APART]
        scans = [
            old for old in scans if (key >> TRACK_SHIFT) - (old >> TRACK_SHIFT) <= self._remembers
        ]
        if not scans or rng.random() > _MATCHED:
            return
        seen = named = scans[rng.integers(len(scans))]
        if rng.random() < self._false_share:
            elsewhere = [
                keys[0] for spot, keys in self._scans.items() if keys and spot not in spots
            ]
            named = elsewhere[rng.integers(len(elsewhere))]
        closure = self._measured(named, key, seen, closure=True)
        if named != seen:
            self.false_ids.add(int(closure["id"][0]))
        delay = rng.integers(self._longest_delay + 1) if rng.random() < _LATE else 0
        self._delayed[len(self._truth) + int(delay)].append(closure)

    def _measured(self, source: int, target: int, seen_from: int, closure: bool) -> Edges:
        sigmas = (_MATCH if closure else _STEP)[self._axes]
        error = np.zeros(6)
        error[self._axes] = sigmas * self._rng.normal(size=len(sigmas))
        noise = np.append(error[:3], poses.quaternion_of(error[3:]))
        motion = poses.compose(poses.between(self._truth[seen_from], self._truth[target]), noise)
        information, stamp = np.diag(sigmas**-2), len(self._truth) * _SECOND
        return make_edges([source], [target], motion[None], information[None], closure, stamp)

    def _spot(self, key: int) -> tuple[int, int]:
        x, y = np.rint(self._truth[key][:2]).astype(int).tolist()
        return x, y
