"""What the sparsifier node publishes about its graph."""

import threading
import time
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Float64, Header
from visualization_msgs.msg import MarkerArray

from mac_ros.graph.edges import Edges
from mac_ros.maps.drawing import Drawing
from mac_ros.nodes import qos
from mac_ros.nodes.clouds import retained_table, to_cloud
from mac_ros.nodes.delivery import Outbox
from mac_ros.nodes.handover import Sender
from mac_ros.nodes.messages import make_message, message_type
from mac_ros.nodes.on_demand import OnDemand
from mac_ros.nodes.settings import SparsifierNodeSettings
from mac_ros.nodes.sparsifier.markers import graph_markers
from mac_ros.nodes.sparsifier.rejections import Name, verdicts_on
from mac_ros.nodes.worker_node import WorkerNode
from mac_ros.online.listing import Listing
from mac_ros.online.node_sparsifier import NodeSparsifier
from mac_ros.online.sketch import Sketch
from mac_ros.sources.pose_graph_tools import (
    POSE_GRAPH,
    PoseGraphToolsSource,
    encode_pose_graph,
)
from mac_ros.sources.source import Source

_REST = 3.0  # times as long as a drawing took: it refines the map, and must leave the cycles a core


class Outputs:
    def __init__(self, node: WorkerNode, settings: SparsifierNodeSettings, source: Source) -> None:
        self._node, self.handover = node, Sender(node)
        self._retained = node.create_publisher(PointCloud2, "~/retained_edges", qos.LATCHED)
        self._lambda2 = node.create_publisher(Float64, "~/lambda2", qos.LATCHED)
        self._markers = OnDemand(node, MarkerArray, "markers")
        self._closures = OnDemand(node, DiagnosticArray, "closures")
        self._pose_graph: OnDemand | None = None
        if settings.publish_pose_graph:
            kind = message_type(POSE_GRAPH, PoseGraphToolsSource.install)
            self._pose_graph = OnDemand(node, kind, "pose_graph")
        self._on_demand = list(filter(None, (self._markers, self._closures, self._pose_graph)))
        self._closing = threading.Event()
        self._rested_at = 0.0  # when the next drawing may begin
        self._labelled = 0  # the most sessions that one has had
        self._echoes = {
            topic.name: Outbox(node, message_type(topic.type), f"~/{topic.name}", qos.ARCHIVE)
            for topic in (source.echo_topics() if settings.irrevocable else ())
        }

    def show(self, sparsifier: NodeSparsifier, lambda2: float, name: Name) -> None:
        """Publish the state after a cycle."""
        header, sketch = self._node.header(), sparsifier.sketch()
        self._retained.publish(
            to_cloud(retained_table(sparsifier.retained(), sketch.nodes), header)
        )
        self._lambda2.publish(Float64(data=lambda2))
        self._markers.offer(lambda: self._draw(sketch, sparsifier.listing(), header))
        self._closures.offer(lambda: verdicts_on(sparsifier.listing(), name, header))
        if self._pose_graph:
            self._pose_graph.offer(partial(_pose_graph, sketch, header))

    def tend(self) -> None:
        for output in self._on_demand:
            output.tend()

    def close(self) -> None:
        self._closing.set()
        for output in self._on_demand:
            output.close()

    def echo(self, source: Source, added: Edges) -> None:
        """In irrevocable mode, pass what was admitted on in the input's own type."""
        for topic, message in source.echo(added, make_message) if self._echoes else ():
            self._echoes[topic.name].publish(message)

    def _draw(self, sketch: Sketch, listing: Listing, header: Header) -> MarkerArray:
        if self._closing.wait(self._rested_at - time.monotonic()):
            raise CancelledError
        begun = time.monotonic()
        drawing = Drawing.of(sketch, listing)
        markers = graph_markers(drawing, header, self._labelled)
        self._labelled = max(self._labelled, len(drawing.sessions))
        self._rested_at = time.monotonic() + _REST * (time.monotonic() - begun)
        return markers


def _pose_graph(sketch: Sketch, header: Header) -> Any:
    message = encode_pose_graph(
        sketch.published.graph(), sketch.trajectory(), make_message, header.frame_id
    )
    message.header.stamp = header.stamp
    return message
