"""The numbered hand-over of the graph from the sparsifier to a back end."""

import secrets
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from mac_ros.arrays import KeyArray
from mac_ros.errors import InputError
from mac_ros.graph.edges import EDGE, Edges
from mac_ros.graph.placement import Start
from mac_ros.nodes import qos
from mac_ros.nodes.clouds import from_cloud, table_of, to_cloud
from mac_ros.nodes.delivery import PublishError
from mac_ros.sources.base import Keyframe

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
_PACE = 0.1  # seconds between pieces, so that a back end's queue of 100 outlasts a 10 s solve


class Action(IntEnum):
    ADD = 0
    REMOVE = 1
    KEYFRAME = 2  # no edge: where the robot's own odometry puts the pose `to`
    START = 3  # no edge: the first pose `to` of a session, seen from `from` or, if equal, the map


class Handover(NamedTuple):
    run: str  # changes when the sparsifier starts again
    number: int
    kind: str  # "whole", "change", or "idle", which only repeats the last number
    added: Edges
    removed: KeyArray
    keyframe: Keyframe | None
    starts: list[Start]
    continued: bool = False  # by the next message


class Sender:
    """Thread-safe, so that the heartbeat goes on during a cycle."""

    def __init__(self, node: Node) -> None:
        self._node, self._lock = node, threading.Lock()
        self._publisher = node.create_publisher(PointCloud2, "~/graph", qos.LOSSLESS)
        self._run, self._number = secrets.token_hex(4), 0
        self.position = f"{self._run} 0"  # of the last hand-over that is complete

    def send(
        self,
        kind: str,
        added: Edges,
        removed: Edges,
        keyframe: Keyframe | None,
        starts: Sequence[Start] = (),
    ) -> None:
        """In as many pieces as it takes; all but the first are changes."""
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
        offsets = range(0, len(rows) + 1, PIECE)  # the last piece is short, if need be empty
        with self._lock:
            # Numbered in advance: should this break off, what follows is a gap and not its end.
            first, self._number = self._number + 1, self._number + len(offsets)
            for number, offset in enumerate(offsets, first):
                if offset:
                    time.sleep(_PACE)
                piece = rows[offset : offset + PIECE]
                self._publish(number, "change" if offset else kind, piece, keyframe)
            self.position = f"{self._run} {self._number}"

    def heartbeat(self) -> None:
        """Lets a back end that came late, or missed the last message, notice. So does a piece."""
        if self._lock.acquire(blocking=False):
            try:
                self._publish(self._number, "idle", np.zeros(0, _ROW), None)
            finally:
                self._lock.release()

    def _publish(self, number: int, kind: str, rows: np.ndarray, keyframe: Keyframe | None) -> None:
        label = f"{self._run} {number} {kind} {keyframe.frame if keyframe else ''}".strip()
        header = Header(stamp=self._node.get_clock().now().to_msg(), frame_id=label)
        with suppress(PublishError):  # a full queue: the back end finds the gap and asks
            self._publisher.publish(to_cloud(rows, header))


class Pieces:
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
        return pieces[-1]._replace(
            kind=pieces[0].kind,
            continued=False,
            added=np.concatenate(added),
            removed=np.concatenate([p.removed for p in pieces]),
            keyframe=next((p.keyframe for p in pieces[::-1] if p.keyframe), None),
            starts=[start for p in pieces for start in p.starts],
        )


def read_handover(cloud: PointCloud2) -> Handover:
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
    continued = len(rows) == PIECE
    return Handover(words[0], int(words[1]), words[2], added, removed, keyframe, starts, continued)
