"""A saved map from above, as RViz shows a running one."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mac_ros.evaluation.maps import as_png, plain
from mac_ros.maps.drawing import FIXES, LINES, SESSION_COLOURS, Drawing

_POINTS_PER_METRE = 18  # of a line's width


def draw_map(drawing: Drawing, title: str) -> bytes:
    """A PNG."""
    figure = Figure(figsize=(9, 6), layout="constrained")
    axes, legend = figure.subplots(), []
    for k, (name, position) in enumerate(drawing.sessions.items()):
        colour = SESSION_COLOURS[k % len(SESSION_COLOURS)]
        axes.plot(*position[:2], "o", color=colour, zorder=4)
        axes.annotate(name, (position[0], position[1]), (5, 5), textcoords="offset points")
        if len(drawing.sessions) <= len(SESSION_COLOURS):
            legend.append(Line2D([], [], color=colour, marker="o", label=f"session {name}"))
    for name, (colour, width) in LINES.items():
        lines = drawing.lines[name][:, :, :2]
        colours = np.array(SESSION_COLOURS)[drawing.colours] if name == "odometry" else [colour]
        segments = LineCollection(list(lines), colors=colours, linewidths=_POINTS_PER_METRE * width)
        segments.set_capstyle("round")  # or a closure between two poses in one place would not show
        segments.set_zorder(1 if name == "dropped" else 2)
        axes.add_collection(segments)
        if len(lines) and name != "odometry":
            label = name if name in ("slips", "dropped") else f"{name} ({len(lines):,})"
            legend.append(Line2D([], [], color=colour, label=label))
    if len(drawing.fixes):
        legend += axes.plot(*drawing.fixes[:, :2].T, ".", color=FIXES, markersize=3, label="fixes")
    axes.autoscale_view()
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(title=plain(title), xlabel="x (m)", ylabel="y (m)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(handles=legend, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return as_png(figure)
