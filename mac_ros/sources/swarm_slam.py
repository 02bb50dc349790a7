"""Swarm-SLAM: each robot's keyframe odometry, and closures within and between robots."""

from typing import Any

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.errors import InputError
from mac_ros.geometry import poses
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.graph.placement import Start
from mac_ros.sources import fields
from mac_ros.sources.fields import MakeMessage, Message, Pose
from mac_ros.sources.pace import upright
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.source import NO_NOISE, Factor, Journal, Keyframe, Source, Topic

KEYFRAME_ODOM = "cslam_common_interfaces/msg/KeyframeOdom"
INTRA_ROBOT = "cslam_common_interfaces/msg/IntraRobotLoopClosure"
INTER_ROBOT = "cslam_common_interfaces/msg/InterRobotLoopClosure"
_ROBOTS = 256  # a key's top 16 bits hold the robot, and above it how often it has restarted


class SwarmSlamSource(Source):
    """No message holds noise. The default sigmas are those of Swarm-SLAM's own back end."""

    install = (
        "build cslam_common_interfaces from https://github.com/lajoiepy/cslam_interfaces "
        "in your workspace and source it"
    )

    def __init__(self, settings: SourceSettings) -> None:
        super().__init__(settings)
        self._last: dict[int, Keyframe] = {}
        self._pattern = settings.odometry_topic or "/r{robot}/cslam/keyframe_odom"
        if "{robot}" not in self._pattern and settings.robots > 1:
            raise InputError(
                "for swarm_slam, odometry_topic must hold {robot} where the robot's number goes, "
                "as in /r{robot}/cslam/keyframe_odom"
            )

    def topics(self) -> list[Topic]:
        topics = []
        for robot in range(self.settings.robots):
            name = self._pattern.replace("{robot}", str(robot))
            beside = "".join(name.rpartition("/")[:2]) + "intra_robot_loop_closure"
            topics.append(Topic(name, KEYFRAME_ODOM, "odometry", optional=robot > 0, robot=robot))
            topics.append(Topic(beside, INTRA_ROBOT, "loop_closure", optional=True, robot=robot))
        between = self.settings.loop_closure_topic or "/cslam/inter_robot_loop_closure"
        return [*topics, Topic(between, INTER_ROBOT, "loop_closure", optional=True)]

    def state(self) -> dict[str, Any]:
        return {str(robot): last.as_json() for robot, last in self._last.items()}

    def restore(self, state: dict[str, Any], held: Edges, journal: Journal | None = None) -> None:
        super().restore(state, held, journal)
        self._last = {
            int(robot): Keyframe(*last) for robot, last in state.items() if robot.isdecimal()
        }
        self.latest_keyframe = self._last[min(self._last)] if self._last else None

    def echo_topics(self) -> list[Topic]:
        within = [
            Topic(f"r{robot}/admitted_loop_closures", INTRA_ROBOT, "loop_closure", robot=robot)
            for robot in range(self.settings.robots)
        ]
        return [*within, *super().echo_topics()]

    def echo(self, added: Edges, make: MakeMessage) -> list[tuple[Topic, Message]]:
        topics, messages = self.echo_topics(), []
        for edge in added[added["closure"]]:
            (robot, first), (other, second) = _split(edge["source"]), _split(edge["target"])
            topic = topics[robot if robot == other else -1]
            message = make(topic.type)
            if robot == other:
                message.keyframe0_id, message.keyframe1_id = first, second
            else:
                message.robot0_id, message.robot0_keyframe_id = robot, first
                message.robot1_id, message.robot1_keyframe_id = other, second
            message.success = True
            fields.fill_transform(message.transform, edge["pose"])
            messages.append((topic, message))
        return messages

    def _read(self, topic: Topic, message: Message) -> None:
        if topic.type == KEYFRAME_ODOM:
            self._read_keyframe(topic.robot, message.id, message.odom)
        elif not message.success:
            return
        elif topic.type == INTRA_ROBOT:
            ends = (topic.robot, message.keyframe0_id), (topic.robot, message.keyframe1_id)
            self._read_closure(*ends, message.transform)
        else:
            first = message.robot0_id, message.robot0_keyframe_id
            second = message.robot1_id, message.robot1_keyframe_id
            self._read_closure(first, second, message.transform)

    def _read_keyframe(self, robot: int, index: int, odometry: Message) -> None:
        key, last = self._key(robot, index), self._last.get(robot)
        pose = fields.unit_pose(fields.read_pose(odometry.pose.pose))
        stamp = fields.read_stamp(odometry.header.stamp)
        if pose is None:
            self._refuse(f"keyframe {index} of robot {robot}", fields.UNUSABLE_POSE)
            return
        if last and key > last.key:
            step = poses.between(np.array(last.odom_T_body), np.array(pose))
            self._add(Factor(last.key, key, step, NO_NOISE, False, stamp))
        elif last and stamp <= last.stamp:
            return  # a repeat
        elif last:
            key = (key + (_ROBOTS << TRACK_SHIFT)) % 2**64
            self._warn(f"robot {robot} numbers its keyframes anew: starting a new session")
            self._begin(Start(key, stamp, _guess(last, pose), last.key))
        else:
            self._begin(Start(key, stamp, np.array(pose)))
        self._last[robot] = Keyframe(key, pose, stamp, odometry.header.frame_id)
        self.latest_keyframe = self._last[min(self._last)]

    def _read_closure(
        self, first: tuple[int, int], second: tuple[int, int], transform: Message
    ) -> None:
        if max(first[0], second[0]) >= self.settings.robots:
            cause = "it names a robot that is not listened to: raise the setting robots"
            self._refuse(f"closure between robots {first[0]} and {second[0]}", cause)
            return
        pose = fields.read_transform(transform)
        if self.settings.invert_closures and (unit := fields.unit_pose(pose)):
            pose = poses.inverse(np.array(unit))
        self._add(Factor(self._key(*first), self._key(*second), pose, NO_NOISE, True, 0))

    def _key(self, robot: int, index: int) -> int:
        track = self._last[robot].key >> TRACK_SHIFT if robot in self._last else robot
        return track << TRACK_SHIFT | index


def _guess(last: Keyframe, pose: Pose) -> FloatArray:
    """last_T_new: by the odometry, unless that has gone back to its origin with the count."""
    old, new = np.array(last.odom_T_body), np.array(pose)
    restarted = np.linalg.norm(new[:3]) < np.linalg.norm(new[:3] - old[:3])
    return poses.between(old, upright(old, new) if restarted else new)


def _split(key: int) -> tuple[int, int]:
    """The robot and the keyframe's id."""
    track, index = divmod(int(key), 1 << TRACK_SHIFT)
    return track % _ROBOTS, index
