"""The growing graph, its policies and its saved state."""
