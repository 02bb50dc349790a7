"""What the node needs of a Sparsifier beyond the Python interface."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from mac_ros.arrays import KeyArray
from mac_ros.graph.edges import Edges
from mac_ros.graph.factors import Refusal
from mac_ros.graph.placement import Start, in_map
from mac_ros.graph.poses import Trajectory
from mac_ros.online.sparsifier import Sparsifier
from mac_ros.online.store import Records
from mac_ros.online.table import State


class HostedSparsifier(Sparsifier):
    starts: Mapping[int, Start] = MappingProxyType({})  # where the map puts each session

    def receive(
        self, edges: Edges, withdrawn: KeyArray, invalid: int, source: Any, journal: Records
    ) -> list[Refusal]:
        """All that a source delivered at once, and its own state, stored in one transaction."""
        with self._taking:
            self._intake.withdraw(withdrawn)
            self._intake.notes["source"] = source
            if self._store:
                self._store.record(journal)
            return self._accept(edges, invalid)

    def source_state(self) -> tuple[Any, Edges, Records]:
        """Before the first cycle: what a source needs to carry on after a restart."""
        journal = self._store.load_journal() if self._store else {}
        return self._intake.notes.get("source"), self._ledger.table.edges, journal

    def estimate(self) -> Trajectory:
        """Rough poses, in the back end's map frame."""
        with self._cycling:
            estimate = self._ledger.estimate()
        return in_map(estimate, self.graph(), self.starts) if self.starts else estimate

    def dropped(self) -> Edges:
        """The closures held but not retained."""
        with self._cycling:
            table = self._ledger.table
            return table.edges[table.has(State.RESERVE, State.SUSPECT)]
