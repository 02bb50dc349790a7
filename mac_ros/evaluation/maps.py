"""Pictures of a pose graph: odometry, and the closures retained and dropped."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mac_ros.arrays import FloatArray, KeyArray
from mac_ros.graph.edges import Edges
from mac_ros.graph.poses import Trajectory

_ODOMETRY, _RETAINED, _DROPPED = "#24476b", "#e8590c", "#b9c0c8"
_SPATIAL = 0.15  # height over width from which a map is drawn obliquely, not from above


def draw_map(trajectory: Trajectory, edges: Edges, retained_ids: KeyArray, title: str) -> bytes:
    """A PNG of all `edges` at the poses of `trajectory`; closures not retained are grey."""
    figure = Figure(figsize=(7, 6.4), constrained_layout=True)
    plot_map(figure.subplots(), trajectory, edges, retained_ids, title)
    return as_png(figure)


def plot_map(
    axes: Axes, trajectory: Trajectory, edges: Edges, retained_ids: KeyArray, title: str
) -> None:
    known = np.isin(edges["source"], trajectory.keys) & np.isin(edges["target"], trajectory.keys)
    edges = edges[known]
    ends = np.stack([trajectory.at(edges[end])[:, :3] for end in ("source", "target")], axis=1)
    extent = np.ptp(ends, axis=(0, 1)) if len(ends) else np.zeros(3)
    oblique = extent[2] > _SPATIAL * extent[:2].max()
    lines = _from_the_side(ends) if oblique else ends[..., :2]
    retained = edges["closure"] & np.isin(edges["id"], retained_ids)
    dropped = edges["closure"] & ~retained
    width = float(np.clip(45 / np.sqrt(len(edges) + 1), 0.35, 1.2))

    axes.add_collection(LineCollection(lines[dropped], colors=_DROPPED, linewidths=width))
    axes.add_collection(
        LineCollection(lines[~edges["closure"]], colors=_ODOMETRY, linewidths=0.8 * width)
    )
    axes.add_collection(LineCollection(lines[retained], colors=_RETAINED, linewidths=1.6 * width))
    # Most closures join poses that nearly coincide, and a line alone would not show.
    size = float(np.clip(40 / np.sqrt(retained.sum() + 1), 0.8, 3.5))
    for chosen, color, layer in ((dropped, _DROPPED, 1), (retained, _RETAINED, 3)):
        middles = lines[chosen].mean(axis=1).T
        axes.plot(*middles, "o", color=color, markersize=size, mew=0, zorder=layer)
    axes.autoscale_view()
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_title(plain(title), fontsize=11)
    if oblique:
        axes.set_axis_off()
    else:
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.spines[["top", "right"]].set_visible(False)
    legend = [
        Line2D([], [], color=_ODOMETRY, label="odometry"),
        Line2D([], [], color=_RETAINED, label=f"{retained.sum():,} retained"),
        Line2D([], [], color=_DROPPED, label=f"{dropped.sum():,} dropped"),
    ]
    axes.legend(
        handles=legend,
        loc="upper center",
        bbox_to_anchor=(0.5, 0 if oblique else -0.11),
        ncol=3,
        frameon=False,
        fontsize=9,
    )


def plain(text: str) -> str:
    """Text that Matplotlib draws as it is, not as a formula."""
    return text.encode(errors="replace").decode().replace("$", r"\$")


def as_png(figure: Figure, dpi: int = 130) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=dpi)
    return picture.getvalue()


def _from_the_side(points: FloatArray) -> FloatArray:
    """(..., 3) points as seen from 30° round and 25° up."""
    azimuth, elevation = np.radians(30), np.radians(25)
    right = np.array([np.cos(azimuth), np.sin(azimuth), 0])
    away = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    up = np.sin(elevation) * away + np.cos(elevation) * np.array([0, 0, 1])
    return points @ np.column_stack([right, up])
