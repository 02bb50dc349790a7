"""What a back end has to know to answer a front end in that front end's own keys."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import IndexArray, KeyArray
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import TRACK_SHIFT, track_of
from mac_ros.sources.source import Source

_MOST_RECEIPTS = 256  # each hand-over repeats them; enough for every pair among 16 robots
_INDEX = np.uint64((1 << TRACK_SHIFT) - 1)

# By the track that poses are held on: the one that they were sent on. None for a session whose
# keys a restarted front end has since given to other poses.
Aliases = Mapping[int, int | None]


class Receipt(NamedTuple):
    """A closure as it was sent. It has been through a cycle, and so have all sent before it."""

    source: int
    target: int
    stamp: int


class SentKeys(NamedTuple):
    aliases: Aliases = MappingProxyType({})
    receipts: tuple[Receipt, ...] = ()
    moments: np.ndarray | None = None  # of all poses whose measured steps have gone, if that is new

    def of(self, held: KeyArray) -> tuple[KeyArray, IndexArray]:
        """The front end's keys, ascending, and the rows of `held` that they name."""
        keys, named = held.copy(), np.ones(len(held), bool)
        tracks = track_of(held)
        for track, sent_on in self.aliases.items():
            rows = tracks == track
            if sent_on is None:
                named[rows] = False
            else:
                keys[rows] = held[rows] & _INDEX | np.uint64(sent_on << TRACK_SHIFT)
        keys, order = np.unique(keys[named], return_index=True)
        return keys, np.flatnonzero(named)[order]


def aliases_of(source: Source) -> Aliases:
    """Of the sessions that a front end began by counting its keys anew, and of those before."""
    aliases: dict[int, int | None] = {}
    latest: dict[int, int] = {}  # by the front end's track: the one that it is held on
    for start in source.starts:
        track = start.key >> TRACK_SHIFT
        sent_on = source.sent_as(start.key) >> TRACK_SHIFT
        if track != sent_on and track not in aliases:
            aliases[latest.get(sent_on, sent_on)] = None
            aliases[track] = sent_on
            latest[sent_on] = track
    return aliases


def with_receipts(
    receipts: tuple[Receipt, ...], edges: Edges, sent_as: Callable[[int], int]
) -> tuple[Receipt, ...]:
    """Only the last closure from one track to another counts, since a topic keeps its order."""
    closures = edges[edges["closure"]][["source", "target", "stamp"]].tolist()
    if not closures:
        return receipts
    new = [Receipt(sent_as(source), sent_as(target), stamp) for source, target, stamp in closures]
    latest: dict[tuple[int, int], Receipt] = {}
    for receipt in (*receipts, *new):
        tracks = receipt.source >> TRACK_SHIFT, receipt.target >> TRACK_SHIFT
        latest.pop(tracks, None)
        latest[tracks] = receipt
    return tuple(latest.values())[-_MOST_RECEIPTS:]
