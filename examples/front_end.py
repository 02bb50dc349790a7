"""A front end: publish odometry and loop closures for a running mac_sparsifier.

The robot drives three laps of a circle and recognises each place from the lap before.
"""

import math
import time

import numpy as np
import rclpy
from nav_msgs.msg import Odometry
from rclpy.duration import Duration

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


rclpy.init()
node = rclpy.create_node("front_end")
odometry = node.create_publisher(Odometry, "odometry_factors", 10_000)  # reliable, a deep queue
closures = node.create_publisher(Odometry, "loop_closure_factors", 10_000)
while not (odometry.get_subscription_count() and closures.get_subscription_count()):
    time.sleep(0.1)  # what is sent before the sparsifier listens is lost

step = RADIUS * math.sin(TURN), RADIUS * (1 - math.cos(TURN)), TURN
for key in range(1, 3 * LAP):
    odometry.publish(factor(key - 1, key, *step))
    if key >= LAP:
        closures.publish(factor(key - LAP, key, 0.0, 0.0, 0.0))

for publisher in (odometry, closures):
    publisher.wait_for_all_acked(Duration(seconds=30))
node.destroy_node()
rclpy.try_shutdown()
