"""Accept input at once and durably, and hold it until a cycle has succeeded with it."""

from collections import Counter, deque
from collections.abc import Collection
from dataclasses import astuple
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray
from mac_ros.forgetting.merger import Wishes
from mac_ros.forgetting.settings import NO_ABSOLUTE
from mac_ros.graph.checks import Refusal, name_factor
from mac_ros.graph.edges import Edges, concatenated, no_edges
from mac_ros.graph.keys import EARTH
from mac_ros.online.forgetter import Forgetting
from mac_ros.online.id_set import IdSet
from mac_ros.online.pins import Pins
from mac_ros.online.pose_guess import PATIENCE, GuessOutcome, PoseGuess
from mac_ros.online.scans import Scans
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.store import Saved, Store
from mac_ros.online.table import Changes, State
from mac_ros.online.vetoes import Vetoes
from mac_ros.online.waiting import WaitingClosures, missing_key, placed
from mac_ros.outliers.verdicts import Rejection

# Ids of closures that have left, so that a repeat is known as one. Each costs about 100 bytes.
_REMEMBERED_PER_POSE = 8
_LEAST_REMEMBERED = 8192
_MOST_REJECTIONS = 10_000  # that are listed with their reasons
_SAVED_REJECTIONS = 100  # of those; they are written anew with every change


class Delivery(NamedTuple):
    """What one call brought. An empty one just asks for a cycle."""

    added: Edges = no_edges()
    withdrawn: Collection[int] = ()


class Batch(NamedTuple):
    """All that the inbox held at the start of a cycle."""

    deliveries: list[Delivery]
    verdicts: dict[int, str]
    pins: Pins
    waiting: WaitingClosures  # it changes only when the cycle has succeeded
    pending: int
    closures_seen: int
    guess: PoseGuess | None
    wishes: Wishes

    def net(self) -> tuple[set[int], Edges]:
        """The ids to withdraw, and the edges to add after that."""
        withdrawn: set[int] = set()
        added = []
        for edges, ids in reversed(self.deliveries):
            if withdrawn and len(edges):
                edges = edges[[id_ not in withdrawn for id_ in edges["id"].tolist()]]
            added.append(edges)
            withdrawn.update(ids)
        return withdrawn, added[0] if len(added) == 1 else concatenated(added[::-1])


class Inbox:
    """Also knows what has been seen and counted, and keeps the store in step. Not thread-safe."""

    def __init__(self, store: Store | None) -> None:
        self.store = store
        self.deliveries: list[Delivery] = []
        self.poses = IdSet()
        self.pending = 0  # closures that wait for their poses
        self.counts: Counter[str] = Counter()
        self.rejections: dict[int, Rejection] = {}  # by id, oldest first
        self._verdicts: dict[int, str] = {}  # by id: why the caller wants it out for good
        self.pins = Pins()
        self.vetoes = Vetoes(store)
        self.guess: PoseGuess | None = None
        self.scans = Scans(store)
        self._waiting = WaitingClosures()
        self._held = IdSet()
        self._departed: set[int] = set()  # the ids in the history
        self._history: dict[State, deque[int]] = {State.FORGOTTEN: deque(), State.BANNED: deque()}

    def restore(self, saved: Saved) -> BoolArray:
        """Gives which of the edges belong in the graph. The others are input again."""
        edges, notes = saved.edges, saved.notes
        self.counts.update(notes.get("counts", {}))
        pairs = frozenset((low, high) for low, high in notes.get("pins", []))
        self.pins = Pins(pairs, frozenset(notes.get("pinned", [])))
        self._verdicts = dict(notes.get("verdicts", []))
        self.vetoes.restore(saved.vetoes)
        if notes.get("guess"):
            self.guess = PoseGuess.from_json(notes["guess"])
        self.scans.restore(notes, saved.past)
        self._history[State.FORGOTTEN].extend(saved.forgotten.tolist())
        self._history[State.BANNED].extend(saved.banned.tolist())
        self._departed = set().union(*self._history.values())
        self._held = IdSet(edges["id"].tolist())
        for row in notes.get("rejections", []):
            if row[0] in self._held or row[0] in self._departed:  # and not withdrawn since
                self.rejections[row[0]] = Rejection(*row)
        poses = pose_keys(edges)
        self.poses = IdSet(poses)
        ready = placed(edges, poses)
        self.pending = int(np.count_nonzero(~ready))
        ready &= saved.states != State.UNTESTED
        if len(edges):
            self.deliveries.append(Delivery(edges[~ready]))
        return ready

    def accept(self, edges: Edges, limits: SparsifierSettings) -> list[Refusal]:
        """Take those of these sound edges that are new, as far as the limits allow."""
        columns = (edges[name].tolist() for name in ("closure", "id", "source", "target"))
        rows = list(zip(*columns, strict=True))
        taken, refusals = [], []
        for k in edges["closure"].argsort(kind="stable").tolist():  # poses first
            closure, id_, source, target = rows[k]
            if self._is_repeat(id_, source, target):
                self.counts["duplicates"] += 1
                continue
            count = self._count_closure if closure else self._count_odometry
            if cause := self._unusable(source, target, closure, limits) or count(
                source, target, limits
            ):
                refusals.append(Refusal(name_factor(source, target), cause))
            else:
                self._held.add(id_)
                taken.append(k)
        if taken:
            edges = edges.take(sorted(taken))
            self.deliveries.append(Delivery(edges))
            if self.store:
                self.store.insert(edges)
        return refusals

    def withdraw(self, ids: list[int]) -> None:
        """Unlike a closure that was forgotten or banned, a withdrawn edge is welcome again."""
        self.vetoes.take(ids)
        if ids := [id_ for id_ in dict.fromkeys(ids) if id_ in self._held]:
            self._release(ids)
            self._strike_verdicts(ids)
            self.deliveries.append(Delivery(withdrawn=ids))

    def reject(self, ids: list[int], reason: str) -> None:
        self._verdicts = {id_: reason for id_ in ids if id_ in self._held} | self._verdicts
        self.note("verdicts", list(self._verdicts.items()))
        self.deliveries.append(Delivery())

    def unreject(self, ids: list[int]) -> int:
        """Undo `reject`, and give how many of these that concerned."""
        unseen = self._verdicts.keys() & ids
        self._strike_verdicts(unseen)
        edges = self.vetoes.take(ids)
        if len(edges):
            returned = set(edges["id"].tolist())
            banned = self._history[State.BANNED]
            self._history[State.BANNED] = deque(id_ for id_ in banned if id_ not in returned)
            self._departed -= returned
            for id_ in returned:
                self._held.add(id_)
            self.counts["judged_false"] -= len(edges)
            self.pending += int(np.count_nonzero(~placed(edges, self.poses)))
            self.deliveries.append(Delivery(edges))
            if self.store:
                self.store.recall(sorted(returned))
                self.store.insert(edges)
        return len(unseen) + len(edges)

    def drop(self, ids: list[int]) -> None:
        """Like `withdraw`, but a repeat is known as one."""
        held = [id_ for id_ in ids if id_ in self._held]
        self.counts["judged_false"] -= len(self.vetoes.take(ids))
        self.withdraw(held)
        self._let_go(held, State.FORGOTTEN)
        for id_ in self.rejections.keys() & ids:
            del self.rejections[id_]

    def set_guess(self, guess: PoseGuess | None) -> None:
        self.guess = guess
        self.note("guess", guess and guess.as_json())
        self.deliveries.append(Delivery())

    def holds(self, edges: Edges) -> BoolArray:
        return np.array([id_ in self._held for id_ in edges["id"].tolist()], bool)

    def untested(self, ids: list[int] | None = None) -> Edges:
        """The edges that no cycle has entered in the graph: all, or those with these ids."""
        waiting = self._waiting.find(self._waiting.ids() if ids is None else ids)
        edges = concatenated([waiting, *(delivery.added for delivery in self.deliveries)])
        if ids is not None:
            edges = edges[np.isin(edges["id"], np.array(ids, np.uint64))]
        edges = edges[np.sort(np.unique(edges["id"], return_index=True)[1])]
        return edges[self.holds(edges)]

    def set_pins(self, pins: Pins) -> None:
        self.pins = pins
        if self.store:
            self.note("pins", sorted(pins.pairs))
            self.note("pinned", sorted(pins.ids))
        self.deliveries.append(Delivery())

    def batch(self) -> Batch:
        return Batch(
            list(self.deliveries),
            dict(self._verdicts),
            self.pins,
            self._waiting,
            self.pending,
            self.counts["loop_closures_seen"],
            self.guess,
            self.scans.wishes(self.pins.pairs),
        )

    def follow(self, forgetting: Forgetting) -> None:
        """Before `settle`: the edges that a cycle has restated, made or merged."""
        carried, merger = forgetting
        if len(carried) and self.store:
            self.store.insert(carried[[id_ in self._held for id_ in carried["id"].tolist()]])
        if not merger:
            return
        summaries = concatenated([merger.forest, merger.loops])
        for id_ in summaries["id"].tolist():
            self._held.add(id_)
        if self.store:
            self.store.insert(summaries)
        self._release(merger.merged.tolist())
        self.scans.follow(merger.past, merger.forgotten.tolist())

    def settle(
        self, batch: Batch, changes: Changes, trial: GuessOutcome, poses: Collection[int]
    ) -> None:
        """A cycle has made these changes of the batch, and left the graph with these poses."""
        del self.deliveries[: len(batch.deliveries)]
        withdrawn = {id_ for delivery in self.deliveries for id_ in delivery.withdrawn}  # meanwhile
        self._strike_verdicts(batch.verdicts.keys() - withdrawn)
        ids, after = changes.edges["id"], changes.after
        self._waiting.remove(ids.tolist())
        if max(after.tolist(), default=0) > State.EVIDENCE:
            self._waiting.add(changes.edges[after == State.WAITING], poses)
            self.counts["judged_false"] += int(np.count_nonzero(after == State.BANNED))
            for state in self._history:
                self._let_go([n for n in ids[after == state].tolist() if n not in withdrawn], state)
            vetoed = (batch.verdicts.keys() | trial.contradicted.keys()) - withdrawn
            on_request = np.isin(ids, np.array(list(vetoed), np.uint64))
            self.vetoes.add(changes.edges[on_request & (after == State.BANNED)], changes.reasons)
        self.pending += len(self._waiting) - batch.pending
        if self.store:
            stored = np.where(after == State.WAITING, State.UNTESTED, after)
            self.store.restate(ids[stored <= State.EVIDENCE], stored[stored <= State.EVIDENCE])
        if self.rejections or changes.reasons:
            self._list_rejections(changes)
        if self.guess and self.guess is batch.guess:
            self._follow_trial(self.guess, trial)

    def forget_poses(self, keys: list[int]) -> None:
        """After a withdrawal; but not those that odometry has mentioned again since."""
        again = (pose_keys(delivery.added) for delivery in self.deliveries)
        self.poses.difference_update(set(keys).difference(*again))

    def note(self, name: str, value: Any) -> None:
        if self.store:
            self.store.note(name, value)

    def commit(self) -> None:
        """Write all changes so far. A failure shows in the store's `error`, and is tried again."""
        if self.store:
            self.store.note("counts", self.counts)
            self.store.flush()

    def _follow_trial(self, guess: PoseGuess, trial: GuessOutcome) -> None:
        """A guess ends when a closure agrees with it, or when too many have not."""
        refused = guess.refused + trial.new
        if trial.confirmed:
            self.set_guess(None)
        elif len(refused) >= PATIENCE:
            self.set_guess(None)
            self.unreject(list(refused))
        elif trial.new:
            self.set_guess(guess._replace(refused=refused))

    def _is_repeat(self, id_: int, source: int, target: int) -> bool:
        if id_ in self.vetoes or id_ in self.scans.merged:
            return True
        if (
            id_ in self._departed
            and (min(source, target), max(source, target)) not in self.pins.pairs
        ):
            return True
        return id_ in self._held

    def _unusable(self, source: int, target: int, closure: bool, limits: SparsifierSettings) -> str:
        """The cause, if forgetting has to refuse an edge."""
        if source == EARTH and limits.place_size:
            return NO_ABSOLUTE
        past = self.scans.past
        can_be_carried = closure and source != EARTH
        return past.refusal((source, target), self.poses, can_be_carried) if past.forgotten else ""

    def _count_odometry(self, source: int, target: int, limits: SparsifierSettings) -> str:
        """Gives the cause, if it has to be refused instead."""
        new = [key for key in (source, target) if key not in self.poses]
        if new and len(self.poses) + len(new) > limits.max_poses:
            return f"the graph has reached max_poses ({limits.max_poses})"
        for key in new:
            self.poses.add(key)
        return ""

    def _count_closure(self, source: int, target: int, limits: SparsifierSettings) -> str:
        """Likewise."""
        if missing_key(source, target, self.poses) is not None:
            if self.pending >= limits.max_pending:
                return f"max_pending ({limits.max_pending}) closures wait for their poses"
            self.pending += 1
        if source != EARTH:
            self.counts["loop_closures_seen"] += 1
        return ""

    def _strike_verdicts(self, ids: Collection[int]) -> None:
        if struck := self._verdicts.keys() & ids:
            self._verdicts = {n: why for n, why in self._verdicts.items() if n not in struck}
            self.note("verdicts", list(self._verdicts.items()))

    def _let_go(self, ids: list[int], state: State) -> None:
        """Remember their ids for as long as the graph's size warrants."""
        if not ids:
            return
        self._release(ids)
        history = self._history[state]
        history.extend(ids)
        self._departed.update(ids)
        capacity = max(_REMEMBERED_PER_POSE * len(self.poses), _LEAST_REMEMBERED)
        expired = [history.popleft() for _ in range(len(history) - capacity)]
        self._departed.difference_update(expired)
        if self.store:
            self.store.forget(ids, state == State.BANNED, len(expired))

    def _release(self, ids: list[int]) -> None:
        self._held.difference_update(ids)
        if self.store:
            self.store.delete(ids)

    def _list_rejections(self, changes: Changes) -> None:
        rejections = self.rejections
        for id_ in rejections.keys() & changes.edges["id"][~changes.false].tolist():
            del rejections[id_]
        rejections.update((rejection.id, rejection) for rejection in changes.rejections())
        for id_ in list(islice(rejections, max(len(rejections) - _MOST_REJECTIONS, 0))):
            del rejections[id_]
        if self.store:
            latest = list(islice(reversed(rejections.values()), _SAVED_REJECTIONS))
            self.note("rejections", [astuple(rejection) for rejection in reversed(latest)])


def pose_keys(edges: Edges) -> set[int]:
    """A pose exists once odometry mentions it."""
    odometry = ~edges["closure"]
    return {*edges["source"][odometry].tolist(), *edges["target"][odometry].tolist()}
