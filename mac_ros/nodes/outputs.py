"""What the sparsifier node publishes about its graph."""

from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Float64
from visualization_msgs.msg import MarkerArray

from mac_ros.graph.edges import Edges
from mac_ros.graph.poses import Trajectory
from mac_ros.nodes import qos
from mac_ros.nodes.base import WorkerNode
from mac_ros.nodes.clouds import retained_table, to_cloud
from mac_ros.nodes.delivery import Outbox
from mac_ros.nodes.handover import Sender
from mac_ros.nodes.markers import graph_markers
from mac_ros.nodes.messages import make_message, message_type
from mac_ros.nodes.settings import SparsifierNodeSettings
from mac_ros.online.hosted import HostedSparsifier
from mac_ros.sources.base import Source
from mac_ros.sources.pose_graph_tools import (
    POSE_GRAPH,
    PoseGraphToolsSource,
    encode_pose_graph,
)


class Outputs:
    def __init__(self, node: WorkerNode, settings: SparsifierNodeSettings, source: Source) -> None:
        self._node, self.handover = node, Sender(node)
        self._retained = node.create_publisher(PointCloud2, "~/retained_edges", qos.LATCHED)
        self._lambda2 = node.create_publisher(Float64, "~/lambda2", qos.LATCHED)
        self._markers = node.create_publisher(MarkerArray, "~/markers", qos.LATCHED)
        self._markers_stale = False
        self._pose_graph = None
        if settings.publish_pose_graph:
            kind = message_type(POSE_GRAPH, PoseGraphToolsSource.install)
            self._pose_graph = node.create_publisher(kind, "~/pose_graph", qos.LATCHED)
        self._echoes = {
            topic.name: Outbox(node, message_type(topic.type), f"~/{topic.name}", qos.ARCHIVE)
            for topic in (source.echo_topics() if settings.irrevocable else ())
        }

    @property
    def markers_due(self) -> bool:
        return self._markers_stale and self._markers.get_subscription_count() > 0

    def show(self, sparsifier: HostedSparsifier) -> None:
        """Publish the state after a cycle."""
        header, estimate = self._node.header(), sparsifier.estimate()
        self._retained.publish(to_cloud(retained_table(sparsifier.retained(), estimate), header))
        self._lambda2.publish(Float64(data=sparsifier.status().lambda2))
        if self._pose_graph:
            graph = sparsifier.graph()
            message = encode_pose_graph(graph, estimate, make_message, header.frame_id)
            message.header.stamp = header.stamp
            self._pose_graph.publish(message)
        self._markers_stale = True
        if self.markers_due:
            self.draw(sparsifier, estimate)

    def draw(self, sparsifier: HostedSparsifier, estimate: Trajectory | None = None) -> None:
        self._markers_stale = False
        estimate, dropped = estimate or sparsifier.estimate(), sparsifier.dropped()
        header = self._node.header()
        self._markers.publish(graph_markers(sparsifier.graph(), dropped, estimate, header))

    def echo(self, source: Source, added: Edges) -> None:
        """In irrevocable mode, pass what was admitted on in the input's own type."""
        for topic, message in source.echo(added, make_message) if self._echoes else ():
            self._echoes[topic.name].publish(message)
