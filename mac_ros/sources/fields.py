"""Read and fill the standard fields of a message, whether rclpy or rosbags made it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from mac_ros.arrays import FloatArray

Message: TypeAlias = Any
MakeMessage: TypeAlias = Callable[[str], Message]  # "nav_msgs/msg/Odometry" to a blank message
Pose: TypeAlias = Sequence[float] | FloatArray  # x, y, z, qx, qy, qz, qw

SECOND = 10**9  # nanoseconds
UNUSABLE_POSE = "its pose holds NaN, infinity or a zero quaternion"


def read_pose(pose: Message) -> Pose:
    p, q = pose.position, pose.orientation
    return p.x, p.y, p.z, q.x, q.y, q.z, q.w


def read_transform(transform: Message) -> Pose:
    p, q = transform.translation, transform.rotation
    return p.x, p.y, p.z, q.x, q.y, q.z, q.w


def unit_pose(pose: Pose) -> tuple[float, ...] | None:
    """The pose with a unit quaternion, or None if it is unfit for arithmetic."""
    norm = math.hypot(*pose[3:])
    if not (norm > 1e-6 and math.hypot(*pose) < 1e12):
        return None
    return (*pose[:3], *(part / norm for part in pose[3:]))


def read_stamp(stamp: Message) -> int:
    return stamp.sec * SECOND + stamp.nanosec


def stamp_text(nanoseconds: int) -> str:
    return "{}.{:09d}".format(*divmod(nanoseconds, SECOND))


def fill_pose(pose: Message, values: FloatArray) -> None:
    p, q = pose.position, pose.orientation
    p.x, p.y, p.z, q.x, q.y, q.z, q.w = values.tolist()


def fill_transform(transform: Message, values: FloatArray) -> None:
    p, q = transform.translation, transform.rotation
    p.x, p.y, p.z, q.x, q.y, q.z, q.w = values.tolist()


def fill_stamp(stamp: Message, nanoseconds: int) -> None:
    stamp.sec, stamp.nanosec = divmod(int(nanoseconds), SECOND)
