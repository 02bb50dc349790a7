"""The latest of the closures that count as false, each with its reason."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple
from itertools import islice
from typing import Any

from mac_ros.outliers.verdicts import Rejection

_MOST = 10_000
_SAVED = 100  # they are written anew with every change


class RejectionLog:
    def __init__(self, saved: Iterable[Sequence[Any]] = ()) -> None:
        self._by_id = {row[0]: Rejection(*row) for row in saved}

    def update(self, cleared: list[int], new: list[Rejection]) -> None:
        """`cleared` are ids that count as false no longer."""
        by_id = self._by_id
        for id_ in cleared if by_id else ():
            by_id.pop(id_, None)
        by_id.update((rejection.id, rejection) for rejection in new)
        for id_ in list(islice(by_id, max(len(by_id) - _MOST, 0))):
            del by_id[id_]

    def latest(self) -> list[Rejection]:
        return list(self._by_id.values())

    def saved(self) -> list[tuple[Any, ...]]:
        return [astuple(each) for each in islice(reversed(self._by_id.values()), _SAVED)][::-1]
