"""The graph as markers for RViz."""

from geometry_msgs.msg import Point
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from mac_ros.arrays import FloatArray
from mac_ros.maps.drawing import FIXES, LINES, SESSION_COLOURS, Colour, Drawing

_FIX_SIZE, _TEXT_HEIGHT = 0.3, 1.0  # metres


def graph_markers(drawing: Drawing, header: Header, labelled: int) -> MarkerArray:
    """So many sessions have been `labelled` before, and some of them may have gone."""
    markers = []
    palette = [_colour(colour) for colour in SESSION_COLOURS]
    for name, (colour, width) in LINES.items():
        marker = _marker(header, name, Marker.LINE_LIST, colour, drawing.lines[name])
        marker.scale.x = width
        if name == "odometry":
            marker.colors = [palette[k] for k in drawing.colours.repeat(2).tolist()]
        markers.append(marker)
    fixes = _marker(header, "fixes", Marker.POINTS, FIXES, drawing.fixes)
    fixes.scale.x = fixes.scale.y = _FIX_SIZE
    markers.append(fixes)
    for k, (name, position) in enumerate(drawing.sessions.items()):
        label = Marker(header=header, ns="sessions", id=k, type=Marker.TEXT_VIEW_FACING)
        label.text, label.color = f"session_{name}", palette[k % len(palette)]
        label.scale.z = _TEXT_HEIGHT
        [label.pose.position] = _points(position)
        label.pose.position.z += _TEXT_HEIGHT
        markers.append(label)
    for k in range(len(drawing.sessions), labelled):
        markers.append(Marker(header=header, ns="sessions", id=k, action=Marker.DELETE))
    return MarkerArray(markers=markers)


def _marker(header: Header, name: str, kind: int, colour: Colour, points: FloatArray) -> Marker:
    marker = Marker(header=header, ns=name, type=kind, color=_colour(colour))
    marker.action = Marker.ADD if len(points) else Marker.DELETE
    marker.points = _points(points)
    return marker


def _points(points: FloatArray) -> list[Point]:
    return [Point(x=x, y=y, z=z) for x, y, z in points.reshape(-1, 3).tolist()]


def _colour(colour: Colour) -> ColorRGBA:
    return ColorRGBA(**dict(zip("rgba", colour, strict=True)))
