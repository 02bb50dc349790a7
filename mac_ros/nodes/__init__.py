"""The ROS 2 nodes: convert messages, schedule, publish."""
