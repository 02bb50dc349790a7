"""Which SLAM stack to listen to, and on which topics."""

from dataclasses import dataclass

from mac_ros.graph.covariances import NoiseSettings
from mac_ros.parameters import parameter


def _antenna(direction: str) -> float:
    text = f"Metres by which the GPS antenna lies {direction} the body frame's origin."
    return parameter(0.0, text, minimum=-1000, maximum=1000)


@dataclass(frozen=True, kw_only=True)
class SourceSettings(NoiseSettings):
    source: str = parameter(
        "native",
        "The kind of input: native factors, a SLAM stack's own messages, or plain odometry.",
        choices=("native", "pose_graph_tools", "rtabmap", "swarm_slam", "slam_toolbox", "odometry"),
    )
    odometry_topic: str = parameter(
        "", "Topic that carries odometry; empty for the source's usual one."
    )
    loop_closure_topic: str = parameter(
        "", "Topic that carries loop closures; empty for the source's usual one."
    )
    gps_topic: str = parameter(
        "",
        "Topic with sensor_msgs/NavSatFix, in which {robot} may stand for a robot's number. If "
        "empty, a node takes no fixes and a bag gives those that it has; none turns that off.",
    )
    gps_antenna_x: float = _antenna("ahead of")
    gps_antenna_y: float = _antenna("to the left of")
    gps_antenna_z: float = _antenna("above")
    gps_time_offset: float = parameter(
        0.0,
        "Seconds to add to the stamp of a GPS fix, to put it on the odometry's clock.",
        minimum=-4e9,
        maximum=4e9,
    )
    robots: int = parameter(
        8,
        "For swarm_slam and gps_topic: listen to the robots numbered below this.",
        minimum=1,
        maximum=256,
    )
    invert_closures: bool = parameter(
        False, "swarm_slam: closures hold the first keyframe's pose in the second's frame."
    )
    keyframe_distance: float = parameter(
        0.5, "odometry: metres from the last keyframe at which a new one is made.", minimum=0
    )
    keyframe_angle: float = parameter(
        0.5, "odometry: radians from the last keyframe at which a new one is made.", minimum=0
    )
    odometry_jump: float = parameter(
        1.0,
        "odometry: metres beyond what speed and elapsed time explain that count as a reset.",
        above=0,
    )
    gravity_aligned: bool = parameter(
        False,
        "odometry: its frame's z axis points up, as with an IMU, so each keyframe's roll and "
        "pitch are measurements.",
    )
    step_covariance: bool = parameter(
        False,
        "odometry: a message's covariance is that of the step since the previous message; "
        "if false, the default sigmas apply between keyframes.",
    )
