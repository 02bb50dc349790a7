"""All closures that a sparsifier holds, each with its state, its residual and the reason."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.geometry import poses
from mac_ros.graph.absolute import is_absolute, is_position, is_tilt
from mac_ros.graph.edges import Edges, concatenated
from mac_ros.graph.keys import TRACK_SHIFT, format_session
from mac_ros.graph.summaries import is_summary
from mac_ros.online.inbox import Inbox
from mac_ros.online.published import Published
from mac_ros.online.sketch import RefinedMap
from mac_ros.online.table import State

_REASONS = {
    "pinned": "on request",
    "retained": "selected",
    "dropped": "not selected",
    "believed": "",
    "rejected": "the rest of the graph contradicts it",  # where a restart has lost the figures
    "pending": "it waits for its poses or for a cycle",
}


class Closure(NamedTuple):
    """Or an absolute measurement, whose `source` is 2⁶⁴ − 1."""

    id: int
    source: int
    target: int
    state: str  # pinned, retained, dropped, rejected or pending; a sound absolute one is believed
    metres: float  # from what the refined map says; NaN while it lacks a pose
    degrees: float
    reason: str


class Outside(NamedTuple):
    """What the inbox adds to a listing. It is small, so input hardly waits while it is read."""

    untested: Edges
    vetoed: Edges
    withdrawn: list[int]  # since the last cycle
    reasons: dict[int, str]

    @classmethod
    def of(cls, inbox: Inbox) -> "Outside":
        withdrawn = [id_ for delivery in inbox.deliveries for id_ in delivery.withdrawn]
        reasons = {id_: rejection.reason for id_, rejection in inbox.rejections.items()}
        reasons.update(inbox.vetoes.reasons())
        return cls(inbox.untested(), inbox.vetoes.edges(), withdrawn, reasons)


class Listing(NamedTuple):
    """A snapshot, which any thread may read."""

    edges: Edges
    states: np.ndarray  # as in a Closure
    reasons: dict[int, str]  # by id, of the rejected

    @classmethod
    def of(cls, published: Published, outside: Outside) -> "Listing":
        """The states are those of the last cycle. Tilts get no verdict, so they are left out."""
        edges, states = published.closures()
        words = np.full(len(edges), "dropped", object)
        words[is_absolute(edges)] = "believed"
        words[states == State.RETAINED] = "retained"
        words[states == State.REJECTED] = "rejected"
        words[np.isin(edges["id"], published.pinned)] = "pinned"
        stays = ~np.isin(edges["id"], np.array(outside.withdrawn, np.uint64)) & ~is_tilt(edges)
        pending = outside.untested[outside.untested["closure"] & ~is_tilt(outside.untested)]
        others = ["pending"] * len(pending) + ["rejected"] * len(outside.vetoed)
        return cls(
            concatenated([edges[stays], pending, outside.vetoed]),
            np.append(words[stays], np.array(others, object)),
            outside.reasons,
        )

    def having(self, *states: str) -> "Listing":
        chosen = np.isin(self.states, states)
        return Listing(self.edges[chosen], self.states[chosen], self.reasons)

    def closures(self, refined: RefinedMap) -> list[Closure]:
        """In order of their later poses."""
        counting = self.having("pinned", "retained", "dropped").edges
        joins = Counter(_sessions(*ends) for ends in counting[["source", "target"]].tolist())
        rows = self.edges[["id", "source", "target"]].tolist()
        summaries = set(self.edges["id"][is_summary(self.edges["id"])].tolist())
        residuals, closures = _residuals(self.edges, refined), []
        for (id_, source, target), state, residual in zip(
            rows, self.states, residuals, strict=True
        ):
            reason = _REASONS[state]
            sessions = _sessions(source, target)
            metres, degrees = residual.tolist()
            if state == "rejected":
                reason = self.reasons.get(id_, reason)
            elif id_ in summaries:
                reason = "it stands for forgotten poses"
            elif joins[sessions] and sessions[0] != sessions[1] and state != "pending":
                reason = _joining(sessions, joins[sessions])
            closures.append(Closure(id_, source, target, state, metres, degrees, reason))
        order = np.lexsort((self.edges["id"], self.edges["target"], _later(self.edges)))
        return [closures[k] for k in order]


def _residuals(edges: Edges, refined: RefinedMap) -> FloatArray:
    """(n, 2): the metres and degrees by which each measurement differs from these poses."""
    absolute, result = is_absolute(edges), np.full((len(edges), 2), np.nan)
    trajectory, local_T_map = refined
    known = np.isin(edges["source"], trajectory.keys)
    if local_T_map is None:
        local_T_map = poses.IDENTITY
    else:
        known |= absolute
    known &= np.isin(edges["target"], trajectory.keys)
    edges, absolute = edges[known], absolute[known]
    map_T_source = np.tile(poses.inverse(local_T_map), (len(edges), 1))
    map_T_source[~absolute] = trajectory.at(edges["source"][~absolute])
    source_T_target = poses.between(map_T_source, trajectory.at(edges["target"]))
    gap = poses.between(edges["pose"], source_T_target)
    metres = np.linalg.norm(gap[:, :3], axis=1)
    degrees = np.degrees(np.linalg.norm(poses.rotation_vector(gap[:, 3:]), axis=1))

    position = is_position(edges)  # of an antenna, and judged on the level
    given, body = edges["pose"][position], source_T_target[position]
    antenna = body[:, :3] + poses.rotate(body[:, 3:], given[:, 3:6])
    metres[position] = np.linalg.norm((antenna - given[:, :3])[:, :2], axis=1)
    degrees[position] = np.nan
    result[known] = np.column_stack([metres, degrees])
    return result


def _later(edges: Edges) -> np.ndarray:
    later = np.maximum(edges["source"], edges["target"])
    return np.where(is_absolute(edges), edges["target"], later)


def _sessions(source: int, target: int) -> tuple[int, int]:
    return min(source, target) >> TRACK_SHIFT, max(source, target) >> TRACK_SHIFT


def _joining(sessions: tuple[int, int], closures: int) -> str:
    names = " and ".join(map(format_session, sessions))
    if closures == 1:
        return f"it alone joins sessions {names}"
    return f"one of {closures} that join sessions {names}"
