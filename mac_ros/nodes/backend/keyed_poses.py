"""The topic `keyed_poses`: the corrected poses that have moved, under the front end's keys."""

import secrets
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from sensor_msgs.msg import PointCloud2

from mac_ros.errors import MacRosError
from mac_ros.geometry.poses import Trajectory
from mac_ros.maps.map_view import MapView
from mac_ros.maps.sent_keys import SentKeys
from mac_ros.maps.told_poses import ToldPoses
from mac_ros.nodes import qos
from mac_ros.nodes.clouds import to_cloud
from mac_ros.nodes.worker_node import WorkerNode

# docs/interfaces.md describes this table, and include/mac_ros/client.hpp reads it.
_ROW = np.dtype(
    [("key", "<u8"), ("pose", "<f8", (7,)), ("stamp", "<i8"), ("from", "<u8"), ("receipt", "u1")],
    align=True,
)
_HEARTBEAT = 1.0  # seconds in which a subscriber that has missed a message finds that out


class KeyedAnswer(NamedTuple):
    view: MapView
    sent: SentKeys
    refined: bool


class KeyedPoses:
    """Any thread may set `answer`. The messages are built on a thread of their own."""

    def __init__(self, node: WorkerNode) -> None:
        self.answer: KeyedAnswer | None = None
        self._node = node
        self._publisher = node.create_publisher(PointCloud2, "~/keyed_poses", qos.STREAM)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="keyed_poses")
        self._job: Future | None = None
        self._submitted: KeyedAnswer | None = None
        self._submitted_at = 0.0
        self._subscribers = 0
        # The rest belongs to that thread.
        self._run = secrets.token_hex(4)
        self._number = 0
        self._told: ToldPoses | None = None
        self._published: KeyedAnswer | None = None
        self._receipts = np.zeros(0, _ROW)
        node.offer("resend_poses", self._resend, self._thread)

    def tend(self) -> None:
        """On a timer. A new subscriber gets all poses, and without one nothing is built."""
        answer = self.answer
        if not answer or (self._job and not self._job.done()):
            return
        subscribers = self._publisher.get_subscription_count()
        joined = subscribers > self._subscribers
        self._subscribers = subscribers
        quiet = time.monotonic() - self._submitted_at > _HEARTBEAT
        if subscribers and (joined or quiet or answer is not self._submitted):
            self._submitted = answer
            self._submitted_at = time.monotonic()
            self._job = self._thread.submit(self._publish_or_log, joined)

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _resend(self) -> str:
        return f"sent {self._publish(whole=True)} poses"

    def _publish_or_log(self, whole: bool) -> None:
        try:
            self._publish(whole)
        except Exception as error:  # the node must outlive any one message
            self._told = None
            if self._node.context.ok():
                text = f"could not publish the keyed_poses: {error!r}"
                self._node.log_rarely("keyed_poses", text, error=True)

    def _publish(self, whole: bool) -> int:
        """Gives the number of poses in the message."""
        answer = self.answer
        if not answer:
            raise MacRosError("there are no poses yet")
        kind, table = "change", np.zeros(0, _ROW)
        if whole or not self._told or answer is not self._published:
            table = _poses_of(answer)
            self._receipts = _receipts_of(answer, table)
            trajectory = Trajectory(table["key"], table["pose"])
            moved = self._told.moved(trajectory) if self._told and not whole else None
            if moved is None:
                kind, self._told = "whole", ToldPoses(trajectory)
            else:
                table = table[moved]
        self._published = answer
        self._number += 1
        header = self._node.header()
        quality = "refined" if answer.refined else "rough"
        header.frame_id = f"{self._run} {self._number} {kind} {quality}"
        rows = np.zeros(len(table) + len(self._receipts), _ROW)  # concatenate drops the padding
        rows[: len(table)] = table
        rows[len(table) :] = self._receipts
        self._publisher.publish(to_cloud(rows, header))
        return len(table)


def _poses_of(answer: KeyedAnswer) -> np.ndarray:
    keys, rows = answer.sent.of(answer.view.trajectory.keys)
    stamps, poses = answer.view.path()
    table = np.zeros(len(keys), _ROW)
    table["key"] = keys
    table["pose"] = poses[rows]
    table["stamp"] = stamps[rows]
    return table


def _receipts_of(answer: KeyedAnswer, poses: np.ndarray) -> np.ndarray:
    """Without the closures that still wait for their odometry."""
    table = np.zeros(len(answer.sent.receipts), _ROW)
    for row, receipt in zip(table, answer.sent.receipts, strict=True):
        row["from"], row["key"], row["stamp"] = receipt
    table["receipt"] = 1
    return table[np.isin(table["from"], poses["key"]) & np.isin(table["key"], poses["key"])]
