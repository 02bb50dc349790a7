"""Converters from the messages of SLAM stacks to edges, for the live node and bags alike."""

from mac_ros.sources.keyframes import OdometrySource
from mac_ros.sources.native import NativeSource
from mac_ros.sources.pose_graph_tools import PoseGraphToolsSource
from mac_ros.sources.rtabmap import RtabmapSource
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.slam_toolbox import SlamToolboxSource
from mac_ros.sources.source import Source
from mac_ros.sources.swarm_slam import SwarmSlamSource

SOURCES: dict[str, type[Source]] = {
    "native": NativeSource,
    "pose_graph_tools": PoseGraphToolsSource,
    "rtabmap": RtabmapSource,
    "swarm_slam": SwarmSlamSource,
    "slam_toolbox": SlamToolboxSource,
    "odometry": OdometrySource,
}


def make_source(settings: SourceSettings) -> Source:
    return SOURCES[settings.source](settings)
