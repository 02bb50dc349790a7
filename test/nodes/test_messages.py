import numpy as np
import pytest

pytest.importorskip("rclpy")

from nav_msgs.msg import Path
from rclpy.serialization import deserialize_message
from std_msgs.msg import Header
from support.live import poses_of

from mac_ros.nodes.messages import serialized_path


@pytest.mark.parametrize("count", [0, 1, 2, 5])
def test_rclpy_reads_the_path_whatever_the_frame_is_called(count):
    rng = np.random.default_rng(count)
    poses, stamps = rng.normal(size=(count, 7)), rng.integers(2 * 10**18, size=count)
    for frame in ["m" * length for length in range(18)] + ["kärtchen"]:
        header = Header(frame_id=frame)
        header.stamp.sec, header.stamp.nanosec = 7, 9
        path = deserialize_message(serialized_path(header, stamps, poses), Path)
        assert path.header == header
        assert np.array_equal(poses_of(path), poses)
        headers = [entry.header for entry in path.poses]
        assert [h.frame_id for h in headers] == [frame] * count
        assert [h.stamp.sec * 10**9 + h.stamp.nanosec for h in headers] == stamps.tolist()
