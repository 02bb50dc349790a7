"""Every parameter of the two nodes. The launch file reads this too, so it imports no ROS."""

from dataclasses import dataclass

from mac_ros.backend.settings import BackendSettings
from mac_ros.errors import InputError
from mac_ros.forgetting.settings import NO_ABSOLUTE
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.online.settings import SparsifierSettings
from mac_ros.parameters import Settings, parameter
from mac_ros.sources.settings import SourceSettings


@dataclass(frozen=True, kw_only=True)
class OutputSettings(Settings):
    map_frame: str = parameter("map", "Frame of the poses, the path and the markers.")
    output_dir: str = parameter(".", "Folder that the save services write to.", live=True)


@dataclass(frozen=True, kw_only=True)
class SparsifierNodeSettings(OutputSettings, SourceSettings, SparsifierSettings):
    mode: str = parameter(
        "mapping",
        "With localization, the map in state_dir stays as it is, and the robot is tracked in it.",
        choices=("mapping", "localization"),
    )
    period: float = parameter(
        1.0, "Seconds of real time from one cycle to the next.", above=0, live=True
    )
    silence_timeout: float = parameter(
        10.0, "Seconds without odometry after which to warn; 0 for never.", minimum=0, live=True
    )
    publish_pose_graph: bool = parameter(
        False, "Also publish the retained graph as pose_graph_tools_msgs/PoseGraph."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mode == "localization" and not self.state_dir:
            raise InputError("mode: localization needs the state_dir in which a map was made")
        if self.mode == "localization" and self.irrevocable:
            raise InputError("mode: localization forgets old closures, so it cannot be irrevocable")
        if self.place_size and self.mode == "mapping":
            for name in ("gps_topic", "gravity_aligned"):
                if getattr(self, name):
                    raise InputError(f"{name} is set, and {NO_ABSOLUTE}")
            if self.source not in ("native", "odometry"):
                raise InputError(
                    f"place_size needs the source native or odometry: {self.source} keeps a graph "
                    "of its own, and cannot be told to forget"
                )


@dataclass(frozen=True, kw_only=True)
class BackendNodeSettings(OutputSettings, NoiseSettings, BackendSettings):
    publish_tf: bool = parameter(
        True, "Broadcast map_frame to odom_frame, where tf2 is installed.", live=True
    )
    transform_tolerance: float = parameter(
        0.1,
        "Seconds by which the transform is dated ahead, so that it stays valid until the next.",
        minimum=0,
        maximum=3600,
        live=True,
    )
    odom_frame: str = parameter("odom", "The odometry frame, where the source does not name it.")
    robot_odom_frame: str = parameter(
        "robot_{robot}/odom",
        "With several robots in one graph, each one's odometry frame; {robot} stands for its "
        "letter or number.",
    )
    earth_frame: str = parameter(
        "earth", "The map frame's parent once fixes or priors locate it; empty for none."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if "{robot}" not in self.robot_odom_frame:
            raise InputError("robot_odom_frame must hold {robot}, as in robot_{robot}/odom")
