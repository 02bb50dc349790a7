"""The numbered hand-over of the graph from the sparsifier to a back end.

`graph` holds the odometry and the retained closures. `graph_with_evidence` holds the same and the
evidence too. A back end follows only one of them, so it never has to keep two topics in step.
"""

import secrets
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple
from enum import IntEnum
from functools import partial
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from mac_ros.arrays import KeyArray
from mac_ros.errors import InputError
from mac_ros.estimation.evidence import Evidence
from mac_ros.estimation.noise import SensorNoise
from mac_ros.geometry.geodesy import Datum
from mac_ros.graph.edges import EDGE, Edges, concatenated, no_edges
from mac_ros.graph.keys import EARTH, TRACK_SHIFT
from mac_ros.graph.moments import MOMENT
from mac_ros.graph.placement import Start
from mac_ros.maps.sent_keys import Receipt, SentKeys
from mac_ros.nodes import qos
from mac_ros.nodes.clouds import from_cloud, table_of, to_cloud
from mac_ros.nodes.delivery import PublishError
from mac_ros.sources.source import Keyframe

_ROW = np.dtype(
    [
        ("id", "<u8"),
        ("from", "<u8"),
        ("to", "<u8"),
        ("pose", "<f8", (7,)),
        ("information", "<f8", (6, 6)),
        ("weight", "<f8"),
        ("stamp", "<i8"),
        ("closure", "u1"),
        ("action", "u1"),
    ],
    align=True,
)
PIECE = 2500  # rows: just under 1 MB. A message of exactly this many is continued by the next
WITH_EVIDENCE = "_with_evidence"  # follows the name of `graph`, however that is remapped
_PACE = 0.1  # seconds between pieces, so that a back end's queue of 100 outlasts a 10 s solve
_SENSORS = "closures", "absolute", "odometry"
_MOMENT_COLUMNS = {"key": "to", "stamp": "stamp", "since": "id", "until": "from", "odom": "pose"}
_NO_SENT_KEYS = SentKeys()


class Action(IntEnum):
    ADD = 0
    REMOVE = 1
    KEYFRAME = 2  # no edge: where the robot's own odometry puts the pose `to`
    START = 3  # no edge: the first pose `to` of a session, seen from `from` or, if equal, the map
    # The rest are in graph_with_evidence alone.
    BELIEVE = 4  # a closure or an absolute measurement counts, whether it is retained or not
    RETRACT = 5  # `id` counts no more
    NOISE = 6  # `pose` begins with what is learnt of the sensor `id`, whose keys start at `to`
    DATUM = 7  # `pose` begins with the latitude, longitude and altitude of the fixes' origin
    END = 8  # the last row; `id` is the number at which `graph` ends the same hand-over
    RECEIPT = 9  # the closure that was sent with `from`, `to` and `stamp` has been through a cycle
    ALIAS = 10  # the track whose keys start at `from` was sent as that of `to`; EARTH for none
    PIN = 11  # the closure `id` is pinned, so no kernel may soften it
    MOMENT = 12  # odometry had the pose `to` at `pose` and `stamp`; its scans are of `id` to `from`


class Handover(NamedTuple):
    run: str  # changes when the sparsifier starts again
    number: int
    kind: str  # "whole", "change", or "idle", which only repeats the last number
    added: Edges
    removed: KeyArray
    keyframe: Keyframe | None
    starts: list[Start]
    continued: bool = False  # by the next message
    evidence: Evidence | None = None  # None on the topic that has none
    position: str = ""  # the run, and the number that this hand-over has on `graph`
    datum: Datum | None = None
    sent: SentKeys = _NO_SENT_KEYS


class Sender:
    """Thread-safe, so that the heartbeat goes on during a cycle."""

    def __init__(self, node: Node) -> None:
        self._lock, self._run = threading.Lock(), secrets.token_hex(4)
        name = node.resolve_topic_name("~/graph")
        # In this order, so that a back end which has found `graph` knows of the other.
        self._with_evidence = _Topic(node, name + WITH_EVIDENCE, self._run)
        self._graph = _Topic(node, "~/graph", self._run)
        self._standing = Evidence(no_edges(), no_edges()["id"], ())  # what each hand-over repeats
        self.position = f"{self._run} 0"  # of the last hand-over that is complete

    def send(
        self,
        kind: str,
        added: Edges,
        removed: Edges,
        keyframe: Keyframe | None,
        starts: Sequence[Start] = (),
        evidence: Evidence | None = None,
        datum: Datum | None = None,
        sent: SentKeys = _NO_SENT_KEYS,
    ) -> None:
        """In as many pieces as it takes. Without `evidence`, that stays as it is."""
        rows, frame = _graph_rows(added, removed, keyframe, starts), keyframe and keyframe.frame
        evidence = evidence or self._standing
        with self._lock:
            self._standing = self._standing._replace(noise=evidence.noise, pinned=evidence.pinned)
            topics = [self._graph.pieces(kind, rows, frame)]
            if self._with_evidence.publisher.get_subscription_count():
                rows = _with_evidence(rows, evidence, datum, sent, self._graph.number)
                topics.append(self._with_evidence.pieces(kind, rows, frame))
            else:
                self._with_evidence.number += 1
            for publish in filter(None, chain(*zip_longest(*topics))):
                publish()
            self.position = f"{self._run} {self._graph.number}"

    def heartbeat(self) -> None:
        """Lets a back end that came late, or missed the last message, notice. So does a piece."""
        if self._lock.acquire(blocking=False):
            try:
                for topic in (self._graph, self._with_evidence):
                    topic.publish(topic.number, "idle", np.zeros(0, _ROW), None)
            finally:
                self._lock.release()


class _Topic:
    def __init__(self, node: Node, name: str, run: str) -> None:
        self._node, self._run, self.number = node, run, 0
        self.publisher = node.create_publisher(PointCloud2, name, qos.LOSSLESS)
        self._last_piece = 0.0  # when one went out that is continued

    def pieces(
        self, kind: str, rows: np.ndarray, frame: str | None
    ) -> Iterator[Callable[[], None]]:
        """A call for each, which publishes it. All but the first are changes."""
        offsets = range(0, len(rows) + 1, PIECE)  # the last piece is short, if need be empty
        # Numbered in advance: should this break off, what follows is a gap and not its end.
        first, self.number = self.number + 1, self.number + len(offsets)
        return (
            partial(self.publish, number, "change" if at else kind, rows[at:][:PIECE], frame)
            for number, at in enumerate(offsets, first)
        )

    def publish(self, number: int, kind: str, rows: np.ndarray, frame: str | None) -> None:
        time.sleep(max(self._last_piece + _PACE - time.monotonic(), 0))
        label = f"{self._run} {number} {kind} {frame or ''}".strip()
        header = Header(stamp=self._node.get_clock().now().to_msg(), frame_id=label)
        with suppress(PublishError):  # a full queue: the back end finds the gap and asks
            self.publisher.publish(to_cloud(rows, header))
        self._last_piece = time.monotonic() if len(rows) == PIECE else 0.0


def _graph_rows(
    added: Edges, removed: Edges, keyframe: Keyframe | None, starts: Sequence[Start]
) -> np.ndarray:
    rows = np.zeros(len(removed) + len(added) + len(starts) + bool(keyframe), _ROW)
    if len(rows) >= PIECE:  # for a back end that solves each piece: no closure before its poses
        added = added[np.argsort(added["closure"], kind="stable")]
    rows[: len(removed)] = table_of(removed, _ROW)
    rows[len(removed) :][: len(added)] = table_of(added, _ROW)
    rows["action"][: len(removed)] = Action.REMOVE
    for row, session in zip(rows[len(removed) + len(added) :], starts, strict=False):
        row["action"], row["pose"], row["stamp"] = Action.START, session.pose, session.stamp
        row["from"] = session.key if session.parent is None else session.parent
        row["to"] = session.key
    if keyframe:
        rows["action"][-1], rows["to"][-1] = Action.KEYFRAME, keyframe.key
        rows["pose"][-1], rows["stamp"][-1] = keyframe.odom_T_body, keyframe.stamp
    return rows


def _with_evidence(
    graph: np.ndarray, evidence: Evidence, datum: Datum | None, sent: SentKeys, number: int
) -> np.ndarray:
    counts = [len(graph), len(evidence.retracted), len(evidence.added), len(evidence.noise)]
    counts += [len(sent.receipts), len(sent.aliases), len(evidence.pinned)]
    counts.append(0 if sent.moments is None else len(sent.moments))
    rows = np.zeros(sum(counts) + bool(datum) + 1, _ROW)
    parts = np.split(rows, np.cumsum(counts))
    first, retracted, believed, noise, receipts, aliases, pins, moments, end = parts
    if sent.moments is not None:
        moments["action"] = Action.MOMENT
        for name, column in _MOMENT_COLUMNS.items():
            moments[column] = sent.moments[name]
    pins["action"], pins["id"] = Action.PIN, evidence.pinned
    first[:], believed[:] = graph, table_of(evidence.added, _ROW)
    believed["action"] = Action.BELIEVE
    retracted["action"], retracted["id"] = Action.RETRACT, evidence.retracted
    for row, (sensor, first_key, *learnt) in zip(noise, map(astuple, evidence.noise), strict=True):
        row["action"], row["id"], row["to"] = Action.NOISE, _SENSORS.index(sensor), first_key
        row["pose"] = learnt
    receipts["action"], aliases["action"] = Action.RECEIPT, Action.ALIAS
    for row, receipt in zip(receipts, sent.receipts, strict=True):
        row["from"], row["to"], row["stamp"] = receipt
    for row, (track, sent_on) in zip(aliases, sent.aliases.items(), strict=True):
        row["from"] = track << TRACK_SHIFT
        row["to"] = EARTH if sent_on is None else sent_on << TRACK_SHIFT
    if datum:
        end["action"][0], end["pose"][0, :3] = Action.DATUM, datum
    end["action"][-1], end["id"][-1] = Action.END, number
    return rows


class HandoverPieces:
    """Puts a hand-over together again, so that nothing is solved from half a graph."""

    def __init__(self) -> None:
        self._held: list[Handover] = []

    def join(self, piece: Handover) -> Handover | None:
        """Take the next message in step, and give the hand-over that it completes."""
        if piece.kind == "whole":
            self._held = []
        if piece.kind != "idle":
            self._held.append(piece)
        if piece.continued or not self._held:
            return None
        pieces, self._held = self._held, []
        if len(pieces) == 1:
            return pieces[0]._replace(continued=False)
        added = [p.added for p in pieces]
        for k, later in enumerate(pieces):
            if len(later.removed):
                added[:k] = [edges[~np.isin(edges["id"], later.removed)] for edges in added[:k]]
        parts = [p.evidence for p in pieces if p.evidence]
        moments = [p.sent.moments for p in pieces if p.sent.moments is not None]
        return pieces[-1]._replace(
            kind=pieces[0].kind,
            continued=False,
            added=np.concatenate(added),
            removed=np.concatenate([p.removed for p in pieces]),
            keyframe=next((p.keyframe for p in pieces[::-1] if p.keyframe), None),
            starts=[start for p in pieces for start in p.starts],
            evidence=_joined(parts) if parts else None,
            position=next((p.position for p in pieces[::-1] if p.position), ""),
            datum=next((p.datum for p in pieces[::-1] if p.datum), None),
            sent=SentKeys(
                {track: alias for p in pieces for track, alias in p.sent.aliases.items()},
                tuple(receipt for p in pieces for receipt in p.sent.receipts),
                np.concatenate(moments) if moments else None,
            ),
        )


def _joined(parts: list[Evidence]) -> Evidence:
    added, retracted, noise, pinned, _ = zip(*parts, strict=True)
    return Evidence(
        concatenated(list(added)), np.concatenate(retracted), sum(noise, ()), np.concatenate(pinned)
    )


def read_handover(cloud: PointCloud2, with_evidence: bool = False) -> Handover:
    words = cloud.header.frame_id.split(" ", 3)
    if len(words) < 3 or not words[1].isdecimal() or words[2] not in ("whole", "change", "idle"):
        raise InputError(f"{cloud.header.frame_id[:40]!r} is not the label of a hand-over")
    rows, keyframe = from_cloud(cloud, _ROW), None
    for row in rows[rows["action"] == Action.KEYFRAME]:
        keyframe = Keyframe(
            int(row["to"]), row["pose"].copy(), int(row["stamp"]), "".join(words[3:])
        )
    added = rows[rows["action"] == Action.ADD].view(EDGE)  # the same bytes, less the action
    removed = rows["id"][rows["action"] == Action.REMOVE]
    starts = []
    for row in rows[rows["action"] == Action.START]:
        key, parent, pose = int(row["to"]), int(row["from"]), row["pose"].copy()
        starts.append(Start(key, int(row["stamp"]), pose, None if parent == key else parent))
    run, number, continued = words[0], int(words[1]), len(rows) == PIECE
    handover = Handover(run, number, words[2], added, removed, keyframe, starts, continued)
    if not with_evidence:
        return handover._replace(position=f"{run} {number}")
    ends = rows["id"][rows["action"] == Action.END]
    position = f"{run} {ends[-1]}" if len(ends) else ""
    origins = rows["pose"][rows["action"] == Action.DATUM, :3].tolist()
    datum = Datum(*origins[-1]) if origins else None
    evidence, sent = _evidence_in(rows), _sent_keys_in(rows)
    return handover._replace(evidence=evidence, position=position, datum=datum, sent=sent)


def _sent_keys_in(rows: np.ndarray) -> SentKeys:
    receipts = rows[rows["action"] == Action.RECEIPT][["from", "to", "stamp"]].tolist()
    aliases = {
        held >> TRACK_SHIFT: None if sent == EARTH else sent >> TRACK_SHIFT
        for held, sent in rows[rows["action"] == Action.ALIAS][["from", "to"]].tolist()
    }
    dated = rows[rows["action"] == Action.MOMENT]
    moments = np.zeros(len(dated), MOMENT)
    for name, column in _MOMENT_COLUMNS.items():
        moments[name] = dated[column]
    given = moments if len(moments) else None
    return SentKeys(aliases, tuple(Receipt(*receipt) for receipt in receipts), given)


def _evidence_in(rows: np.ndarray) -> Evidence:
    believed = rows[rows["action"] == Action.BELIEVE]
    believed["action"] = 0  # it lies in the padding of an edge
    noise = tuple(
        SensorNoise(_SENSORS[row["id"]], int(row["to"]), *row["pose"].tolist())
        for row in rows[(rows["action"] == Action.NOISE) & (rows["id"] < len(_SENSORS))]
    )
    retracted, pinned = (rows["id"][rows["action"] == n] for n in (Action.RETRACT, Action.PIN))
    return Evidence(believed.view(EDGE), retracted, noise, pinned)
