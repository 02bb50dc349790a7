"""RTAB-Map's databases: read the pose graph of one, and write a copy with fewer closures."""
