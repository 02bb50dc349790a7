"""Checks measurements and holds them: keys, edge tables, the pose graph and its skeleton."""
