"""Message types by name, imported only when asked for, and a quick way to write a long path."""

import importlib
import struct
from typing import Any

import numpy as np
from std_msgs.msg import Header

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.errors import InputError


def message_type(name: str, remedy: str = "install it") -> Any:
    """The class for a name such as "nav_msgs/msg/Odometry"."""
    package, _, kind = name.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), kind)
    except (ImportError, AttributeError) as error:
        raise InputError(f"the message type {name} cannot be imported: {remedy}") from error


def make_message(name: str) -> Any:
    return message_type(name)()


def serialized_path(header: Header, stamps: IndexArray, poses: FloatArray) -> bytes:
    """A nav_msgs/Path in CDR. Message objects for 100,000 poses would take seconds to build."""
    frame = header.frame_id.encode() + b"\0"
    name = struct.pack("<I", len(frame)) + frame
    start = struct.pack("<iI", header.stamp.sec, header.stamp.nanosec) + name
    start += bytes(-len(start) % 4) + struct.pack("<I", len(poses))

    def entries(offset: int, rows: slice) -> bytes:
        padded = name + bytes(-(offset + len(name)) % 8)  # doubles start on a multiple of eight
        layout = [("stamp", "<i4", 2), ("frame", f"S{len(padded)}"), ("pose", "<f8", 7)]
        table = np.zeros(len(poses[rows]), layout)
        table["stamp"] = np.column_stack(np.divmod(stamps[rows], 10**9))
        table["frame"], table["pose"] = padded, poses[rows]
        return table.tobytes()

    return b"\0\1\0\0" + start + entries(len(start), slice(1)) + entries(0, slice(1, None))
