"""The numbered hand-over of the graph from the sparsifier to a back end."""

import secrets
import threading
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from mac_ros.arrays import KeyArray
from mac_ros.errors import InputError
from mac_ros.graph.edges import EDGE, Edges, no_edges
from mac_ros.nodes import qos
from mac_ros.nodes.clouds import from_cloud, table_of, to_cloud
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


class Action(IntEnum):
    ADD = 0
    REMOVE = 1
    KEYFRAME = 2  # no edge: where the robot's own odometry puts the pose `to`


class Handover(NamedTuple):
    run: str  # changes when the sparsifier starts again
    number: int
    kind: str  # "whole", "change", or "idle", which only repeats the last number
    added: Edges
    removed: KeyArray
    keyframe: Keyframe | None


class Sender:
    """Thread-safe, so that the heartbeat goes on during a cycle."""

    def __init__(self, node: Node) -> None:
        self._node, self._lock = node, threading.Lock()
        self._publisher = node.create_publisher(PointCloud2, "~/graph", qos.STREAM)
        self._run, self._number = secrets.token_hex(4), 0

    @property
    def position(self) -> str:
        return f"{self._run} {self._number}"

    def send(self, kind: str, added: Edges, removed: Edges, keyframe: Keyframe | None) -> None:
        rows = np.zeros(len(removed) + len(added) + bool(keyframe), _ROW)
        rows[: len(removed)] = table_of(removed, _ROW)
        rows[len(removed) :][: len(added)] = table_of(added, _ROW)
        rows["action"][: len(removed)] = Action.REMOVE
        if keyframe:
            rows["action"][-1], rows["to"][-1] = Action.KEYFRAME, keyframe.key
            rows["pose"][-1], rows["stamp"][-1] = keyframe.odom_T_body, keyframe.stamp
        with self._lock:
            self._number += kind != "idle"
            label = f"{self.position} {kind} {keyframe.frame if keyframe else ''}".strip()
            header = Header(stamp=self._node.get_clock().now().to_msg(), frame_id=label)
            self._publisher.publish(to_cloud(rows, header))

    def heartbeat(self) -> None:
        """Lets a back end that came late, or missed the last message, notice."""
        self.send("idle", no_edges(), no_edges(), None)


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
    return Handover(words[0], int(words[1]), words[2], added, removed, keyframe)
