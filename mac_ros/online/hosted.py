"""What the node needs of a Sparsifier beyond the Python interface."""

from typing import Any

from mac_ros.arrays import KeyArray
from mac_ros.graph.edges import Edges
from mac_ros.graph.factors import Refusal
from mac_ros.graph.poses import Trajectory
from mac_ros.online.sparsifier import Sparsifier
from mac_ros.online.table import State


class HostedSparsifier(Sparsifier):
    def receive(
        self, edges: Edges, withdrawn: KeyArray, invalid: int, source: Any
    ) -> list[Refusal]:
        """All that a source delivered at once, and its own state, stored in one transaction."""
        with self._taking:
            self._intake.withdraw(withdrawn)
            self._intake.notes["source"] = source
            return self._accept(edges, invalid)

    def source_state(self) -> tuple[Any, Edges]:
        """Before the first cycle: what a source needs to carry on after a restart."""
        return self._intake.notes.get("source"), self._ledger.table.edges

    def estimate(self) -> Trajectory:
        with self._cycling:
            return self._ledger.estimate()

    def dropped(self) -> Edges:
        """The closures held but not retained."""
        with self._cycling:
            table = self._ledger.table
            return table.edges[table.has(State.RESERVE, State.SUSPECT)]
