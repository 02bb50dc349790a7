"""Answer a front end that asks where its robot was at past stamps."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from nav_msgs.msg import Path
from rclpy.serialization import deserialize_message
from std_msgs.msg import Header

from mac_ros.maps.map_view import MapView
from mac_ros.nodes import qos
from mac_ros.nodes.messages import serialized_path
from mac_ros.nodes.worker_node import WorkerNode
from mac_ros.sources import fields

_UNKNOWN = (np.nan,) * 7


class PastPoses:
    """A path in the odometry frame comes in, and goes out in the map. It has its own thread."""

    def __init__(self, node: WorkerNode, odom_frame_of: Callable[[str], str]) -> None:
        self.view: MapView | None = None
        self._node, self._odom_frame_of = node, odom_frame_of
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="past_poses")
        self._waiting: deque[bytes] = deque(maxlen=qos.STREAM.depth)
        self._answers = node.create_publisher(Path, "~/corrected_path", qos.STREAM)
        # Raw, since a long path takes a while to turn into objects.
        node.create_subscription(Path, "~/odometry_path", self._on_path, qos.STREAM, raw=True)

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _on_path(self, serialized: bytes) -> None:
        self._waiting.append(serialized)
        self._thread.submit(self._answer)

    def _answer(self) -> None:
        try:
            if self._waiting:
                asked = deserialize_message(self._waiting.popleft(), Path)
                self._answers.publish(self._corrected(asked))
        except Exception as error:  # the node must outlive any one message
            if self._node.context.ok():
                self._node.log_rarely("past", f"could not correct a path: {error!r}", error=True)

    def _corrected(self, asked: Path) -> bytes:
        frame, view = asked.header.frame_id, self.view
        header = Header(stamp=asked.header.stamp, frame_id=self._node.settings.map_frame)
        stamps = np.array([fields.read_stamp(each.header.stamp) for each in asked.poses], np.int64)
        given = [frame and fields.unit_pose(fields.read_pose(each.pose)) for each in asked.poses]
        odom_T_body = np.array([pose or _UNKNOWN for pose in given]).reshape(-1, 7)
        map_T_body = np.full_like(odom_T_body, np.nan)
        if view:
            robots = {self._odom_frame_of(robot): robot for robot in view.robots}
            robots |= {"": view.robot, self._odom_frame_of(""): view.robot}
            if frame in robots:
                map_T_body = view.poses_at(robots[frame], stamps, odom_T_body)
            else:
                known = ", ".join(filter(None, robots))
                cause = f"its frame {frame[:40]!r} is none of the odometry frames ({known})"
                self._node.log_rarely("past frame", f"could not correct a path: {cause}")
        found = ~np.isnan(map_T_body).any(axis=1)
        return serialized_path(header, stamps[found], map_T_body[found])
