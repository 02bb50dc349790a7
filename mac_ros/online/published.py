"""The graph as a cycle left it, which any thread may read while the next one runs."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.graph.edges import Edges, concatenated, editions, no_edges
from mac_ros.online.spectrum import Spectrum
from mac_ros.skeleton.odometry import Odometry
from mac_ros.skeleton.pose_graph import PoseGraph


class Published(NamedTuple):
    odometry: Odometry
    ids: KeyArray  # of the retained closures, ascending
    closures: Edges  # in that order
    spectrum: Spectrum
    pinned: int
    reserve: int
    refused: int
    aliases: Mapping[int, int]  # from the id that loosened odometry is published under to its own

    @classmethod
    def of(
        cls,
        graph: PoseGraph,
        aliases: Mapping[int, int],
        earlier: "Published | None" = None,
        tight: bool = False,
    ) -> "Published":
        closures, ties, odometry = graph.closures, graph.odometry.ties, graph.odometry.frozen()
        slots = np.flatnonzero(closures.retained)
        pinned = np.flatnonzero(closures.pinned & closures.retained)
        ids = closures.edges["id"][slots]
        order = ids.argsort()
        same = earlier and np.array_equal(ids[order], earlier.ids)
        held = np.flatnonzero(closures.candidates())
        chosen = closures.retained[held]
        return cls(
            odometry,
            ids[order],
            earlier.closures if earlier and same else closures.edges.take(slots[order]),
            Spectrum(
                odometry,
                ties.links(ties.slots()),
                closures.links(pinned),
                closures.links(held),
                chosen,
                tight,
            ),
            len(pinned),
            len(held) - int(np.count_nonzero(chosen)),
            int(np.count_nonzero(closures.refused)),
            aliases,
        )

    def retained(self) -> Edges:
        """In order of their later poses."""
        source, target = self.closures["source"], self.closures["target"]
        return self.closures[np.lexsort((np.minimum(source, target), np.maximum(source, target)))]

    def graph(self) -> Edges:
        return concatenated([self._renamed(self.odometry.archive.edges()), self.retained()])

    def since(
        self, earlier: "Published", added: list[Edges], removed: list[Edges]
    ) -> tuple[Edges, Edges]:
        """What was added and removed, given the odometry that was."""
        came, went = self._renamed(concatenated(added)), self._renamed(concatenated(removed))
        if len(went):  # an edge that was withdrawn and sent again never left
            came, went = (
                came[~np.isin(came["id"], went["id"])],
                went[~np.isin(went["id"], came["id"])],
            )
        if self.closures is earlier.closures:
            return came, went
        return concatenated([came, self._beyond(earlier)]), concatenated(
            [went, earlier._beyond(self)]
        )

    def _renamed(self, odometry: Edges) -> Edges:
        """In place. To a back end, loosened odometry is another edge."""
        if self.aliases:
            names = editions(odometry)
            loosened = np.isin(names, np.array(list(self.aliases), np.uint64))
            odometry["id"][loosened] = names[loosened]
        return odometry

    def _beyond(self, other: "Published") -> Edges:
        if not (len(other.ids) and len(self.ids)):
            return self.closures if len(self.ids) else no_edges()
        return self.closures[
            other.ids.take(other.ids.searchsorted(self.ids), mode="clip") != self.ids
        ]
