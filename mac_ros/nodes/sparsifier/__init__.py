"""The topics of the node in sparsifier_node.py."""
