"""Where an edge stands with a Sparsifier."""

from enum import IntEnum


class State(IntEnum):
    """These numbers are stored in state_dir."""

    ODOMETRY = 0
    FRESH = 1  # a closure not yet tested, perhaps because its poses are still missing
    REFUSED = 2  # an outlier, which is tested again as the graph grows
    RESERVE = 3
    RETAINED = 4
    EVIDENCE = 5  # believed, but no candidate: a dropped closure, or an absolute measurement
