"""The topics and transforms of the node in backend_node.py."""
