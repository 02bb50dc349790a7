"""The mac_backend node: the handed-over graph in, optimised poses out."""

if __name__ == "__main__":  # before the imports, which take a while
    from mac_ros.nodes.startup import guard_imports

    guard_imports()

import dataclasses
import sys
import time
from collections import deque
from functools import partial
from typing import Any

from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from mac_ros.backend.estimator import Estimator, Solved
from mac_ros.errors import InputError, MacRosError
from mac_ros.formats.g2o import write_g2o
from mac_ros.formats.trajectories import write_tum
from mac_ros.graph.edges import no_edges
from mac_ros.graph.placement import Start, in_map, stamps_of
from mac_ros.graph.stamps import pose_stamps, tum_stamps
from mac_ros.nodes import qos
from mac_ros.nodes.base import WorkerNode, run
from mac_ros.nodes.clouds import VERDICT, table_of, to_cloud
from mac_ros.nodes.frames import Correction, MapFrame
from mac_ros.nodes.handover import Handover, Pieces, read_handover
from mac_ros.nodes.messages import message_type, serialized_path
from mac_ros.nodes.on_demand import OnDemand
from mac_ros.nodes.settings import BackendNodeSettings
from mac_ros.sources import fields

_ASK_AGAIN = 5.0  # seconds to wait for a whole graph that was asked for
_RETRY = 5.0  # seconds between attempts at a solve that failed or was left rough


class BackendNode(WorkerNode[BackendNodeSettings]):
    """Takes the keywords of rclpy's Node, and can be added to any executor."""

    def __init__(self, node_name: str = "mac_backend", **options: Any) -> None:
        super().__init__(node_name, BackendNodeSettings, **options)
        self._estimator = Estimator(self.settings, self.settings)
        self._inbox: deque[Handover] = deque()
        self._pieces = Pieces()
        self._received: tuple[str, int] | None = None  # run and number; None while out of step
        self._map, self._position = MapFrame(self._estimator), ""  # of the last hand-over taken
        self._asked_at, self._behind = -_ASK_AGAIN, False
        self._false, self._rested_at = no_edges(), ""
        self._correction: Correction | None = None  # the last good one
        self._job = self.in_background(self._solve)

        self._path = OnDemand(self, Path, "path", self._report)
        self._pose = self.create_publisher(PoseStamped, "~/pose", qos.LATCHED)
        self._verdicts = self.create_publisher(PointCloud2, "~/false_closures", qos.STREAM)
        self._resend = self.create_client(Trigger, "mac_sparsifier/resend_graph")
        self.create_subscription(PointCloud2, "mac_sparsifier/graph", self._on_graph, qos.LOSSLESS)
        self.offer("save", self._save)
        self.every(1.0, self._report)
        self.every(_RETRY, self._retry)
        self.every(0.05, self._tick)
        self._tf: Any = None
        try:
            self._tf_message = message_type("tf2_msgs/msg/TFMessage")
            self._tf = self.create_publisher(self._tf_message, "/tf", qos.STREAM)
        except InputError:
            self.get_logger().info("tf2_msgs is not installed, so no transform is broadcast")

    def destroy_node(self) -> None:
        self._worker.shutdown(cancel_futures=True)  # or it might offer another path
        self._path.close()
        super().destroy_node()

    def _on_graph(self, cloud: PointCloud2) -> None:
        try:
            handover = read_handover(cloud)
        except InputError as error:
            self.log_rarely("graph", f"ignored a message on the graph topic: {error}")
            return
        before = handover.number - (handover.kind == "change")
        if handover.kind == "change" and before == 0:  # the first change is from nothing
            handover = handover._replace(kind="whole")
        if handover.kind == "whole" or self._received == (handover.run, before):
            self._received, self._behind = (handover.run, handover.number), False
            self._asked_at = -_ASK_AGAIN
            if complete := self._pieces.join(handover):
                self._inbox.append(complete)
                self._job = self.in_background(self._solve)
        elif handover.number > 0:
            self._received, self._behind = None, True
            if time.monotonic() - self._asked_at > _ASK_AGAIN and self._resend.service_is_ready():
                self._asked_at = time.monotonic()
                self._resend.call_async(Trigger.Request())

    def _solve(self, resting: bool = False) -> None:
        """Fold all hand-overs that wait into one update, so that a slow solve never lags."""
        if resting:
            self._estimator.catch_up()
        elif not (self._inbox or self.failure):
            return  # an earlier job took this one's share
        while self._inbox:
            last = self._inbox.popleft()
            whole, self._position = last.kind == "whole", f"{last.run} {last.number}"
            self._map.change(whole, last.added, last.removed, last.keyframe, last.starts)
        self._map.solve()
        self._correction, estimator = self._map.correction, self._estimator
        if latest := self._correction:
            self._send_transform()
            pose = PoseStamped(header=self.header())
            fields.fill_pose(pose.pose, latest.map_T_body)
            if latest.stamp:
                fields.fill_stamp(pose.header.stamp, latest.stamp)
            self._pose.publish(pose)
        self._false, self.failure = estimator.closures(estimator.false_closures()), ""
        build = partial(self._build_path, estimator.snapshot(), self._map.starts)
        self._path.offer(build, self._position)
        self._report()

    def _build_path(self, snapshot: Solved, starts: dict[int, Start]) -> bytes:
        edges = snapshot.edges()
        estimate = in_map(snapshot.trajectory(), edges, starts)
        stamps = pose_stamps(edges, estimate.keys, stamps_of(starts))
        return serialized_path(self.header(), stamps, estimate.poses)

    def _retry(self) -> None:
        if self.failure and self._job.done():
            self._job = self.in_background(self._solve)
        elif self._job.done() and self._position == self._rested_at and self._estimator.rough:
            self._job = self.in_background(partial(self._solve, resting=True))
        self._rested_at = self._position

    def _save(self) -> str:
        edges, starts = self._estimator.edges(), self._map.starts
        if not len(edges):
            raise MacRosError("there is no trajectory to save yet")
        estimate = in_map(self._estimator.trajectory(), edges, starts)
        tum, g2o = self.output_path(".tum"), self.output_path(".g2o")
        write_tum(tum, estimate, tum_stamps(edges, estimate.keys, stamps_of(starts)))
        write_g2o(g2o, edges, estimate)
        return f"{tum} {g2o}"

    def _tick(self) -> None:
        self._send_transform()
        self._path.tend()

    def _send_transform(self) -> None:
        if self._tf and self.settings.publish_tf and (latest := self._correction):
            transform = TransformStamped(header=self.header())
            now = self.get_clock().now().nanoseconds
            lead = round(self.settings.transform_tolerance * 1e9)
            fields.fill_stamp(transform.header.stamp, now + lead)
            transform.child_frame_id = latest.odom_frame or self.settings.odom_frame
            fields.fill_transform(transform.transform, latest.map_T_odom)
            if transform.child_frame_id != transform.header.frame_id:
                self._tf.publish(self._tf_message(transforms=[transform]))

    def _report(self) -> None:
        self._verdicts.publish(to_cloud(table_of(self._false, VERDICT), self.header()))
        values = dataclasses.asdict(self._estimator.report)
        values["solve_seconds"] = values.pop("seconds")
        values.update(false_closures=len(self._false), graph=self._path.shown)
        warnings = [] if values["converged"] else ["the last solve did not converge"]
        if self._behind:
            warnings.append("out of step with the sparsifier; asking for its whole graph")
        self.diagnose(values, [], warnings)


def main(args: list[str] | None = None) -> int:
    return run(BackendNode, args)


if __name__ == "__main__":
    sys.exit(main())
