"""What a caller may overrule. Each function changes the inbox, and says what it did or why not."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray
from mac_ros.graph.absolute import is_absolute, is_tilt
from mac_ros.graph.edges import Edges, concatenated
from mac_ros.graph.keys import TRACK_SHIFT, format_session, track_of
from mac_ros.graph.summaries import is_summary
from mac_ros.online.inbox import Inbox
from mac_ros.online.pins import Pins
from mac_ros.online.pose_guess import PoseGuess
from mac_ros.online.published import Published
from mac_ros.online.table import State


class Answer(NamedTuple):
    done: bool
    text: str  # what was done, or why it could not be


def reject(inbox: Inbox, published: Published, ids: list[int], reason: str) -> Answer:
    summary = is_summary(np.array(ids, np.uint64))
    if len(ids) and summary.all():
        return Answer(False, "it stands for forgotten poses, and the verdicts on those are final")
    ids = [id_ for id_, final in zip(ids, summary, strict=True) if not final]
    inbox.reject(ids, reason)
    constraints = published.measurements.constraints
    edges = concatenated([constraints.edges(constraints.find(ids)), inbox.untested(ids)])
    edges = edges[edges["closure"] & inbox.holds(edges)]
    if not len(edges):
        if any(id_ in inbox.vetoes for id_ in ids):
            return Answer(True, "it is rejected already")
        return Answer(False, "no such closure is held")
    stays = _covered(edges, inbox.pins)
    cause = "pinned, so unpin first"
    if published.settings.irrevocable and not stays.all():
        stays |= np.isin(edges["id"], constraints.ids[published.rows[State.RETAINED]])
        cause = "retained under irrevocable"
    if stays.all():
        return Answer(False, f"it is {cause}")
    rest = f"; the others are {cause}" if stays.any() else ""
    return Answer(True, f"rejected {_closures(np.count_nonzero(~stays))}{rest}")


def unreject(inbox: Inbox, published: Published, ids: list[int]) -> Answer:
    if count := inbox.unreject(ids):
        return Answer(True, f"gave {_closures(count)} back to the outlier test")
    rows = published.measurements.constraints.find(ids)
    if np.isin(rows, published.rows[State.REJECTED]).any():
        return Answer(False, "it is the outlier test that rejects it: pin it to overrule that")
    return Answer(False, "it is not rejected" if len(rows) else "no such closure is held")


def pin(inbox: Inbox, published: Published, pins: Pins) -> Answer:
    vetoed = inbox.vetoes.edges()
    inbox.unreject(vetoed["id"][_covered(vetoed, pins)].tolist())
    inbox.set_pins(inbox.pins.plus(pins))
    if count := len(_held_under(inbox, published, pins)):
        return Answer(True, f"pinned {_closures(count)}")
    return Answer(True, "no closure is held between these keys, and any that comes will be pinned")


def unpin(inbox: Inbox, published: Published, pins: Pins) -> Answer:
    """Also lifts any other pin that covers these closures."""
    edges, before = _held_under(inbox, published, pins), inbox.pins
    pairs = frozenset((min(ends), max(ends)) for ends in edges[["source", "target"]].tolist())
    inbox.set_pins(before.less(pins).less(Pins(pairs, frozenset(edges["id"].tolist()))))
    return Answer(False, "it is not pinned") if inbox.pins == before else Answer(True, "unpinned")


def drop_session(inbox: Inbox, published: Published, session: int) -> Answer:
    odometry = published.measurements.odometry.archive.edges()
    edges = concatenated([odometry, published.closures()[0], inbox.untested()])
    edges = edges[inbox.holds(edges)]
    sessions = np.unique(track_of(edges["target"][~edges["closure"]])).tolist()
    if session not in sessions:
        names = ", ".join(map(format_session, sessions)) or "none"
        return Answer(False, f"there is no such session: the graph has {names}")
    if len(sessions) == 1:
        return Answer(False, "it is the only session: reset empties the graph")
    if published.settings.irrevocable:
        return Answer(False, "nothing leaves the graph under irrevocable")
    edges, vetoed = edges[_touching(edges, session)], inbox.vetoes.edges()
    if session in published.past.horizons or is_summary(edges["id"]).any():
        return Answer(False, "it has been merged into the map for good")
    inbox.drop(edges["id"].tolist() + vetoed["id"][_touching(vetoed, session)].tolist())
    pairs = (pair for pair in inbox.pins.pairs if session in (key >> TRACK_SHIFT for key in pair))
    inbox.set_pins(inbox.pins.less(Pins(frozenset(pairs), frozenset(edges["id"].tolist()))))
    if inbox.guess and _touching(inbox.guess.edge, session).any():
        inbox.set_guess(None)
    edges = edges[~is_tilt(edges)]
    steps, fixes = np.count_nonzero(~edges["closure"]), np.count_nonzero(is_absolute(edges))
    text = f"dropped {steps} odometry edges and {_closures(len(edges) - steps - fixes)}"
    return Answer(True, f"{text}, with {fixes} fixes" if fixes else text)


def place(inbox: Inbox, published: Published, edge: Edges) -> Answer:
    odometry = published.measurements.odometry
    untested = inbox.untested()
    steps = untested[~untested["closure"]]
    keys = np.concatenate([odometry.keys[list(odometry.starts)], steps["source"], steps["target"]])
    if not (track_of(keys) < track_of(edge["target"])).any():
        return Answer(False, "this session is the map itself, which a guess does not move")
    inbox.set_guess(PoseGuess(edge))
    return Answer(True, "the session's closures to the map will be tested against this pose")


def _held_under(inbox: Inbox, published: Published, pins: Pins) -> Edges:
    constraints, keys = published.measurements.constraints, published.measurements.odometry.keys
    rows = np.flatnonzero(pins.cover(constraints.ids, keys[constraints.i], keys[constraints.j]))
    edges = concatenated([constraints.edges(rows), inbox.untested()])
    edges = edges[_covered(edges, pins) & edges["closure"]]
    return edges[inbox.holds(edges)]


def _covered(edges: Edges, pins: Pins) -> BoolArray:
    return pins.cover(edges["id"], edges["source"], edges["target"])


def _touching(edges: Edges, session: int) -> BoolArray:
    at_source = (track_of(edges["source"]) == session) & ~is_absolute(edges)
    return at_source | (track_of(edges["target"]) == session)


def _closures(count: int | np.integer) -> str:
    return "1 closure" if count == 1 else f"{count} closures"
