"""The graph as lines for RViz."""

import numpy as np
from geometry_msgs.msg import Point
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges

_STYLES = {  # colour, and width in metres
    "odometry": (ColorRGBA(r=0.2, g=0.5, b=0.9, a=1.0), 0.05),
    "retained": (ColorRGBA(r=1.0, g=0.5, b=0.0, a=1.0), 0.1),
    "dropped": (ColorRGBA(r=0.6, g=0.6, b=0.6, a=0.4), 0.03),
}


def graph_markers(
    graph: Edges, dropped: Edges, estimate: Trajectory, header: Header
) -> MarkerArray:
    markers = []
    groups = graph[~graph["closure"]], graph[graph["closure"]], dropped
    for (name, (colour, width)), edges in zip(_STYLES.items(), groups, strict=True):
        marker = Marker(header=header, ns=name, type=Marker.LINE_LIST, color=colour)
        marker.action = Marker.ADD if len(edges) else Marker.DELETE
        marker.scale.x = width
        ends = estimate.at(np.column_stack([edges["source"], edges["target"]]).ravel())
        marker.points = [Point(x=x, y=y, z=z) for x, y, z in ends[:, :3].tolist()]
        markers.append(marker)
    return MarkerArray(markers=markers)
