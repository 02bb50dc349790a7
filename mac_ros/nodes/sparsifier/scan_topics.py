"""Tell the front end which scans it may delete, and which remain."""

from sensor_msgs.msg import PointCloud2

from mac_ros.maps.scan_tables import scan_table, trim
from mac_ros.nodes import qos
from mac_ros.nodes.clouds import to_cloud
from mac_ros.nodes.worker_node import WorkerNode
from mac_ros.online.node_sparsifier import NodeSparsifier
from mac_ros.online.reports import Cycle
from mac_ros.sources.source import Source


class ScanTopics:
    """Hold the inputs' lock to use it."""

    def __init__(self, node: WorkerNode) -> None:
        self._node = node
        self._released = node.create_publisher(PointCloud2, "~/released", qos.STREAM)
        self._scans = node.create_publisher(PointCloud2, "~/scans", qos.LATCHED)
        self._sessions = 0  # at the last publication

    def follow(self, cycle: Cycle, sparsifier: NodeSparsifier, source: Source) -> None:
        """A new session counts too, since its front end may be using the old keys again."""
        if len(cycle.released):
            table = scan_table(cycle.released, sparsifier.published, source)
            self._released.publish(to_cloud(table, self._node.header()))
        if (cycle.evidence and cycle.evidence.heirs) or len(source.starts) != self._sessions:
            self.publish(sparsifier, source)

    def publish(self, sparsifier: NodeSparsifier, source: Source) -> None:
        """The scans that remain, if any can go."""
        published, self._sessions = sparsifier.published, len(source.starts)
        if sparsifier.settings.place_size or published.past.has_merged:
            table = scan_table(sparsifier.scans(), published, source)
            self._scans.publish(to_cloud(table, self._node.header()))
            trim(source, published)
