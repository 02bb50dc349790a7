"""Which settled poses are at one place, and whose scans are no longer needed.

A place keeps two poses. The newest has the fresh scan. The first marks the place, and gathers what
is learnt there for as long as the front end still matches its scan. A pose keeps its place while
that exists, so no bend of the map leaves a place without a scan.
"""

import numpy as np
from scipy.spatial import cKDTree

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.forgetting.settings import ForgettingSettings
from mac_ros.forgetting.settlement import Settlement
from mac_ros.geometry.groups import transposed

# A row for each settled pose, oldest first. `place` is the key of the first pose there, and `odom`
# is where its odometry alone put it. The store holds these rows.
SETTLED = np.dtype([("key", "<u8"), ("place", "<u8"), ("odom", "<f8", (7,)), ("released", "?")])
_SAME = 0.8  # of place_size, below which two places become one; less than 1, as the map trembles
_SURE = 0.5  # of place_size: the deviation up to which two poses are known to be near each other
_STALE = _SURE / 2  # likewise, so that a first pose retires before it stops covering its place


def with_places(
    known: np.ndarray, new: KeyArray, settlement: Settlement, settings: ForgettingSettings
) -> np.ndarray:
    """The table with the `new` poses, each at the nearest place that covers it or at its own."""
    table = np.zeros(len(known) + len(new), SETTLED)
    table[: len(known)] = known
    table["key"][len(known) :] = table["place"][len(known) :] = new
    cover = _Cover(settlement, table["key"], settings)
    _retire_stale(table[: len(known)], cover, settings.place_size)
    homeless = np.arange(len(table)) >= len(known)
    is_first = (table["key"] == table["place"]) & ~homeless
    nearby = {row: cover.around(row) for row in np.flatnonzero(is_first).tolist()}

    # Two places may turn out to be one, when a loop has closed or two maps have been joined.
    for row, (near, metres) in nearby.items():
        same = near[is_first[near] & (near > row) & (metres < _SAME * settings.place_size)]
        if is_first[row] and len(same):
            is_first[same] = False
            moved = np.isin(table["place"], table["key"][same])
            table["place"][moved] = table["key"][row]
            homeless |= moved & ~table["released"]

    distance = np.where(homeless, np.inf, 0)  # from the first pose at its place
    for row in [*np.flatnonzero(is_first).tolist(), *np.flatnonzero(homeless).tolist()]:
        if is_first[row] or np.isinf(distance[row]):
            near, metres = nearby.get(row) or cover.around(row)
            nearer = metres < distance[near]
            table["place"][near[nearer]] = table["key"][row]
            distance[near[nearer]] = metres[nearer]
    return table


def superseded(table: np.ndarray, deleted: KeyArray) -> BoolArray:
    """The poses that have a scan, and are neither the first nor the freshest at their place."""
    has_scan = ~(table["released"] | np.isin(table["key"], deleted))
    spare = has_scan & (table["key"] != table["place"])
    spare[_newest(table, has_scan)] = False
    return spare


def positions_in(keys: KeyArray, wanted: KeyArray) -> IndexArray:
    """Where each of the `wanted` lies among unsorted keys that have them all."""
    order = keys.argsort()
    return order[keys.searchsorted(wanted, sorter=order)]


def _newest(table: np.ndarray, among: BoolArray) -> IndexArray:
    """A row for each place that has any of these."""
    newest_first = np.flatnonzero(among)[::-1]
    return newest_first[np.unique(table["place"][newest_first], return_index=True)[1]]


def _retire_stale(table: np.ndarray, cover: "_Cover", place_size: float) -> None:
    """A first pose that no closure reaches any more drifts away. The newest then takes over."""
    newest = _newest(table, ~table["released"])
    first = positions_in(table["key"], table["place"][newest])
    stale = cover.variance(newest, first) > (_STALE * place_size) ** 2
    for old, new in zip(table["key"][first[stale]], table["key"][newest[stale]], strict=True):
        table["place"][table["place"] == old] = new


class _Cover:
    def __init__(
        self, settlement: Settlement, keys: KeyArray, settings: ForgettingSettings
    ) -> None:
        nodes, self._settings = positions_in(settlement.keys, keys), settings
        self._positions = settlement.world_T_pose[nodes, :-1, -1]
        self._rotations = settlement.world_T_pose[nodes, :-1, :-1]
        self._frames, self._errors = settlement.frames[nodes], settlement.errors[nodes]
        self._tree = cKDTree(self._positions)

    def variance(self, a: IndexArray, b: IndexArray) -> FloatArray:
        """Of the position of a from b, in m²."""
        variance = ((self._errors[a] - self._errors[b]) ** 2).sum(axis=1).mean(axis=1)
        return np.where(self._frames[a] == self._frames[b], variance, np.inf)

    def around(self, row: int) -> tuple[IndexArray, FloatArray]:
        """The poses that this one covers, itself among them, and their distances."""
        size, angle = self._settings.place_size, self._settings.place_angle
        near = np.array(self._tree.query_ball_point(self._positions[row], size), np.intp)
        # Drift may lay two poses on each other that are far apart.
        near = near[self.variance(near, np.array([row])) < (_SURE * size) ** 2]
        if angle:
            turns = transposed(self._rotations[row]) @ self._rotations[near]
            cosines = (np.einsum("nii->n", turns) - turns.shape[1]) / 2 + 1
            near = near[(cosines > np.cos(angle)) | (near == row)]
        return near, np.linalg.norm(self._positions[near] - self._positions[row], axis=1)
