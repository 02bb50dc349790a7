"""Follow the hand-over in step, with the evidence wherever its publisher offers that."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from mac_ros.errors import InputError
from mac_ros.nodes import qos
from mac_ros.nodes.handover import WITH_EVIDENCE, Handover, HandoverPieces, read_handover
from mac_ros.nodes.polling import Polled
from mac_ros.nodes.worker_node import WorkerNode

_GRAPH = "mac_sparsifier/graph"
_ASK_AGAIN = 5.0  # seconds to wait for a whole graph that was asked for


class HandoverReceiver:
    """Calls `deliver` with each complete hand-over, and asks for the whole graph after a gap."""

    def __init__(self, node: WorkerNode, deliver: Callable[[Handover], None]) -> None:
        self.behind = False
        self._node, self._deliver, self._pieces = node, deliver, HandoverPieces()
        self._received: tuple[bool, str, int] | None = None  # topic, run and number, while in step
        self._asked_at = -_ASK_AGAIN
        self._resend = node.create_client(Trigger, "mac_sparsifier/resend_graph")
        self._with_evidence = node.resolve_topic_name(_GRAPH) + WITH_EVIDENCE
        callback = partial(self._on_message, True)
        node.create_subscription(PointCloud2, self._with_evidence, callback, qos.LOSSLESS)
        self._graph = self._subscribe_to_graph()
        node.every(1.0, self._choose_topic)

    def poll(self) -> None:
        """On a timer: read `graph`, for as long as its publisher offers no evidence."""
        if self._graph:
            self._graph.callback_group.poll()

    def _subscribe_to_graph(self) -> Any:
        callback = partial(self._on_message, False)
        return self._node.create_subscription(
            PointCloud2, _GRAPH, callback, qos.LOSSLESS, callback_group=Polled()
        )

    def _evidence_is_offered(self) -> bool:
        return self._node.count_publishers(self._with_evidence) > 0

    def _choose_topic(self) -> None:
        """So that the graph does not cross the network twice."""
        if not self._evidence_is_offered():
            self._graph = self._graph or self._subscribe_to_graph()
        elif self._graph:
            self._node.destroy_subscription(self._graph)
            self._graph = None

    def _on_message(self, with_evidence: bool, cloud: PointCloud2) -> None:
        if not with_evidence and self._evidence_is_offered():
            return
        try:
            handover = read_handover(cloud, with_evidence)
        except InputError as error:
            self._node.log_rarely("graph", f"ignored a message on the graph topic: {error}")
            return
        before = handover.number - (handover.kind == "change")
        if handover.kind == "change" and before == 0:  # the first change is from nothing
            handover = handover._replace(kind="whole")
        if handover.kind == "whole" or self._received == (with_evidence, handover.run, before):
            self._received, self.behind = (with_evidence, handover.run, handover.number), False
            self._asked_at = -_ASK_AGAIN
            if complete := self._pieces.join(handover):
                self._deliver(complete)
        elif handover.number > 0:
            self._received, self.behind = None, True
            if time.monotonic() - self._asked_at > _ASK_AGAIN and self._resend.service_is_ready():
                self._asked_at = time.monotonic()
                self._resend.call_async(Trigger.Request())
