"""The latest poses of a robot that is tracked in a fixed map, and their measurements."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, KeyArray
from mac_ros.graph.checks import Refusal, name_factor
from mac_ros.graph.edges import Edges, concatenated, index_poses, no_edges
from mac_ros.graph.keys import EARTH, TRACK_SHIFT, track_of
from mac_ros.maps.fixed_map import FixedMap
from mac_ros.online.node_sparsifier import NodeSparsifier

# The outlier test needs some tens of closures to judge by, and a cycle costs what it holds.
STEPS, CONSTRAINTS = 200, 400
_SLACK = 1.5  # times those before the window is cut back, since a cut costs a solve from scratch
_CONFIRMING = 4  # later closures that settle one; also, one in so many is settled
# Rejected closures in a row which show that the robot was carried, if three in four agree. Fewer
# would find it sooner, and let a place that looks alike draw it away.
_CARRIED = 12
_TRACKS_APART = 64  # above the map's, so that robots which come later keep their own
_INDEX = (1 << TRACK_SHIFT) - 1
_TOO_OLD = f"it names a pose that has left the latest {STEPS}, which localization keeps"


class Cut(NamedTuple):
    steps: Edges  # that have gone, under the source's keys
    ties: dict[int, Edges]  # by the first key that is left of each session: see _last_ties


class RecentPoses:
    """A session that goes on under the keys of the map's tracks is moved to a track of its own.

    Otherwise the bias that is learnt for its odometry would bend the map. Not thread-safe.
    """

    def __init__(self, fixed: FixedMap) -> None:
        self._map, self._top = fixed, int(fixed.trajectory.keys[-1]) >> TRACK_SHIFT
        self._steps = self._constraints = no_edges()  # as the sparsifier has them, oldest first
        self._sent_as: dict[int, tuple[int, int]] = {}  # by id: the source's keys
        self.moved: dict[int, int] = {}  # tracks, from the source's to ours
        self._settled: list[int] = []  # ascending keys, whose closures to the map are pinned
        self._gone: dict[int, int] = {}  # by track: the highest key that has left

    def key(self, key: int) -> int:
        """Ours, for one of the source's."""
        track = key >> TRACK_SHIFT
        if key == EARTH or track > self._top or self._map.holds(np.array([key], np.uint64))[0]:
            return key
        spare = (self._top + _TRACKS_APART + len(self.moved)) % 0xFFFF
        return self.moved.setdefault(track, spare) << TRACK_SHIFT | key & _INDEX

    def sent_as(self, edge_id: int) -> tuple[int, int] | None:
        return self._sent_as.get(edge_id)

    def admit(self, added: Edges, withdrawn: KeyArray) -> tuple[Edges, KeyArray, list[Refusal]]:
        """A source's change as the sparsifier is to have it, without what lies within the map."""
        withdrawn = withdrawn[[id_ in self._sent_as for id_ in withdrawn.tolist()]]
        self._release(withdrawn)
        if not len(added):
            return added, withdrawn, []
        added = added[np.sort(np.unique(added["id"], return_index=True)[1])]
        outside = ~(self._map.holds(added["source"]) | (added["source"] == np.uint64(EARTH)))
        known = np.array([id_ in self._sent_as for id_ in added["id"].tolist()])
        sent = added[(outside | ~self._map.holds(added["target"])) & ~known]
        edges = sent.copy()
        for end in ("source", "target"):
            edges[end] = np.array(list(map(self.key, sent[end].tolist())), np.uint64)
        late = self._has_left(edges["source"]) | self._has_left(edges["target"])
        names = sent[late & sent["closure"]][["source", "target"]].tolist()
        edges, sent = self._map.from_root(edges[~late]), sent[~late]
        self._sent_as.update(
            zip(sent["id"].tolist(), sent[["source", "target"]].tolist(), strict=True)
        )
        self._steps = concatenated([self._steps, edges[~edges["closure"]]])
        self._constraints = concatenated([self._constraints, edges[edges["closure"]]])
        return edges, withdrawn, [Refusal(name_factor(*ends), _TOO_OLD) for ends in names]

    def settle(self, sparsifier: NodeSparsifier) -> None:
        """After a cycle: pin some closures that later ones have confirmed.

        All closures to the map agree with each other, so the outlier test sees them as one run.
        With nothing else to hold the robot, it could call them all false for one wrong match.
        """
        edges = self._constraints[self._constraints["source"] == np.uint64(self._map.root)]
        edges = edges[sparsifier.has_tested(edges)]
        believed = sparsifier.has_tested(edges, believed=True)
        keys = np.setdiff1d(edges["target"][believed], edges["target"][~believed])
        keys = keys[keys > np.uint64(self._settled[-1])] if self._settled else keys
        for key in keys[_CONFIRMING - 1 : -_CONFIRMING : _CONFIRMING].tolist():
            sparsifier.hold((self._map.root, key))
            self._settled.append(key)

    def unsettle(self, sparsifier: NodeSparsifier) -> None:
        """Undo those pins, so that an initial pose can overrule their closures."""
        while self._settled:
            sparsifier.hold((self._map.root, self._settled.pop()), pinned=False)

    def follow_if_carried(self, sparsifier: NodeSparsifier) -> None:
        """After a cycle: let go of what holds the robot, if new closures put it elsewhere."""
        edges = self._constraints
        edges = edges[np.isin(edges["source"], np.array([self._map.root, EARTH], np.uint64))]
        edges = edges[sparsifier.has_tested(edges)]
        believed = sparsifier.has_tested(edges, believed=True)
        if not believed.any():
            return
        since = edges[np.flatnonzero(believed)[-1] + 1 :]
        since = since[since["source"] != np.uint64(EARTH)][-_CARRIED:]
        if len(since) == _CARRIED and sparsifier.most_that_agree(since) >= 3 * _CARRIED / 4:
            self.unsettle(sparsifier)
            self._release(edges["id"][believed])
            sparsifier.withdraw(edges["id"][believed])

    def cut(self, sparsifier: NodeSparsifier) -> Cut | None:
        """After a cycle: withdraw the oldest edges, if it is time."""
        steps = self._steps[sparsifier.has_tested(self._steps)]
        constraints = self._constraints
        if len(steps) <= _SLACK * STEPS and len(constraints) <= _SLACK * CONSTRAINTS:
            return None
        old, kept = steps[:-STEPS], index_poses(steps[-STEPS:])[0]
        gone = np.setdiff1d(index_poses(old)[0], index_poses(self._steps[len(old) :])[0])
        leaving = np.isin(constraints["source"], gone) | np.isin(constraints["target"], gone)
        leaving[np.flatnonzero(~leaving)[:-CONSTRAINTS]] = True
        firsts = kept[np.unique(track_of(kept), return_index=True)[1]].tolist()
        believed = sparsifier.has_tested(constraints, believed=True)
        ties = {first: self._last_ties(first, old, believed, leaving) for first in firsts}
        ids = np.concatenate([old["id"], constraints["id"][leaving]])
        sent = np.array([self._sent_as[id_] for id_ in old["id"].tolist()], np.uint64)
        old["source"], old["target"] = sent.reshape(-1, 2).T
        self._release(ids)
        self._gone.update((key >> TRACK_SHIFT, key) for key in gone.tolist())
        for key in set(self._settled).intersection(gone.tolist()):
            sparsifier.hold((self._map.root, key), pinned=False)
            self._settled.remove(key)
        sparsifier.withdraw(ids)
        return Cut(old, ties)

    def keep(self, priors: Edges, sparsifier: NodeSparsifier) -> None:
        """After a cut: closures that stand for what has gone."""
        self._constraints = concatenated([priors, self._constraints])
        sparsifier.add(priors)

    def _last_ties(self, first: int, old: Edges, believed: BoolArray, leaving: BoolArray) -> Edges:
        """The steps and constraints that place a session's first pose, if no closure will."""
        edges, track = self._constraints, first >> TRACK_SHIFT
        own = believed & (track_of(edges["target"]) == track)
        placing = own & (edges["source"] == np.uint64(self._map.root))
        if (placing & ~leaving).any():
            return no_edges()
        if self._map.local_T_root is not None:
            placing |= own & (edges["source"] == np.uint64(EARTH))
        placing &= leaving & (edges["target"] < np.uint64(first))
        if not placing.any():
            return no_edges()
        return concatenated([old[track_of(old["target"]) == track], edges[placing]])

    def _has_left(self, keys: KeyArray) -> BoolArray:
        gone = self._gone
        return np.array([key <= gone.get(key >> TRACK_SHIFT, -1) for key in keys.tolist()], bool)

    def _release(self, ids: KeyArray) -> None:
        if len(ids):
            self._steps = self._steps[~np.isin(self._steps["id"], ids)]
            self._constraints = self._constraints[~np.isin(self._constraints["id"], ids)]
            for id_ in ids.tolist():
                self._sent_as.pop(id_, None)
