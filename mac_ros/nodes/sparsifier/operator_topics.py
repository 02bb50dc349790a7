"""All by which an operator looks at the sparsifier and overrules it, and the topic that answers."""

import json
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from std_msgs.msg import String

from mac_ros.formats.state_dir import SOURCE_NOTE
from mac_ros.maps.desk import SCAN_VERBS, VERBS, Desk
from mac_ros.maps.initial_pose import InitialPose
from mac_ros.maps.localization import Localization
from mac_ros.maps.placer import WAITS, Placer
from mac_ros.maps.session_ties import PLACEMENT_WARNINGS, placement_of
from mac_ros.nodes import qos
from mac_ros.nodes.sparsifier.initial_pose_topic import subscribe_to_initial_pose
from mac_ros.nodes.sparsifier.inputs import Inputs
from mac_ros.nodes.worker_node import WorkerNode
from mac_ros.online.node_sparsifier import NodeSparsifier
from mac_ros.online.overruling import Answer
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.source import Keyframe


class NodeSteps(NamedTuple):
    """What the operator has the node do."""

    take: Callable[[], None]  # move what has arrived into the sparsifier
    catch_up: Callable[[], None]  # that, and a cycle; on the worker alone
    warn: Callable[[str, str], None]  # with a subject and a text
    overruled: Callable[[], None]


class OperatorTopics:
    def __init__(
        self,
        node: WorkerNode,
        sparsifier: NodeSparsifier,
        inputs: Inputs,
        localization: Localization | None,
        steps: NodeSteps,
    ) -> None:
        self._node, self._sparsifier, self._inputs = node, sparsifier, inputs
        self._localization, self._steps = localization, steps
        self.placement = "lost" if localization else "placed"  # the robot's, after the last cycle
        self.begin()
        self._answers = node.create_publisher(DiagnosticArray, "~/answers", qos.LATCHED)
        for verb in VERBS:
            node.create_subscription(String, f"~/{verb}", partial(self._on_words, verb), qos.STREAM)
        subscribe_to_initial_pose(node, self._on_initial_pose, self._answer_initial_pose)
        node.offer("list_closures", self._list)

    def begin(self) -> None:
        """With a new source. The commands need its settings to read state_dir."""
        self._sparsifier.note(SOURCE_NOTE, self._node.settings.values_of(SourceSettings))
        inputs = self._inputs
        self.placer = Placer(self._sparsifier, inputs.source, inputs.lock, self._localization)

    def name(self, id_: int, source: int, target: int) -> tuple[str, str]:
        with self._inputs.lock:
            return self._desk().name(id_, source, target)

    def place(self) -> None:
        """On the worker, when the placer is due."""
        if result := self.placer.place(self._steps.catch_up):
            guess, answer = result
            self._answer_initial_pose(guess.request, answer)

    def follow(self, keyframe: Keyframe | None) -> None:
        """After a cycle, whose graph has come as far as this."""
        with self._inputs.lock:
            unheard = self._inputs.source.whereabouts() is None
        if self._localization and unheard:
            self.placement = "lost"
        else:
            key = keyframe.key if keyframe else None
            self.placement = placement_of(self._sparsifier.published, key)

    def troubles(self) -> dict[str, str]:
        """By subject. Without starts, a lost robot may be one that has yet to meet the others."""
        troubles = {"initialpose": WAITS} if self.placer.waits else {}
        if self.placement == "unconfirmed" or (
            self.placement == "lost" and self._sparsifier.starts
        ):
            troubles[self.placement] = PLACEMENT_WARNINGS[self.placement]
        return troubles

    def _desk(self) -> Desk:
        source = self._inputs.source
        return Desk(self._sparsifier, source, (self._localization or source).names)

    def _list(self) -> str:
        self._steps.catch_up()
        sketch, listing = self._sparsifier.survey()
        refined = sketch.refined()
        with self._inputs.lock:
            return json.dumps(self._desk().describe(listing, refined))

    def _on_words(self, verb: str, message: String) -> None:
        self._node.in_background(partial(self._carry_out, verb, message.data[:200]))

    def _carry_out(self, verb: str, text: str) -> None:
        what, request = "a pin" if verb == "pin" else f"a request to {verb}", f"{verb} {text}"
        try:
            answer = self._drop_session(text) if verb == "drop_session" else self._obey(verb, text)
        except Exception as error:
            self._answer(what, request, Answer(False, f"it failed: {error}"))
            raise
        self._answer(what, request, answer)

    def _obey(self, verb: str, text: str) -> Answer:
        if verb in SCAN_VERBS and self._localization:
            return Answer(False, "with mode: localization the map stays as it is")
        with self._inputs.lock:
            self._steps.take()
            answer = self._desk().obey(verb, text)
        self._steps.overruled()
        if verb not in ("pin", *SCAN_VERBS):  # a front end may send many, and they can wait
            self._steps.catch_up()
        return answer

    def _drop_session(self, text: str) -> Answer:
        if self._localization:
            return Answer(False, "with mode: localization the map stays as it is")
        with self._inputs.lock:  # no input may come between the cycle and the request
            self._steps.catch_up()
            answer = self._desk().obey("drop_session", text)
        if answer.done:
            self._steps.catch_up()
            self.placer.note_saved()
        return answer

    def _on_initial_pose(self, guess: InitialPose) -> None:
        with self._inputs.lock:
            self._steps.take()
            self.placer.take(guess)
            if self.placer.waits:
                self._answer_initial_pose(guess.request, Answer(True, WAITS))

    def _answer_initial_pose(self, request: str, answer: Answer) -> None:
        self._answer("an initial pose", request, answer)

    def _answer(self, what: str, request: str, answer: Answer) -> None:
        """`what` names the kind of request in a warning, and `request` is it as it was sent."""
        if answer.done:
            self._node.get_logger().info(f"{request.partition('#')[0].strip()}: {answer.text}")
        else:
            self._steps.warn(f"{what} {answer.text[:12]}", f"ignored {what}: {answer.text}")
        level = DiagnosticStatus.OK if answer.done else DiagnosticStatus.ERROR
        status = DiagnosticStatus(level=level, name=request, message=answer.text)
        self._answers.publish(DiagnosticArray(header=self._node.header(), status=[status]))
