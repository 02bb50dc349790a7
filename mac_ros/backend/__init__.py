"""Pose estimation with GTSAM."""
