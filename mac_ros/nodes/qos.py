"""The quality-of-service profiles of all topics."""

from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile, ReliabilityPolicy

_DEEP = 200_000  # messages: a best-effort queue, and what Zenoh keeps for a late subscriber


def factors(reliable: bool = True, transient_local: bool = False) -> QoSProfile:
    """Reliable queues keep all, so that a full one holds its sender up.

    However deep a keep-last queue is asked to be, Fast DDS cuts it to its resource limits and
    overwrites the rest, and Zenoh drops its messages under congestion.
    """
    return QoSProfile(
        history=HistoryPolicy.KEEP_ALL if reliable else HistoryPolicy.KEEP_LAST,
        depth=_DEEP,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=(
            DurabilityPolicy.TRANSIENT_LOCAL if transient_local else DurabilityPolicy.VOLATILE
        ),
    )


LOSSLESS = factors()
ARCHIVE = factors(transient_local=True)  # a late subscriber gets all
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
STREAM = QoSProfile(depth=100)
