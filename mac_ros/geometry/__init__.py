"""Pose algebra, and coordinates on the earth."""
