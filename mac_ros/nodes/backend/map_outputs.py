"""What the back-end node publishes about its map: transforms, poses and paths."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from std_msgs.msg import Header

from mac_ros.geometry.geodesy import Datum
from mac_ros.maps.map_frame import Correction, MapFrame
from mac_ros.maps.map_view import MapView
from mac_ros.nodes import qos
from mac_ros.nodes.backend.broadcaster import Broadcaster
from mac_ros.nodes.backend.past_poses import PastPoses
from mac_ros.nodes.messages import serialized_path
from mac_ros.nodes.on_demand import OnDemand
from mac_ros.nodes.settings import BackendNodeSettings
from mac_ros.nodes.worker_node import WorkerNode
from mac_ros.sources import fields


class MapOutputs:
    """The worker calls `show_poses` and `show_paths`, and the executor `tend`."""

    def __init__(
        self, node: WorkerNode[BackendNodeSettings], worker: Executor, caught_up: Callable[[], None]
    ) -> None:
        self._node, self.path = node, OnDemand(node, Path, "path", caught_up)
        self._pose = node.create_publisher(PoseStamped, "~/pose", qos.LATCHED)
        self._uncertain = OnDemand(node, PoseWithCovarianceStamped, "pose_with_covariance")
        self._worker = worker
        self._past = PastPoses(node, self._odom_frame_of)
        self._robot_paths: dict[str, OnDemand] = {}
        self._offered: MapView | None = None  # to the robots' paths
        self._odom_frame = node.settings.odom_frame
        self.broadcaster = Broadcaster(node)
        self.advice = ""  # on the frames' names

    def show_poses(self, frame: MapFrame, datum: Datum | None) -> None:
        settings, latest, transforms = self._node.settings, frame.correction, {}
        if latest:
            self._odom_frame = latest.odom_frame or settings.odom_frame
            transforms[self._odom_frame] = settings.map_frame, latest.map_T_odom
        for robot, correction in frame.corrections.items():
            transforms[self._odom_frame_of(robot)] = settings.map_frame, correction.map_T_odom
        self.advice = ""
        for child in [name for name in transforms if name.lstrip("/") == settings.map_frame]:
            del transforms[child]
            self.advice = (
                f"the odometry's frame {settings.map_frame!r} is also map_frame, so the correction "
                "has no transform: give map_frame another name in both nodes"
            )
            self._node.log_rarely("frames", self.advice)
        place = frame.earth_T_map(datum)
        if place is not None and settings.earth_frame not in ("", settings.map_frame):
            transforms[settings.map_frame] = settings.earth_frame, place
        self.broadcaster.show(transforms)
        if latest:
            self._pose.publish(self._stamped(latest))
            # Only the worker may read the estimator, and by then the pose may be a newer one.
            self._uncertain.offer(
                lambda: self._worker.submit(self._with_covariance, frame, latest).result()
            )

    def show_paths(self, view: MapView, name: str) -> None:
        """`name` becomes `path.shown`."""
        self._past.view = view
        self.path.offer(partial(_path, self._node.header, view, None), name)

    def tend(self) -> None:
        self.broadcaster.tend()
        if (view := self._past.view) and view is not self._offered:
            for robot in view.robots.keys() - self._robot_paths if len(view.robots) > 1 else ():
                self._robot_paths[robot] = OnDemand(self._node, Path, f"robot_{robot}/path")
            for robot, output in self._robot_paths.items():
                output.offer(partial(_path, self._node.header, view, robot))
            self._offered = view
        for output in (self.path, self._uncertain, *self._robot_paths.values()):
            output.tend()

    def close(self) -> None:
        self.broadcaster.close()
        self._past.close()
        for output in (self.path, self._uncertain, *self._robot_paths.values()):
            output.close()

    def _stamped(self, correction: Correction) -> PoseStamped:
        pose = PoseStamped(header=self._node.header())
        if correction.stamp:
            fields.fill_stamp(pose.header.stamp, correction.stamp)
        fields.fill_pose(pose.pose, correction.map_T_body)
        return pose

    def _with_covariance(self, frame: MapFrame, last: Correction) -> PoseWithCovarianceStamped:
        pose = self._stamped(latest := frame.correction or last)
        message = PoseWithCovarianceStamped(header=pose.header)
        message.pose.pose, message.pose.covariance = pose.pose, frame.covariance(latest.key).ravel()
        return message

    def _odom_frame_of(self, robot: str) -> str:
        pattern = self._node.settings.robot_odom_frame
        return pattern.replace("{robot}", robot) if robot else self._odom_frame


def _path(header: Callable[[], Header], view: MapView, robot: str | None) -> bytes:
    return serialized_path(header(), *view.path(robot))
