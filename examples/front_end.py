"""A front end: publish odometry and loop closures for a running mac_sparsifier.

The robot drives three laps of a circle and recognises each place from the lap before.

This loses nothing at any middleware's defaults, because it pauses for acknowledgements. A front
end that must never pause runs with the shipped Fast DDS profile:

    export FASTRTPS_DEFAULT_PROFILES_FILE=$(ros2 pkg prefix --share mac_ros)/config/fastdds.xml

From Kilted on, the variable is FASTDDS_DEFAULT_PROFILES_FILE. Over Wi-Fi, name
fastdds_lossy_link.xml instead, unless the process also publishes images or point clouds.
"""

import math
import time

import numpy as np
import rclpy
from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.qos import HistoryPolicy, QoSProfile

LAP, RADIUS = 40, 5.0  # poses, metres
TURN = 2 * math.pi / LAP


def factor(from_key: int, to_key: int, x: float, y: float, yaw: float) -> Odometry:
    """The pose `to_key` as seen from the pose `from_key`."""
    message = Odometry(child_frame_id=str(to_key))
    message.header.frame_id = str(from_key)
    pose = message.pose.pose
    pose.position.x, pose.position.y = x, y
    pose.orientation.z, pose.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
    # x, y, z, roll, pitch, yaw. The zeros make it a 2D factor.
    message.pose.covariance = np.diag([0.05**2, 0.05**2, 0, 0, 0, 0.01**2]).ravel()
    return message


def wait_for_arrival() -> None:
    if not all(p.wait_for_all_acked(Duration(seconds=60)) for p in (odometry, closures)):
        raise SystemExit("the sparsifier does not take the factors")


rclpy.init()
node = rclpy.create_node("front_end")
# Reliable, and keeping all: Fast DDS would cut a deep keep-last queue to 400 without a word.
qos = QoSProfile(history=HistoryPolicy.KEEP_ALL)
odometry = node.create_publisher(Odometry, "odometry_factors", qos)
closures = node.create_publisher(Odometry, "loop_closure_factors", qos)
while not (odometry.get_subscription_count() and closures.get_subscription_count()):
    time.sleep(0.1)  # what is sent before the sparsifier listens is lost

step = RADIUS * math.sin(TURN), RADIUS * (1 - math.cos(TURN)), TURN
for key in range(1, 3 * LAP):
    odometry.publish(factor(key - 1, key, *step))
    if key >= LAP:
        closures.publish(factor(key - LAP, key, 0.0, 0.0, 0.0))
    if key % 4000 == 0:  # publish() raises once 5,000 are unacknowledged
        wait_for_arrival()

wait_for_arrival()
node.destroy_node()
rclpy.try_shutdown()
