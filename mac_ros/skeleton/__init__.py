"""The pose graph with its odometry contracted, so that its size follows the closures."""
