"""The fields of the stacks' messages, for bags that hold no definitions (Humble's and older)."""

import functools
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from mac_ros.sources.fields import Message

_HEADER, _POSE, _TRANSFORM = (
    "std_msgs/Header header",
    "geometry_msgs/Pose",
    "geometry_msgs/Transform",
)
FIELDS = {
    "pose_graph_tools_msgs": {
        "PoseGraph": f"{_HEADER}, PoseGraphNode[] nodes, PoseGraphEdge[] edges",
        "PoseGraphNode": f"{_HEADER}, int32 robot_id, uint64 key, {_POSE} pose",
        "PoseGraphEdge": f"{_HEADER}, uint64 key_from, uint64 key_to, int32 robot_from, "
        f"int32 robot_to, int32 type, {_POSE} pose, float64[36] covariance",
    },
    "rtabmap_msgs": {
        "MapGraph": f"{_HEADER}, {_TRANSFORM} map_to_odom, int32[] poses_id, {_POSE}[] poses, "
        "Link[] links",
        "Link": f"int32 from_id, int32 to_id, int32 type, {_TRANSFORM} transform, "
        "float64[36] information",
    },
    "cslam_common_interfaces": {
        "KeyframeOdom": "uint32 id, nav_msgs/Odometry odom, sensor_msgs/NavSatFix gps",
        "IntraRobotLoopClosure": "uint32 keyframe0_id, uint32 keyframe1_id, bool success, "
        f"{_TRANSFORM} transform",
        "InterRobotLoopClosure": "uint32 robot0_keyframe_id, uint32 robot0_id, "
        f"uint32 robot1_keyframe_id, uint32 robot1_id, bool success, {_TRANSFORM} transform",
    },
    "slam_toolbox": {
        "PoseGraph": f"{_HEADER}, GraphNode[] nodes, GraphEdge[] edges",
        "GraphNode": f"int32 node_id, {_POSE} pose",
        "GraphEdge": f"int32 source_id, int32 target_id, {_POSE} relative_pose, "
        "float64[9] covariance",
        "NewNodeEvent": f"int32 new_node_id, builtin_interfaces/Time stamp, {_POSE} pose, "
        "GraphEdge edge",
    },
}


@functools.cache
def known_types() -> Typestore:
    """The standard ROS 2 messages and those of the stacks."""
    store = get_typestore(Stores.ROS2_HUMBLE)
    for package, messages in FIELDS.items():
        for name, fields in messages.items():
            store.register(get_types_from_msg(fields.replace(", ", "\n"), f"{package}/msg/{name}"))
    return store


def blank_message(type_name: str) -> Message:
    """A rosbags message of zeros, as rclpy's constructors give."""
    store = known_types()
    message = store.types[type_name](*(_blank(*kind) for _, kind in store.fielddefs[type_name][1]))
    if type_name == "geometry_msgs/msg/Quaternion":
        message.w = 1.0  # type: ignore[attr-defined]
    return message


def _blank(kind: Nodetype, detail: Any) -> Any:
    if kind == Nodetype.NAME:
        return blank_message(detail)
    if kind == Nodetype.BASE:
        return "" if detail[0] == "string" else np.dtype(detail[0]).type().item()
    (item_kind, item), length = detail
    return np.zeros(length, item[0]) if item_kind == Nodetype.BASE else []
