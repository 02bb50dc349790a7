"""Ask a running sparsifier, as a command does."""

import json
import secrets
import time
from collections.abc import Callable
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from std_msgs.msg import String
from std_srvs.srv import Trigger

from mac_ros.errors import MacRosError
from mac_ros.maps.initial_pose import InitialPose
from mac_ros.nodes import qos
from mac_ros.nodes.player import ros_node
from mac_ros.online.overruling import Answer
from mac_ros.sources import fields

_NODE = "mac_sparsifier"
_TO_FIND, _TO_ANSWER = 15.0, 300.0  # seconds; an answer may wait for a long solve


def fetch_listing(namespace: str) -> dict[str, Any]:
    with ros_node("mac_operator", namespace) as node:
        client = node.create_client(Trigger, f"{_NODE}/list_closures")
        _find(node, client.service_is_ready)
        call = client.call_async(Trigger.Request())
        _await_answer(node, call.done)
        response: Any = call.result()
    if not response.success:
        raise MacRosError(response.message)
    return dict(json.loads(response.message))


def send_request(namespace: str, verb: str, text: str) -> Answer:
    message = String(data=f"{text} # {secrets.token_hex(4)}")
    return _ask(namespace, f"{_NODE}/{verb}", message, f"{verb} {message.data}")


def send_initial_pose(namespace: str, guess: InitialPose) -> Answer:
    message, stamp = PoseWithCovarianceStamped(), time.time_ns()
    fields.fill_stamp(message.header.stamp, stamp)
    fields.fill_pose(message.pose.pose, guess.map_T_body)
    message.pose.covariance = guess.covariance.ravel()
    return _ask(namespace, "initialpose", message, f"initialpose # {stamp}")


def _ask(namespace: str, topic: str, message: Any, request: str) -> Answer:
    """The topic of answers is latched, so ours is told from an earlier one by its name."""
    answers: list[DiagnosticStatus] = []

    def on_answers(array: DiagnosticArray) -> None:
        answers.extend(status for status in array.status if status.name == request)

    with ros_node("mac_operator", namespace) as node:
        node.create_subscription(DiagnosticArray, f"{_NODE}/answers", on_answers, qos.LATCHED)
        publisher = node.create_publisher(type(message), topic, qos.STREAM)

        def listens() -> bool:
            subscribers = node.get_subscriptions_info_by_topic(publisher.topic_name)
            known = any(subscriber.node_name == _NODE for subscriber in subscribers)
            return known and publisher.get_subscription_count() > 0

        _find(node, listens)
        publisher.publish(message)
        _await_answer(node, lambda: bool(answers))
    return Answer(answers[0].level == DiagnosticStatus.OK, answers[0].message)


def _find(node: Node, condition: Callable[[], bool]) -> None:
    if not _spin_until(node, condition, _TO_FIND):
        raise MacRosError(
            f"no {_NODE} runs in the namespace {node.get_namespace()}: give its --namespace, "
            "or --state-dir for a saved map"
        )


def _await_answer(node: Node, condition: Callable[[], bool]) -> None:
    if not _spin_until(node, condition, _TO_ANSWER):
        raise MacRosError(f"{_NODE} has not answered for {_TO_ANSWER:.0f} s")


def _spin_until(node: Node, condition: Callable[[], bool], seconds: float) -> bool:
    end = time.monotonic() + seconds
    while not condition() and time.monotonic() < end:
        rclpy.spin_once(node, timeout_sec=0.05)
    return condition()
