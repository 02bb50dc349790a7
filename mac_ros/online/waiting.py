"""Closures that came before their poses."""

from collections.abc import Container, Iterable

import numpy as np

from mac_ros.arrays import BoolArray
from mac_ros.graph.edges import EDGE, Edges
from mac_ros.graph.keys import EARTH


class WaitingClosures:
    """Each is filed under one key that it lacks, so those that wait on cost a cycle nothing."""

    def __init__(self) -> None:
        self._by_key: dict[int, dict[int, bytes]] = {}  # then by id
        self._key_of: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self._key_of)

    def keep_unplaced(self, closures: Edges, poses: Container[int]) -> BoolArray:
        """Gives which of the closures have both their poses. The others wait here."""
        placed = np.ones(len(closures), bool)
        ends = zip(closures["source"].tolist(), closures["target"].tolist(), strict=True)
        for k, (a, b) in enumerate(ends):
            if b not in poses or (a not in poses and a != EARTH):
                id_, key = int(closures["id"][k]), a if b in poses else b
                self._by_key.setdefault(key, {})[id_] = closures[k].tobytes()
                self._key_of[id_], placed[k] = key, False
        return placed

    def called_by(self, keys: Iterable[int]) -> Edges:
        """Take out the closures that are filed under these keys."""
        return self.remove([id_ for key in keys for id_ in self._by_key.get(key, ())])

    def find(self, ids: list[int]) -> Edges:
        records = [
            self._by_key[self._key_of[id_]][id_]
            for id_ in dict.fromkeys(ids)
            if id_ in self._key_of
        ]
        return np.frombuffer(b"".join(records), EDGE)

    def remove(self, ids: list[int]) -> Edges:
        edges = self.find(ids)
        for id_ in edges["id"].tolist():
            key = self._key_of.pop(id_)
            del self._by_key[key][id_]
            if not self._by_key[key]:
                del self._by_key[key]
        return edges

    def edges(self) -> Edges:
        return self.find(list(self._key_of))
