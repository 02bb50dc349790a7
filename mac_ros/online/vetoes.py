"""Closures that were rejected on request. They are kept whole, so that this can be undone."""

from collections.abc import Iterable, Mapping
from itertools import islice

import numpy as np

from mac_ros.graph.edges import EDGE, Edges
from mac_ros.online.store import VETO, Records, Store

_MOST = 10_000  # at about 600 bytes each; an older one stays rejected for good


class Vetoes:
    """In the store's journal, each is the edge's record followed by the reason."""

    def __init__(self, store: Store | None) -> None:
        self._store = store
        self._records: dict[int, tuple[int, bytes]] = {}  # by id, oldest first: number and record
        self._number = 0

    def __contains__(self, id_: int) -> bool:
        return id_ in self._records

    def restore(self, records: Records) -> None:
        for (_, number), record in sorted(records.items()):
            if record:
                self._records[int(_edges_of([record])["id"][0])] = number, record
                self._number = number

    def edges(self) -> Edges:
        return _edges_of(record for _, record in self._records.values())

    def reasons(self) -> dict[int, str]:
        return {
            id_: record[EDGE.itemsize :].decode(errors="replace")
            for id_, (_, record) in self._records.items()
        }

    def add(self, edges: Edges, reasons: Mapping[int, str]) -> None:
        written: Records = {}
        for id_, edge in zip(edges["id"].tolist(), edges, strict=True):
            self._number += 1
            record = edge.tobytes() + reasons[id_].encode(errors="replace")
            self._records[id_] = self._number, record
            written[VETO, self._number] = record
        if self._store:
            self._store.record(written)
        self.take(list(islice(self._records, max(len(self._records) - _MOST, 0))))

    def take(self, ids: Iterable[int]) -> Edges:
        """Remove those that are here, and give their edges."""
        taken = [self._records.pop(id_) for id_ in ids if id_ in self._records]
        if self._store and taken:
            self._store.record({(VETO, number): None for number, _ in taken})
        return _edges_of(record for _, record in taken)


def _edges_of(records: Iterable[bytes]) -> Edges:
    return np.frombuffer(b"".join(record[: EDGE.itemsize] for record in records), EDGE)
