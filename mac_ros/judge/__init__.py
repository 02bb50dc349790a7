"""Tell false closures, and odometry that slipped. Start at judge.py."""
