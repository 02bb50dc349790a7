"""All that a Sparsifier holds between cycles, and how input and verdicts change it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mac_ros.arrays import BoolArray, IndexArray
from mac_ros.graph.edges import Edges, concatenated, editions
from mac_ros.graph.noise import NoiseSettings
from mac_ros.judge.judge import MOST_REFUSED, Judge, loosen
from mac_ros.judge.verdicts import Rejection, Stretch
from mac_ros.online.inbox import Change, pose_keys
from mac_ros.online.states import State
from mac_ros.online.store import Saved
from mac_ros.online.waiting import WaitingClosures
from mac_ros.skeleton.pose_graph import PoseGraph


@dataclass
class News:
    """What has happened since the last cycle that succeeded."""

    added: list[Edges] = field(default_factory=list)  # odometry
    removed: list[Edges] = field(default_factory=list)  # odometry that had been published
    rejections: list[Rejection] = field(default_factory=list)
    rejected: list[int] = field(default_factory=list)  # ids that leave for good, as false
    forgotten: list[int] = field(default_factory=list)  # ids that the reserve had no room for
    unplaced: list[int] = field(default_factory=list)  # ids of closures that lost a pose
    lost_poses: set[int] = field(default_factory=set)
    loosened: list[Stretch] = field(default_factory=list)
    upset: bool = False  # odometry did more than grow, or closures left


class CandidateGraph:
    def __init__(
        self, noise: NoiseSettings, seed: int, pinned: Callable[[Edges], BoolArray]
    ) -> None:
        self._seed, self._pinned = seed, pinned
        self.waiting, self.news = WaitingClosures(), News()
        self.aliases: dict[int, int] = {}  # see Published; replaced, never changed
        self._start_on(PoseGraph(noise))

    def restore(self, saved: Saved, irrevocable: bool) -> None:
        self._add(saved.edges)
        closures = self.graph.closures
        state_of = dict(zip(saved.edges["id"].tolist(), saved.states.tolist(), strict=True))
        slots = closures.slots()
        closures.stated[slots] = [state_of[id_] for id_ in closures.edges["id"][slots].tolist()]
        closures.refused[slots] = closures.stated[slots] == State.REFUSED
        closures.retained[slots] = closures.stated[slots] == State.RETAINED
        for first, last, ids in saved.notes.get("loosened", []):
            if state_of.keys() >= set(ids):
                self._note_loosened(loosen(self.graph, first, last), irrevocable)
        self.news = News(unplaced=self.waiting.edges()["id"].tolist())

    def absorb(self, changes: list[Change], irrevocable: bool) -> None:
        """Apply the inbox, in order."""
        arrivals: list[Edges] = []
        for change in [*changes, Change()]:
            if len(change.added):
                arrivals.append(change.added)
                continue
            if arrivals:
                self._add(concatenated(arrivals))
                arrivals = []
            if change.reason:
                self._reject(change.dropped.tolist(), change.reason, irrevocable)
            elif len(change.dropped):
                self._withdraw(change.dropped.tolist())
        if self._unsure:
            self._prune()

    def repin(self) -> None:
        closures = self.graph.closures
        slots = np.flatnonzero(closures.used & ~closures.forgotten)
        closures.pinned[slots] = self._pinned(closures.edges[slots])

    def screen(self, sigmas: float | None, irrevocable: bool) -> IndexArray:
        """Hear the new closures, or believe all without `sigmas`. Gives the new candidates."""
        closures, news = self.graph.closures, self.news
        held = closures.used & ~closures.forgotten
        closures.exempt[:] = closures.pinned | (
            held & (closures.stated == State.RETAINED) if irrevocable else False
        )
        if sigmas is None:
            closures.refused[:] = closures.doubted[:] = False
        elif (held & (closures.stated == State.FRESH)).any():
            for stretch in self.judge.hear(sigmas):
                self._note_loosened(stretch, irrevocable)
        closures.refused &= ~closures.exempt
        if closures.refused.any():
            self.graph.remove_closures(np.flatnonzero(closures.refused & closures.forgotten))
            slots = np.flatnonzero(closures.refused & (closures.stated != State.REFUSED))
            news.rejections += self.judge.rejections(slots)
            news.upset |= bool(closures.retained[slots].any())
            closures.retained[slots] = False
            self._remove(self.judge.oldest(closures.refused, MOST_REFUSED), news.rejected)
        closures.retained |= closures.pinned
        return np.flatnonzero(
            held & closures.used & ~closures.refused & (closures.stated <= State.REFUSED)
        )

    def forget(self, slots: IndexArray) -> None:
        self.news.forgotten += self.graph.closures.edges["id"][slots].tolist()
        self.judge.release(slots)

    def _start_on(self, graph: PoseGraph) -> None:
        self.graph, self.judge = graph, Judge(graph, self._seed)
        self._unsure: list[IndexArray] = []  # rows that may have lost their last odometry

    def _graph_for(self, edges: Edges) -> PoseGraph:
        """The graph, rebuilt first if these edges call for that."""
        if group := self.graph.outgrown(edges):
            self._prune()
            self._start_on(self.graph.rebuilt(group))
        return self.graph

    def _add(self, edges: Edges) -> None:
        graph = self._graph_for(edges)
        closure, upsets = edges["closure"], graph.odometry.upsets
        odometry, closures = (
            (edges[~closure], edges[closure]) if closure.any() else (edges, edges[:0])
        )
        if len(odometry):
            graph.add_odometry(odometry)
            self.news.added.append(odometry)
            self.news.upset |= graph.odometry.upsets != upsets
            if len(self.waiting):
                closures = concatenated([self.waiting.called_by(pose_keys(odometry)), closures])
        if len(closures):
            placed = self.waiting.keep_unplaced(closures, graph.odometry.row_of)
            closures = closures if placed.all() else closures[placed]
            graph = self._graph_for(closures)  # one that waited may be the first spatial edge
            graph.remove_closures(graph.closures.find(closures["id"].tolist()))  # mere witnesses
            slots = graph.add_closures(closures)
            graph.closures.stated[slots], graph.closures.priority[slots] = State.FRESH, 0
            graph.closures.pinned[slots] = self._pinned(closures)

    def _withdraw(self, ids: list[int]) -> None:
        self.waiting.remove(ids)
        self._remove(self.graph.closures.find(list(dict.fromkeys(ids))), [])
        odometry, rows = self.graph.remove_odometry(ids)
        if len(odometry):
            self._note_removed(odometry)
            self._unsure.append(rows)

    def _reject(self, ids: list[int], reason: str, irrevocable: bool) -> None:
        if not ids:
            return
        closures, waiting = self.graph.closures, self.waiting.find(ids)
        slots = np.unique(closures.find(ids))
        safe = (
            self._pinned(closures.edges[slots])
            | (closures.stated[slots] == State.RETAINED) & irrevocable
        )
        slots = slots[~safe & ~closures.forgotten[slots]]
        waiting = self.waiting.remove(waiting["id"][~self._pinned(waiting)].tolist())
        self.news.rejections += [
            Rejection.of(edge, reason) for edge in (*closures.edges[slots], *waiting)
        ]
        self.news.rejected += waiting["id"].tolist()
        self._remove(slots, self.news.rejected)

    def _remove(self, slots: IndexArray, listed: list[int]) -> None:
        if len(slots):
            listed += self.graph.closures.edges["id"][slots].tolist()
            self.news.upset = True
            self.judge.dismiss(slots)

    def _prune(self) -> None:
        """Closures wait again for the poses that no odometry mentions any more."""
        graph, closures = self.graph, self.graph.closures
        gone = graph.odometry.prune(np.concatenate([np.zeros(0, np.intp), *self._unsure]))
        self._unsure = []
        self.news.lost_poses.update(graph.odometry.keys[gone].tolist())
        slots = closures.touching(gone)
        unplaced = closures.edges[slots[~closures.forgotten[slots]]]
        self._remove(slots, [])
        self.waiting.keep_unplaced(unplaced, graph.odometry.row_of)
        self.news.unplaced += unplaced["id"].tolist()

    def _note_loosened(self, stretch: Stretch, irrevocable: bool) -> None:
        self.news.loosened.append(stretch)
        if not irrevocable:  # whose back end can take no edge back
            self._note_removed(stretch.given)
            self.news.added.append(stretch.loosened)
            names = editions(stretch.loosened).tolist(), stretch.loosened["id"].tolist()
            self.aliases = self.aliases | dict(zip(*names, strict=True))

    def _note_removed(self, odometry: Edges) -> None:
        news, added = self.news, concatenated(self.news.added)
        news.added, news.upset = [added[~np.isin(added["id"], odometry["id"])]], True
        news.removed.append(odometry[~np.isin(odometry["id"], added["id"])])
