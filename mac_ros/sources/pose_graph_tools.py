"""Kimera and Hydra: pose_graph_tools_msgs/PoseGraph, incremental or whole, in and out."""

from typing import Any

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.geometry.groups import OFF_PLANE
from mac_ros.geometry.poses import IDENTITY, Trajectory
from mac_ros.graph.checks import HUGE_VARIANCE
from mac_ros.graph.covariances import covariance_of
from mac_ros.graph.edges import Edges, is_planar
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.graph.placement import Start
from mac_ros.sources import fields
from mac_ros.sources.fields import MakeMessage, Message
from mac_ros.sources.republished import Mark, RepublishedSource, among_nodes, mark_of
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.source import Factor, Topic

POSE_GRAPH = "pose_graph_tools_msgs/msg/PoseGraph"
ODOM, LOOPCLOSE, REJECTED_LOOPCLOSE = 0, 1, 3  # landmarks, meshes and priors are no edges for us
_RECENT_NODES = 10_000


class PoseGraphToolsSource(RepublishedSource):
    install = (
        "build pose_graph_tools_msgs from https://github.com/MIT-SPARK/pose_graph_tools "
        "in your workspace and source it"
    )

    def __init__(self, settings: SourceSettings) -> None:
        super().__init__(settings)
        self._whole: set[Any] = set()  # publishers seen to repeat their graph
        self._nodes: dict[int, Message] = {}  # recent ones, to go out again with their edges

    def topics(self) -> list[Topic]:
        first = self.settings.odometry_topic or "pose_graph_incremental"
        second = self.settings.loop_closure_topic or "pose_graph"
        topics = [
            Topic(first, POSE_GRAPH, "odometry", optional=True),
            Topic(second, POSE_GRAPH, "loop_closure", optional=True),
        ]
        return topics[:1] if first == second else topics

    def echo(self, added: Edges, make: MakeMessage) -> list[tuple[Topic, Message]]:
        """One message an edge, with its two nodes: Hydra drops a message that has none.

        Odometry goes first. So the back end has a closure's nodes already and goes by their keys
        alone, which is all that is left of a node that we no longer hold.
        """
        messages, added = [], added[np.argsort(added["closure"], kind="stable")]
        for edge, encoded in zip(added, _encode_edges(added, make), strict=True):
            message = make(POSE_GRAPH)
            fields.fill_stamp(message.header.stamp, edge["stamp"])
            message.nodes = [
                self._nodes[key] if key in self._nodes else _named_node(key, make)
                for key in (int(edge["source"]), int(edge["target"]))
                if key in self._nodes or edge["closure"]
            ]
            message.edges = [encoded]
            messages.append((self.echo_topics()[0], message))
        return messages

    def _read(self, topic: Topic, message: Message) -> None:
        nodes = {_key(node.robot_id, node.key): node for node in message.nodes}
        factors, rejected = [], set()
        for edge in message.edges:
            ends = _key(edge.robot_from, edge.key_from), _key(edge.robot_to, edge.key_to)
            if edge.type == REJECTED_LOOPCLOSE:
                rejected.add((min(ends), max(ends), True))
            elif edge.type in (ODOM, LOOPCLOSE):
                stamp = fields.read_stamp(nodes.get(max(ends), edge).header.stamp)
                stamp = stamp or fields.read_stamp(edge.header.stamp)
                pose, closure = fields.read_pose(edge.pose), edge.type == LOOPCLOSE
                factors.append(Factor(*ends, pose, edge.covariance, closure, stamp))
        offered = {m: factor for factor in factors if (m := mark_of(factor))[:3] not in rejected}
        if rejected:
            self._withdraw([mark for mark in self._known if mark[:3] in rejected])
        if "incremental" not in topic.name:
            offered = self._follow_whole_graph(topic, offered, nodes)
        self._offer(offered)
        self._start_tracks(offered, nodes)
        self._nodes.update(nodes)
        if len(self._nodes) > 2 * max(_RECENT_NODES, len(nodes)):
            self._nodes = dict(list(self._nodes.items())[-_RECENT_NODES:])

    def _start_tracks(self, offered: dict[Mark, Factor], nodes: dict[int, Message]) -> None:
        """A robot's map is the frame of its first node's pose, so that gravity stays down."""
        begun = {*self._counts, *(start.key >> TRACK_SHIFT for start in self.starts)}
        firsts = (m.earlier for m in offered if not m.closure)
        for key in sorted(key for key in firsts if key >> TRACK_SHIFT not in begun):
            if key >> TRACK_SHIFT not in begun and key in nodes:
                pose = fields.unit_pose(fields.read_pose(nodes[key].pose))
                # The identity is also what a node holds whose pose was never filled in.
                if pose and (key % (1 << TRACK_SHIFT) == 0 or not np.array_equal(pose, IDENTITY)):
                    stamp = fields.read_stamp(nodes[key].header.stamp)
                    self._begin(Start(key, stamp, np.array(pose)))
            begun.add(key >> TRACK_SHIFT)

    def _follow_whole_graph(
        self, topic: Topic, offered: dict[Mark, Factor], nodes: dict[int, Message]
    ) -> dict[Mark, Factor]:
        """Withdraw what a whole graph has lost, and return what remains of it.

        Nothing in a message says that it is whole; a publisher that repeats its odometry is.
        """
        odometry = [mark for mark in offered if not mark.closure]
        newest = {mark.later >> TRACK_SHIFT: mark.later for mark in sorted(odometry)}
        publisher = topic.name, min(newest, default=0)
        before = self._listed[publisher]
        repeats = sum(mark in self._known for mark in odometry)
        if len(before.intersection(odometry)) > 1 or repeats > max(1, len(self._known) / 3):
            self._whole.add(publisher)
        if publisher in self._whole:
            kept = {factor[:2] for factor in among_nodes(list(offered.values()), nodes)}
            offered = {mark: factor for mark, factor in offered.items() if factor[:2] in kept}
            self._withdraw(before - offered.keys())
            if any("incremental" in other.name for other in self.topics()):
                # The same stack's increments, but for those that have overtaken this graph.
                self._withdraw(
                    mark
                    for mark in self._known.keys() - offered.keys()
                    if all(key < newest.get(key >> TRACK_SHIFT, 0) for key in mark[:2])
                )
        self._listed[publisher] = set(offered)
        return offered

    def _covariances(self, noise: FloatArray, pose: FloatArray) -> FloatArray:
        return _swap_blocks(noise.reshape(-1, 6, 6))


def encode_pose_graph(
    edges: Edges, trajectory: Trajectory, make: MakeMessage, frame: str = "map"
) -> Message:
    """A whole PoseGraph, with a node for each pose of `trajectory`."""
    odometry = edges[~edges["closure"]]
    later = np.maximum(odometry["source"], odometry["target"])
    stamps = dict(zip(later.tolist(), odometry["stamp"].tolist(), strict=True))
    nodes = []
    for key, pose in zip(trajectory.keys.tolist(), trajectory.poses, strict=True):
        node = _named_node(key, make)
        node.header.frame_id = frame
        fields.fill_stamp(node.header.stamp, stamps.get(key, 0))
        fields.fill_pose(node.pose, pose)
        nodes.append(node)
    message = make(POSE_GRAPH)
    message.header.frame_id = frame
    fields.fill_stamp(message.header.stamp, edges["stamp"].max(initial=0))
    message.nodes, message.edges = nodes, _encode_edges(edges, make)
    return message


def _named_node(key: int, make: MakeMessage) -> Message:
    node = make(POSE_GRAPH + "Node")
    node.robot_id, node.key = _robot_and_index(key)
    return node


def _encode_edges(edges: Edges, make: MakeMessage) -> list[Message]:
    covariances = covariance_of(edges)
    # A 3D back end cannot invert the zeros of a planar edge.
    covariances[np.flatnonzero(is_planar(edges))[:, None], OFF_PLANE, OFF_PLANE] = HUGE_VARIANCE
    messages = []
    for edge, covariance in zip(edges, _swap_blocks(covariances), strict=True):
        message = make(POSE_GRAPH + "Edge")
        message.robot_from, message.key_from = _robot_and_index(int(edge["source"]))
        message.robot_to, message.key_to = _robot_and_index(int(edge["target"]))
        message.type = LOOPCLOSE if edge["closure"] else ODOM
        message.covariance = covariance.ravel()
        fields.fill_stamp(message.header.stamp, edge["stamp"])
        fields.fill_pose(message.pose, edge["pose"])
        messages.append(message)
    return messages


def _swap_blocks(matrices: FloatArray) -> FloatArray:
    """Between ROS order and GTSAM's, which these stacks send: rotation first."""
    return np.roll(matrices, 3, axis=(1, 2))


def _key(robot: int, index: int) -> int:
    return (index + (robot << TRACK_SHIFT)) % 2**64


def _robot_and_index(key: int) -> tuple[int, int]:
    """The inverse of _key. A symbol's letter stays with its index."""
    robot = (key >> TRACK_SHIFT) & 0xFF
    return robot, key - (robot << TRACK_SHIFT)
