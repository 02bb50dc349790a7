"""The operator's desk: a sparsifier's closures and sessions under the names that their source gave.

The node and the commands share it, so a running map and a saved one take the same words.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from mac_ros.errors import InputError
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import (
    EARTH,
    TRACK_SHIFT,
    format_key,
    format_session,
    parse_key,
    parse_session,
)
from mac_ros.graph.placement import stamps_of
from mac_ros.graph.stamps import pose_stamps
from mac_ros.maps.session_ties import placement_of, spans_of, starts_without
from mac_ros.online.listing import Listing
from mac_ros.online.node_sparsifier import NodeSparsifier
from mac_ros.online.overruling import Answer
from mac_ros.online.sketch import RefinedMap
from mac_ros.sources.source import Source

SCAN_VERBS = "protect", "unprotect", "release"
VERBS = "reject", "unreject", "pin", "unpin", "drop_session", *SCAN_VERBS
_REASON = "rejected by the operator"

Names: TypeAlias = Callable[[int, int, int], tuple[str, str] | None]  # from an id and two keys


class Desk:
    """Use it between cycles, and while nothing else uses the source."""

    def __init__(self, sparsifier: NodeSparsifier, source: Source, names: Names) -> None:
        self._sparsifier, self._source, self._names = sparsifier, source, names

    def name(self, id_: int, source: int, target: int) -> tuple[str, str]:
        first, second = self._names(id_, source, target) or map(format_key, (source, target))
        return "earth" if source == EARTH else first.strip(), second.strip()

    def describe(self, listing: Listing, refined: RefinedMap) -> dict[str, Any]:
        return {"sessions": self._sessions(refined), "closures": self._closures(listing, refined)}

    def _closures(self, listing: Listing, refined: RefinedMap) -> list[dict[str, Any]]:
        """As JSON has them. An id is text, since a double would lose its last digits."""
        rows = []
        for closure in listing.closures(refined):
            first, second = self.name(*closure[:3])
            row: dict[str, Any] = {"from": first, "to": second, "state": closure.state}
            for unit, value in (("metres", closure.metres), ("degrees", closure.degrees)):
                row[unit] = None if math.isnan(value) else round(value, 4)
            rows.append(row | {"reason": closure.reason, "id": str(closure.id)})
        return rows

    def _sessions(self, refined: RefinedMap) -> list[dict[str, Any]]:
        published, keys = self._sparsifier.published, refined.trajectory.keys
        stamps = pose_stamps(published.graph(), keys, stamps_of(self._sparsifier.starts))
        return [
            {
                "session": format_session(track),
                "poses": len(keys[rows]),
                "began": int(stamps[rows][0] or stamps[rows][:2][-1]) / 1e9 or None,
                "placement": placement_of(published, int(keys[rows][-1])),
            }
            for track, rows in spans_of(refined.trajectory).items()
        ]

    def obey(self, verb: str, text: str) -> Answer:
        """`text` names a closure, a pose or a session. What follows a # in it is a remark."""
        words = text.partition("#")[0].replace("->", " ").replace(",", " ").split()
        try:
            if verb == "drop_session":
                return self._drop_session(parse_session(" ".join(words)))
            if verb in SCAN_VERBS:
                return self._on_scan(verb, self._source.key_named(" ".join(words)))
            named = self._named(words)
            if verb in ("pin", "unpin"):
                return self._pin(named, _keys(words), pinned=verb == "pin")
            if verb == "reject":
                return self._sparsifier.reject(named["id"], _REASON)
            return self._sparsifier.unreject(named["id"])
        except InputError as error:
            return Answer(False, str(error))

    def _on_scan(self, verb: str, key: int) -> Answer:
        if verb == "release":
            self._sparsifier.release(key)
            return Answer(True, "its scan counts as deleted")
        self._sparsifier.protect(key, verb == "protect")
        return Answer(True, f"{verb}ed")

    def _named(self, words: list[str]) -> Edges:
        """The closures with this id, or between two poses of these names, or else of these keys."""
        edges = self._sparsifier.listing().edges
        rows = edges[["id", "source", "target"]].tolist()
        with_id = edges[np.array([[str(id_)] == words for id_, _, _ in rows], bool)]
        if len(with_id):
            return with_id
        if len(words) != 2:
            text = " ".join(words)[:60]
            raise InputError(
                f"{text!r} is not two keys or stamps, as in '17 250', and no closure's id"
            )
        named = edges[np.array([set(self.name(*row)) == set(words) for row in rows], bool)]
        if len({frozenset(ends) for ends in named[["source", "target"]].tolist()}) > 1:
            ids = ", ".join(map(str, named["id"].tolist()))
            raise InputError(f"several sessions have used that name, so give one of the ids {ids}")
        if len(named):
            return named
        keys = set(_keys(words))
        return edges[np.array([set(ends) == keys for _, *ends in rows], bool)]

    def _pin(self, named: Edges, keys: list[int], pinned: bool) -> Answer:
        """Two keys name all closures between them, also those to come. Other names do not."""
        if is_absolute(named).any():
            raise InputError("only a closure between two poses can be pinned")
        pairs = named[["source", "target"]].tolist()
        are_keys = len(keys) == 2 and (pairs or self._could_be_keys(keys))
        if are_keys and all(set(pair) == set(keys) for pair in pairs):
            return self._sparsifier.pin(keys[0], keys[1], pinned)
        if not len(named):
            raise InputError("no such closure is held")
        return self._sparsifier.pin_closures(named["id"].tolist(), pinned)

    def _could_be_keys(self, keys: list[int]) -> bool:
        """A mistyped stamp in nanoseconds reads as a key, but of a session far in the future."""
        newest = self._source.latest_keyframe
        if self._source.settings.source != "odometry" or not newest:
            return True
        return max(keys) >> TRACK_SHIFT <= newest.key >> TRACK_SHIFT

    def _drop_session(self, session: int) -> Answer:
        """The last cycle must have seen all input."""
        sketch, newest = self._sparsifier.sketch(), self._source.latest_keyframe
        answer = self._sparsifier.drop_session(session)
        if answer.done:
            for start in starts_without(sketch, session, newest.key if newest else None):
                self._source.place(start)
            self._source.drop_session(session)
        return answer


def _keys(words: list[str]) -> list[int]:
    try:
        return [parse_key(word) for word in words]
    except InputError:
        return []
