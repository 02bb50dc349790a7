"""slam_toolbox: an event for each new node, and the whole planar graph at each loop closure."""

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.geometry import poses
from mac_ros.geometry.groups import PLANE
from mac_ros.graph.covariances import covariance_of
from mac_ros.graph.edges import Edges
from mac_ros.sources import fields
from mac_ros.sources.fields import MakeMessage, Message
from mac_ros.sources.republished import RepublishedSource, among_nodes, mark_of
from mac_ros.sources.source import Factor, Topic

POSE_GRAPH = "slam_toolbox/msg/PoseGraph"
NEW_NODE_EVENT = "slam_toolbox/msg/NewNodeEvent"


class SlamToolboxSource(RepublishedSource):
    install = (
        "install a slam_toolbox that has the PoseGraph and NewNodeEvent messages: "
        "sudo apt install ros-$ROS_DISTRO-slam-toolbox, or if that release lacks them, "
        "build https://github.com/SteveMacenski/slam_toolbox in your workspace"
    )

    def topics(self) -> list[Topic]:
        events = self.settings.odometry_topic or "slam_toolbox/new_node_event"
        graph = self.settings.loop_closure_topic or "slam_toolbox/pose_graph"
        return [
            Topic(events, NEW_NODE_EVENT, "odometry"),
            Topic(graph, POSE_GRAPH, "loop_closure", transient_local=True),
        ]

    def echo(self, added: Edges, make: MakeMessage) -> list[tuple[Topic, Message]]:
        closures = added[added["closure"]]
        turn = _turn(closures["pose"])
        covariances = turn @ covariance_of(closures)[:, PLANE[:, None], PLANE] @ turn.swapaxes(1, 2)
        edges = []
        for closure, covariance in zip(closures, covariances, strict=True):
            edge = make("slam_toolbox/msg/GraphEdge")
            edge.source_id, edge.target_id = int(closure["source"]), int(closure["target"])
            edge.covariance = covariance.ravel()
            fields.fill_pose(edge.relative_pose, closure["pose"])
            edges.append(edge)
        message = make(POSE_GRAPH)
        message.edges = edges
        return [(self.echo_topics()[0], message)] if edges else []

    def _read(self, topic: Topic, message: Message) -> None:
        if topic.type == NEW_NODE_EVENT:
            factors = _factors([message.edge], fields.read_stamp(message.stamp))
            self._offer({mark_of(factor): factor for factor in factors})
            return
        nodes = [node.node_id for node in message.nodes]
        offered = {mark_of(f): f for f in among_nodes(_factors(message.edges, 0), nodes)}
        # Events may have overtaken this graph: edges of nodes newer than all it has known stay.
        newest = max((mark.later for mark in (*offered, *self._listed[topic.name])), default=-1)
        self._withdraw([m for m in self._known if m not in offered and m.later <= newest])
        self._offer(offered)
        self._listed[topic.name] = set(offered)

    def _covariances(self, noise: FloatArray, pose: FloatArray) -> FloatArray:
        """(x, y, yaw) along the source's axes. The error is a plain difference: no lever arm."""
        turn, covariance = _turn(pose), np.zeros((len(noise), 6, 6))
        covariance[:, PLANE[:, None], PLANE] = turn.swapaxes(1, 2) @ noise.reshape(-1, 3, 3) @ turn
        return covariance


def _factors(edges: list[Message], stamp: int) -> list[Factor]:
    """Edges carry no type: odometry joins consecutive ids. The first node's edge is 0 to 0."""
    return [
        Factor(
            edge.source_id,
            edge.target_id,
            fields.read_pose(edge.relative_pose),
            edge.covariance,
            abs(edge.target_id - edge.source_id) != 1,
            stamp,
        )
        for edge in edges
        if min(edge.source_id, edge.target_id) >= 0 and (edge.source_id or edge.target_id)
    ]


def _turn(source_T_target: FloatArray) -> FloatArray:
    """(n, 3, 3) that carry (x, y, yaw) from the target's axes to the source's."""
    return poses.rotation_matrix(poses.from_planar(poses.to_planar(source_T_target))[:, 3:])
