"""Pictures of a pose graph: odometry, and the closures retained and dropped."""

import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mac_ros.arrays import FloatArray, KeyArray
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges

_ODOMETRY, _RETAINED, _DROPPED = "#24476b", "#e8590c", "#b9c0c8"
_SPATIAL = 0.15  # height over width from which a map is drawn obliquely, not from above


class Panel(NamedTuple):
    title: str
    trajectory: Trajectory
    edges: Edges
    retained_ids: KeyArray  # the other closures are drawn as dropped


def draw_side_by_side(panels: Sequence[Panel], title: str) -> bytes:
    """A PNG of several maps of one run, all seen as the last one is and at one scale."""
    figure = Figure(figsize=(4 * len(panels), 5.2))
    figure.subplots_adjust(left=0.01, right=0.99, bottom=0.07, top=0.82, wspace=0.03)
    oblique = _is_spatial(panels[-1].trajectory.poses[:, :3])
    grid = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (name, trajectory, edges, retained_ids) in zip(grid, panels, strict=True):
        _draw_edges(axes, trajectory, edges, retained_ids, oblique)
        axes.set_title(plain(name), fontsize=13)
        axes.set_aspect("equal")
        axes.set_axis_off()
    figure.suptitle(plain(title), fontsize=12)
    legend = [
        Line2D([], [], color=_ODOMETRY, label="trajectory"),
        Line2D([], [], color=_RETAINED, label="closures kept"),
        Line2D([], [], color=_DROPPED, label="closures dropped"),
    ]
    figure.legend(handles=legend, loc="lower center", ncol=3, fontsize=11, frameon=False)
    return as_png(figure)


def plot_map(
    axes: Axes, trajectory: Trajectory, edges: Edges, retained_ids: KeyArray, title: str
) -> None:
    """All `edges` at the poses of `trajectory`; closures not retained are grey."""
    oblique = _is_spatial(trajectory.poses[:, :3])
    retained, dropped = _draw_edges(axes, trajectory, edges, retained_ids, oblique)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_title(plain(title), fontsize=11)
    if oblique:
        axes.set_axis_off()
    else:
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.spines[["top", "right"]].set_visible(False)
    legend = [
        Line2D([], [], color=_ODOMETRY, label="odometry"),
        Line2D([], [], color=_RETAINED, label=f"{retained:,} retained"),
        Line2D([], [], color=_DROPPED, label=f"{dropped:,} dropped"),
    ]
    axes.legend(
        handles=legend,
        loc="upper center",
        bbox_to_anchor=(0.5, 0 if oblique else -0.11),
        ncol=3,
        frameon=False,
        fontsize=9,
    )


def _draw_edges(
    axes: Axes, trajectory: Trajectory, edges: Edges, retained_ids: KeyArray, oblique: bool
) -> tuple[int, int]:
    """Gives the numbers of closures drawn as retained and as dropped."""
    known = np.isin(edges["source"], trajectory.keys) & np.isin(edges["target"], trajectory.keys)
    edges = edges[known]
    ends = np.stack([trajectory.at(edges[end])[:, :3] for end in ("source", "target")], axis=1)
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
    return int(retained.sum()), int(dropped.sum())


def _is_spatial(positions: FloatArray) -> bool:
    extent = np.ptp(positions, axis=0) if len(positions) else np.zeros(3)
    return bool(extent[2] > _SPATIAL * extent[:2].max())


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
