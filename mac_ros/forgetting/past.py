"""All that forgetting has to remember from one merger to the next."""

import json
import zlib
from collections.abc import Container, Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.forgetting.places import SETTLED
from mac_ros.graph.edges import Edges
from mac_ros.graph.heirs import Heirs
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.graph.summaries import is_summary

# The merged edges that could come again, since both their poses can still be named.
MERGED = np.dtype([("id", "<u8"), ("source", "<u8"), ("target", "<u8")])


class Past(NamedTuple):
    """It never changes. A graph that has forgotten nothing has the default one."""

    settled: np.ndarray = np.zeros(0, SETTLED)
    heirs: Heirs = Heirs()
    merged: np.ndarray = np.zeros(0, MERGED)
    horizons: Mapping[int, int] = MappingProxyType({})  # by track: its highest forgotten key
    forgotten: int = 0  # poses so far
    summaries: int = 0  # edges so far
    merged_at: int = 0  # the poses that had come by the last merger

    @property
    def released(self) -> KeyArray:
        """Of the poses that are still in the graph."""
        return self.settled["key"][self.settled["released"]]

    @property
    def has_merged(self) -> bool:
        return self.summaries > 0

    def has_passed(self, key: int) -> bool:
        """Of a key that the graph lacks: whether it is forgotten, and not still to come."""
        return key <= self.horizons.get(key >> TRACK_SHIFT, -1)

    def followed_by(
        self, settled: np.ndarray, heirs: Heirs, merged: Edges, summaries: int, poses_seen: int
    ) -> "Past":
        """After a merger that leaves these `heirs`, and so many summaries for the `merged`."""
        forgotten, horizons = heirs.rows["key"], dict(self.horizons)
        for key in forgotten.tolist():
            horizons[key >> TRACK_SHIFT] = max(key, horizons.get(key >> TRACK_SHIFT, 0))
        settled = settled[~np.isin(settled["key"], forgotten)]
        heirs = self.heirs.followed_by(heirs, poses_seen)
        measured = merged[["id", "source", "target"]][~is_summary(merged["id"])].astype(MERGED)
        edges, named = (
            np.append(self.merged, measured),
            np.append(settled["key"], heirs.rows["key"]),
        )
        edges = edges[np.isin(edges["source"], named) & np.isin(edges["target"], named)]
        counts = self.forgotten + len(forgotten), self.summaries + summaries, poses_seen
        return Past(settled, heirs, edges, horizons, *counts)

    def refusal(self, keys: Iterable[int], poses: Container[int], can_be_carried: bool) -> str:
        """Why an edge with these keys is too late for a graph of these poses, if it is."""
        for key in keys:
            if self.has_passed(key) and key not in poses:
                if not can_be_carried:
                    return "one of its poses has been forgotten"
                if key not in self.heirs:
                    return "one of its poses was forgotten too long ago: delete released scans"
        return ""

    def records(self) -> list[bytes]:
        counts = json.dumps([list(self.horizons.values()), *self[4:]]).encode()
        parts = self.settled.tobytes(), self.heirs.rows.tobytes(), self.merged.tobytes(), counts
        return [zlib.compress(part, 1) for part in parts]

    @classmethod
    def of(cls, records: list[bytes]) -> "Past":
        if not records:
            return cls()
        settled, heirs, merged, counts = map(zlib.decompress, records)
        highest, *numbers = json.loads(counts)
        horizons = {key >> TRACK_SHIFT: key for key in highest}
        tables = np.frombuffer(settled, SETTLED), Heirs(heirs), np.frombuffer(merged, MERGED)
        return cls(*tables, horizons, *numbers)
