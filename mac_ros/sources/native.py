"""The native input: one nav_msgs/Odometry for each factor, its two frames naming two keys."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.errors import InputError
from mac_ros.graph.checks import FARTHEST
from mac_ros.graph.covariances import covariance_of
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import TRACK_SHIFT, format_key, parse_key
from mac_ros.graph.placement import Start
from mac_ros.sources import fields
from mac_ros.sources.fields import MakeMessage, Message, Pose
from mac_ros.sources.key_restarts import KeyRestarts
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.source import Factor, Journal, Source, Topic, tilt_factor

ODOMETRY = "nav_msgs/msg/Odometry"
GRAVITY_FRAME, START_FRAME = "gravity", "start"  # in place of a from key
NOT_KEYS = (
    "its frames are not pose keys. This topic expects one relative factor a message, with the "
    "keys of its two poses (17 or a17) in header.frame_id and child_frame_id; for a continuous "
    "stream such as wheel odometry, use source:=odometry (--source odometry for a bag)"
)


class NativeSource(Source):
    install = "install nav_msgs (sudo apt install ros-$ROS_DISTRO-nav-msgs)"

    def __init__(self, settings: SourceSettings) -> None:
        super().__init__(settings)
        self._restarts = KeyRestarts()

    def restore(self, state: dict[str, Any], held: Edges, journal: Journal | None = None) -> None:
        super().restore({}, held, journal)

    def _resume(self, held: Edges) -> None:
        self._restarts.restore(self.starts, held)
        super()._resume(held)

    def sent_as(self, key: int) -> int:
        return self._restarts.sent_as(key)

    def forget(self, steps: Edges) -> None:
        self._restarts.forget(steps)

    def keep_only(self, keys: KeyArray, horizons: Mapping[int, int]) -> None:
        self._restarts.forget_up_to(horizons)

    def key_named(self, name: str) -> int:
        return self._restarts.held_as(parse_key(name))

    def topics(self) -> list[Topic]:
        odometry, closures = self.settings.odometry_topic, self.settings.loop_closure_topic
        return [
            Topic(odometry or "odometry_factors", ODOMETRY, "odometry"),
            Topic(closures or "loop_closure_factors", ODOMETRY, "loop_closure"),
        ]

    def echo(self, added: Edges, make: MakeMessage) -> list[tuple[Topic, Message]]:
        [topic] = self.echo_topics()
        messages = encode_factors(added[added["closure"]], make, self._restarts.name)
        return [(topic, message) for message in messages]

    def _changes(self, edges: Edges, rows: list[int]) -> dict[int, tuple[Edges, KeyArray]]:
        edges, findings = self._restarts.renumber(edges)
        for k, text, start in findings:
            self._now = self._arrivals[rows[k]]
            self._warn(text)
            if start:
                self._begin(start)
        return super()._changes(edges, rows)

    def _read(self, topic: Topic, message: Message) -> None:
        frame = message.header.frame_id
        try:
            source = None if frame in (GRAVITY_FRAME, START_FRAME) else parse_key(frame)
            target = parse_key(message.child_frame_id)
        except InputError:
            self._refuse(name_frames(message), NOT_KEYS)
            return
        pose, stamp = fields.read_pose(message.pose.pose), fields.read_stamp(message.header.stamp)
        covariance = message.pose.covariance
        if source is not None:
            self._add(Factor(source, target, pose, covariance, topic.role == "loop_closure", stamp))
        elif frame == GRAVITY_FRAME:
            roll, pitch = np.reshape(covariance, (6, 6)).diagonal()[3:5].tolist()
            variance = (roll + pitch) / 2 if min(roll, pitch) >= 0 else -1
            self._add(tilt_factor(target, pose, variance, stamp))
        else:
            self._start_at(target, pose, stamp)

    def _start_at(self, key: int, pose: Pose, stamp: int) -> None:
        """The first one of a track holds, so neither a repeat nor a restart moves the map."""
        unit = fields.unit_pose(pose)
        if unit is None or not (np.abs(unit) <= FARTHEST).all():
            cause = f"its pose holds NaN or a value above {FARTHEST:g}, or its quaternion is zero"
            self._refuse(f"start of {format_key(key)}", cause)
        elif all(start.key >> TRACK_SHIFT != key >> TRACK_SHIFT for start in self.starts):
            self._begin(Start(key, stamp, np.array(unit)))


def name_frames(message: Message) -> str:
    return f"factor {message.header.frame_id[:40]!r} -> {message.child_frame_id[:40]!r}"


def encode_factors(
    edges: Edges, make: MakeMessage, name: Callable[[int], str] = format_key
) -> Iterator[Message]:
    """One nav_msgs/Odometry for each edge. With rclpy, `make` is `lambda _: Odometry()`."""
    for edge, covariance in zip(edges, covariance_of(edges), strict=True):
        message = make(ODOMETRY)
        message.header.frame_id = name(int(edge["source"]))
        message.child_frame_id = name(int(edge["target"]))
        fields.fill_stamp(message.header.stamp, edge["stamp"])
        fields.fill_pose(message.pose.pose, edge["pose"])
        message.pose.covariance = covariance.ravel()
        yield message
