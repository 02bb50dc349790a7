"""Closures that came before their poses."""

from collections.abc import Container, Iterable

import numpy as np

from mac_ros.arrays import BoolArray
from mac_ros.graph.edges import EDGE, Edges
from mac_ros.graph.keys import EARTH


def missing_key(source: int, target: int, poses: Container[int]) -> int | None:
    """One that a closure has to wait for."""
    if target not in poses:
        return target
    return None if source in poses or source == EARTH else source


def placed(edges: Edges, poses: Container[int]) -> BoolArray:
    ends = zip(edges["source"].tolist(), edges["target"].tolist(), strict=True)
    return np.array([missing_key(source, target, poses) is None for source, target in ends], bool)


class WaitingClosures:
    """Each is filed under one key that it lacks, so those that wait on cost a cycle nothing."""

    def __init__(self) -> None:
        self._by_id: dict[int, tuple[int | None, bytes]] = {}  # that key, and the edge
        self._by_key: dict[int | None, list[int]] = {}  # ids

    def __len__(self) -> int:
        return len(self._by_id)

    def add(self, closures: Edges, poses: Container[int]) -> None:
        for edge in closures:
            id_, key = int(edge["id"]), missing_key(int(edge["source"]), int(edge["target"]), poses)
            self._by_id[id_] = key, edge.tobytes()
            self._by_key.setdefault(key, []).append(id_)

    def remove(self, ids: list[int]) -> None:
        for key in {self._by_id.pop(id_)[0] for id_ in self._by_id.keys() & ids}:
            if rest := [id_ for id_ in self._by_key.pop(key) if id_ in self._by_id]:
                self._by_key[key] = rest

    def ids(self) -> list[int]:
        return list(self._by_id)

    def filed_under(self, keys: Iterable[int]) -> list[int]:
        return [id_ for key in keys for id_ in self._by_key.get(key, ())]

    def find(self, ids: Iterable[int]) -> Edges:
        """Those that are here, each once."""
        records = [self._by_id[id_][1] for id_ in dict.fromkeys(ids) if id_ in self._by_id]
        return np.frombuffer(b"".join(records), EDGE)
