"""Bound the map by its area: merge what has settled, and remove the poses that others cover."""
