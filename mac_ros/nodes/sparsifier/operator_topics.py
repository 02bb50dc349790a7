"""The topics on which an operator overrules the sparsifier, and the one that answers."""

from collections.abc import Callable
from functools import partial

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from std_msgs.msg import String

from mac_ros.maps.desk import VERBS
from mac_ros.nodes import qos
from mac_ros.nodes.worker_node import WorkerNode
from mac_ros.online.overruling import Answer


class OperatorTopics:
    """`obey` takes a verb and its text, and runs on the node's worker."""

    def __init__(
        self,
        node: WorkerNode,
        obey: Callable[[str, str], Answer],
        warn: Callable[[str, str], None],
    ) -> None:
        self._node, self._obey, self._warn = node, obey, warn
        self._answers = node.create_publisher(DiagnosticArray, "~/answers", qos.LATCHED)
        for verb in VERBS:
            node.create_subscription(String, f"~/{verb}", partial(self._take, verb), qos.STREAM)

    def answer(self, what: str, request: str, answer: Answer) -> None:
        """`what` names the kind of request in a warning, and `request` is it as it was sent."""
        if answer.done:
            self._node.get_logger().info(f"{request.partition('#')[0].strip()}: {answer.text}")
        else:
            self._warn(f"{what} {answer.text[:12]}", f"ignored {what}: {answer.text}")
        level = DiagnosticStatus.OK if answer.done else DiagnosticStatus.ERROR
        status = DiagnosticStatus(level=level, name=request, message=answer.text)
        self._answers.publish(DiagnosticArray(header=self._node.header(), status=[status]))

    def _take(self, verb: str, message: String) -> None:
        self._node.in_background(partial(self._carry_out, verb, message.data[:200]))

    def _carry_out(self, verb: str, text: str) -> None:
        what = "a pin" if verb == "pin" else f"a request to {verb}"
        try:
            answer = self._obey(verb, text)
        except Exception as error:
            self.answer(what, f"{verb} {text}", Answer(False, f"it failed: {error}"))
            raise
        self.answer(what, f"{verb} {text}", answer)
