"""The quality-of-service profiles of all topics."""

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

_DEEP = 200_000  # factors that may queue up, so that a burst outlasts a busy moment


def factors(reliable: bool = True, transient_local: bool = False) -> QoSProfile:
    return QoSProfile(
        depth=_DEEP,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=(
            DurabilityPolicy.TRANSIENT_LOCAL if transient_local else DurabilityPolicy.VOLATILE
        ),
    )


LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
STREAM = QoSProfile(depth=100)
