"""The mac_ros command: parse arguments, print tables and progress."""
