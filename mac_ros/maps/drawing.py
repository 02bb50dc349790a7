"""What a picture of the graph shows, for RViz and for a file alike."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.geometry import poses
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.edges import Edges, concatenated
from mac_ros.graph.keys import format_session, track_of
from mac_ros.maps.session_ties import spans_of
from mac_ros.online.listing import Listing
from mac_ros.online.sketch import Sketch
from mac_ros.online.table import State

Colour = tuple[float, float, float, float]

# Blues and greens, so that no session is taken for a closure.
SESSION_COLOURS: list[Colour] = [
    (0.2, 0.5, 0.9, 1.0),
    (0.0, 0.62, 0.45, 1.0),
    (0.45, 0.3, 0.75, 1.0),
    (0.3, 0.78, 0.85, 1.0),
]
LINES: dict[str, tuple[Colour, float]] = {  # and the width in metres
    "odometry": (SESSION_COLOURS[0], 0.05),
    "retained": ((1.0, 0.5, 0.0, 1.0), 0.1),
    "dropped": ((0.6, 0.6, 0.6, 0.4), 0.03),
    "rejected": ((0.85, 0.1, 0.1, 0.7), 0.05),
    "pinned": ((0.9, 0.1, 0.8, 1.0), 0.15),
    "slips": ((0.95, 0.8, 0.0, 1.0), 0.2),
}
FIXES: Colour = 0.4, 0.65, 0.1, 1.0


class Drawing(NamedTuple):
    """In the refined map."""

    lines: dict[str, FloatArray]  # as in LINES: (n, 2, 3)
    colours: IndexArray  # for each line of odometry, which of the SESSION_COLOURS
    fixes: FloatArray  # (n, 3): the believed ones. A rejected one is a line to its pose
    sessions: dict[str, FloatArray]  # by name: where each begins

    @classmethod
    def of(cls, sketch: Sketch, listing: Listing) -> "Drawing":
        published, (trajectory, local_T_map) = sketch.published, sketch.refined()
        map_T_local = None if local_T_map is None else poses.inverse(local_T_map)
        planar = published.measurements.group.planar

        def ends(edges: Edges) -> FloatArray:
            absolute = is_absolute(edges)
            known = np.isin(edges["source"], trajectory.keys)
            if map_T_local is not None:
                known |= absolute
            known &= np.isin(edges["target"], trajectory.keys)
            edges, absolute = edges[known], absolute[known]
            lines = np.empty((len(edges), 2, 3))
            lines[:, 1] = trajectory.at(edges["target"])[:, :3]
            lines[~absolute, 0] = trajectory.at(edges["source"][~absolute])[:, :3]
            if map_T_local is not None:
                measured = edges["pose"][absolute, :3]
                lines[absolute, 0] = map_T_local[:3] + poses.rotate(map_T_local[3:], measured)
            if planar:
                lines[:, 0, 2] = lines[:, 1, 2]
            return lines

        odometry = published.measurements.odometry.archive.edges()
        edges = {state: listing.having(state).edges for state in ("rejected", "pinned")}
        edges.update(
            odometry=odometry,
            retained=published.retained(),
            dropped=published.measurements.constraints.edges(published.rows[State.RESERVE]),
            slips=concatenated([stretch.given for stretch in published.stretches]),
        )
        spans = spans_of(trajectory)
        order = np.array(list(spans), np.uint64).searchsorted(track_of(odometry["target"]))
        return cls(
            {name: ends(edges[name]) for name in LINES},
            order % len(SESSION_COLOURS),
            ends(listing.having("believed").edges)[:, 0],
            {format_session(n): trajectory.poses[rows.start, :3] for n, rows in spans.items()},
        )
