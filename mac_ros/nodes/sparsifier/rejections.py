"""Tell which closures are rejected or retained, under the names that the front end gave them."""

from collections.abc import Callable
from itertools import islice

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from std_msgs.msg import Header

from mac_ros.graph.keys import EARTH
from mac_ros.maps.desk import Names
from mac_ros.nodes import qos
from mac_ros.nodes.worker_node import WorkerNode
from mac_ros.online.listing import Listing
from mac_ros.online.reports import Cycle

_REMEMBERED = 10_000  # rejections, any of which later evidence may overturn

Name = Callable[[int, int, int], tuple[str, str]]  # from an id and two keys


class Rejections:
    def __init__(self, node: WorkerNode) -> None:
        self._node, topic = node, "~/rejected_loop_closures"
        self._publisher = node.create_publisher(DiagnosticArray, topic, qos.STREAM)
        self._told: dict[int, tuple[str, str]] = {}  # by id

    def publish(self, cycle: Cycle, names: Names) -> None:
        told, statuses = self._told, []
        for each in cycle.rejections:
            if each.source != EARTH and (ends := names(each.id, each.source, each.target)):
                told[each.id] = ends
                statuses.append(_status(DiagnosticStatus.WARN, ends, each.reason))
        believed = cycle.evidence.added["id"].tolist() if cycle.evidence and told else ()
        for ends in filter(None, (told.pop(id_, None) for id_ in believed)):
            statuses.append(_status(DiagnosticStatus.OK, ends, "later evidence supports it"))
        for id_ in list(islice(told, max(len(told) - _REMEMBERED, 0))):
            del told[id_]
        if statuses:
            self._publisher.publish(DiagnosticArray(header=self._node.header(), status=statuses))


def verdicts_on(listing: Listing, name: Name, header: Header) -> DiagnosticArray:
    """All that are rejected, pinned or retained now, in that order."""
    statuses = []
    for state in ("rejected", "pinned", "retained"):
        level = DiagnosticStatus.WARN if state == "rejected" else DiagnosticStatus.OK
        for row in listing.having(state).edges[["id", "source", "target"]].tolist():
            reason = listing.reasons.get(row[0]) if state == "rejected" else None
            statuses.append(_status(level, name(*row), f"{state}: {reason}" if reason else state))
    return DiagnosticArray(header=header, status=statuses)


def _status(level: bytes, ends: tuple[str, str], reason: str) -> DiagnosticStatus:
    values = [KeyValue(key="from", value=ends[0]), KeyValue(key="to", value=ends[1])]
    return DiagnosticStatus(level=level, name=" -> ".join(ends), message=reason, values=values)
