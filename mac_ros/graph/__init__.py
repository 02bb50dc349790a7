"""Keys, edge tables, poses and noise conventions."""
