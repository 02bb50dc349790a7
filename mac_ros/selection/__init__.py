"""Which K edges: arrays in, indices out."""
