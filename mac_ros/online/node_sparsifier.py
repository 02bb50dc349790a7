"""What the node needs of a Sparsifier beyond the Python interface."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from types import MappingProxyType
from typing import Any

import numpy as np

from mac_ros.arrays import BoolArray, KeyArray
from mac_ros.graph.checks import Refusal
from mac_ros.graph.edges import Edges, concatenated
from mac_ros.graph.placement import Start
from mac_ros.graph.rows import check_rows
from mac_ros.online.listing import Listing
from mac_ros.online.overruling import Answer
from mac_ros.online.pins import Pins
from mac_ros.online.pipeline import Checkpoint
from mac_ros.online.published import Published
from mac_ros.online.sketch import Sketch
from mac_ros.online.sparsifier import Sparsifier
from mac_ros.online.store import Records
from mac_ros.online.table import State
from mac_ros.outliers.runs import supporters


class NodeSparsifier(Sparsifier):
    starts: Mapping[int, Start] = MappingProxyType({})  # where the map puts each session

    def receive(
        self, edges: Edges, withdrawn: KeyArray, invalid: int, source: Any, journal: Records
    ) -> list[Refusal]:
        """All that a source delivered at once, and its own state, stored in one transaction."""
        sound, _, refusals = check_rows(edges)
        with self._taking:
            self._inbox.withdraw(withdrawn.tolist())
            self._inbox.note("source", source)
            if self._store:
                self._store.record(journal)
            refusals += self._accept(sound, invalid + len(refusals))
            self._inbox.commit()
        return refusals

    def source_state(self) -> tuple[Any, Edges, Records]:
        """Before the first cycle: what a source needs to carry on after a restart."""
        odometry, closures, *_ = Checkpoint.of(self._published)
        edges = concatenated([odometry, closures, self._inbox.batch().net()[1]])
        if not self._store:
            return None, edges, {}
        return self._store.noted("source"), edges, self._store.load_journal()

    def resume(self, restore: Callable[[dict[str, Any], Edges, Records], None]) -> None:
        """Hand source_state() to a source. If it cannot use that, the store is named as damaged."""
        try:
            with self._store.reading() if self._store else nullcontext():
                state, held, journal = self.source_state()
                restore(state or {}, held, journal)
        except BaseException:
            if self._store:
                self._store.close()
            raise

    def has_tested(self, edges: Edges, believed: bool = False) -> BoolArray:
        """Right after a cycle: which of these it has taken into the graph, or also believes."""
        table, ids = self._sound_pipeline().table, edges["id"].tolist()
        rows, odometry = table.graph.constraints.find(ids), table.graph.odometry.archive.index_of
        if believed:
            rows = rows[table.state[rows] != State.REJECTED]
        closures = set(table.graph.constraints.ids[rows].tolist())
        return np.array([id_ in closures or id_ in odometry for id_ in ids], bool)

    def most_that_agree(self, closures: Edges) -> int:
        """Right after a cycle: how many of these tested closures fit one move of the robot."""
        pipeline = self._sound_pipeline()
        constraints = pipeline.graph.constraints
        factors = constraints.factors(constraints.find(closures["id"]))
        return int(supporters(pipeline.detector.estimate, factors).sum(axis=1).max())

    def sketch(self) -> Sketch:
        with self._cycling:
            pipeline = self._sound_pipeline()
            return Sketch.of(self._published, pipeline.table, pipeline.detector, self.starts)

    def survey(self) -> tuple[Sketch, Listing]:
        return self._survey(self.starts)

    def listing(self) -> Listing:
        return self._listing()

    def hold(self, pair: tuple[int, int], pinned: bool = True) -> None:
        """Like `pin`, but it brings back no closure that was rejected on request."""
        with self._changing():
            pins, pin = self._inbox.pins, Pins.between(*pair)
            self._inbox.set_pins(pins.plus(pin) if pinned else pins.less(pin))

    def pin_closures(self, ids: list[int], pinned: bool) -> Answer:
        """These alone, and not the others between their poses."""
        return self._pin(Pins(ids=frozenset(ids)), pinned)

    def forget_guess(self) -> None:
        with self._changing():
            if self._inbox.guess:
                self._inbox.set_guess(None)

    def note(self, name: str, value: Any) -> None:
        """Keep a JSON value in state_dir, if there is one."""
        with self._changing():
            self._inbox.note(name, value)

    def noted(self, name: str) -> Any:
        with self._taking:
            return self._store.noted(name) if self._store else None

    @property
    def published(self) -> Published:
        return self._published
