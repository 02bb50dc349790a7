"""What the sparsifier node publishes about its graph."""

from functools import partial
from typing import Any

from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Float64, Header
from visualization_msgs.msg import MarkerArray

from mac_ros.graph.edges import Edges
from mac_ros.nodes import qos
from mac_ros.nodes.clouds import retained_table, to_cloud
from mac_ros.nodes.delivery import Outbox
from mac_ros.nodes.handover import Sender
from mac_ros.nodes.messages import make_message, message_type
from mac_ros.nodes.on_demand import OnDemand
from mac_ros.nodes.settings import SparsifierNodeSettings
from mac_ros.nodes.sparsifier.markers import graph_markers
from mac_ros.nodes.worker_node import WorkerNode
from mac_ros.online.node_sparsifier import NodeSparsifier, Sketch
from mac_ros.sources.pose_graph_tools import (
    POSE_GRAPH,
    PoseGraphToolsSource,
    encode_pose_graph,
)
from mac_ros.sources.source import Source


class Outputs:
    def __init__(self, node: WorkerNode, settings: SparsifierNodeSettings, source: Source) -> None:
        self._node, self.handover = node, Sender(node)
        self._retained = node.create_publisher(PointCloud2, "~/retained_edges", qos.LATCHED)
        self._lambda2 = node.create_publisher(Float64, "~/lambda2", qos.LATCHED)
        self._on_demand = [(OnDemand(node, MarkerArray, "markers"), _markers)]
        if settings.publish_pose_graph:
            kind = message_type(POSE_GRAPH, PoseGraphToolsSource.install)
            self._on_demand.append((OnDemand(node, kind, "pose_graph"), _pose_graph))
        self._echoes = {
            topic.name: Outbox(node, message_type(topic.type), f"~/{topic.name}", qos.ARCHIVE)
            for topic in (source.echo_topics() if settings.irrevocable else ())
        }

    def show(self, sparsifier: NodeSparsifier, lambda2: float) -> None:
        """Publish the state after a cycle."""
        header, (sketch, skeleton) = self._node.header(), sparsifier.sketch()
        self._retained.publish(to_cloud(retained_table(sparsifier.retained(), skeleton), header))
        self._lambda2.publish(Float64(data=lambda2))
        for output, build in self._on_demand:
            output.offer(partial(build, sketch, header))

    def tend(self) -> None:
        for output, _ in self._on_demand:
            output.tend()

    def close(self) -> None:
        for output, _ in self._on_demand:
            output.close()

    def echo(self, source: Source, added: Edges) -> None:
        """In irrevocable mode, pass what was admitted on in the input's own type."""
        for topic, message in source.echo(added, make_message) if self._echoes else ():
            self._echoes[topic.name].publish(message)


def _markers(sketch: Sketch, header: Header) -> Any:
    return graph_markers(sketch.published.graph(), sketch.dropped(), sketch.trajectory(), header)


def _pose_graph(sketch: Sketch, header: Header) -> Any:
    message = encode_pose_graph(
        sketch.published.graph(), sketch.trajectory(), make_message, header.frame_id
    )
    message.header.stamp = header.stamp
    return message
