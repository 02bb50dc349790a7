"""A graph's sessions: how firmly each is tied to the map, and how to take one out."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_flow

from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.absolute import Kind, is_absolute
from mac_ros.graph.edges import concatenated
from mac_ros.graph.keys import TRACK_SHIFT, track_of
from mac_ros.graph.placement import Start
from mac_ros.graph.spanning import component_labels
from mac_ros.maps.initial_pose import FIXES_FOR_A_HEADING, pose_in, start_for
from mac_ros.online.published import Published
from mac_ros.online.sketch import Sketch
from mac_ros.online.table import State

PLACEMENTS = "lost", "unconfirmed", "placed"  # by the closures that hold a pose in the map
PLACEMENT_WARNINGS = {
    "lost": "the robot is lost: nothing ties its session to the map, so its place is a guess",
    "unconfirmed": "the robot is placed by one unconfirmed closure",
}
_FIRM = len(PLACEMENTS) - 1


def placement_of(published: Published, key: int | None) -> str:
    """By the fewest closures whose loss would cut this pose off from the map's first.

    Without a key it is the pose that came last. Call it between cycles.
    Odometry is beyond doubt here, and so is a whole pose or enough fixes for a heading.
    """
    odometry, constraints = published.measurements.odometry, published.measurements.constraints
    starts = np.array(sorted(odometry.starts, key=odometry.place.__getitem__), np.intp)
    row = max(odometry.stops, default=None) if key is None else odometry.row_of.get(key)
    if row is None:  # it has not made a step yet
        return "lost" if len(starts) else "placed"
    if len(starts) == 1:
        return "placed"

    def piece_of(rows: np.ndarray) -> np.ndarray:
        return odometry.place[starts].searchsorted(odometry.place[rows], "right") - 1

    own, root, earth = int(piece_of(np.array(row))), odometry.keys[starts].argmin(), len(starts)
    if own == root:
        return "placed"
    believed = np.delete(np.arange(len(constraints)), published.rows[State.REJECTED])
    i, j = constraints.i[believed], constraints.j[believed]
    worth = np.where(constraints.kind[believed] == int(Kind.POSITION), 1, FIXES_FOR_A_HEADING)
    locating = constraints.locates(believed)
    fixes = np.bincount(piece_of(j[locating]), worth[locating], minlength=earth)
    located = np.flatnonzero(fixes >= FIXES_FOR_A_HEADING)
    strength = np.where(constraints.is_closure[believed], 1, _FIRM)[i >= 0]
    a = np.append(piece_of(i[i >= 0]), located)
    b = np.append(piece_of(j[i >= 0]), np.full(len(located), earth))
    strength = np.append(strength, np.full(len(located), _FIRM))[a != b].astype(np.int32)
    links = csr_matrix((strength, (a[a != b], b[a != b])), shape=(earth + 1, earth + 1))
    return PLACEMENTS[min(maximum_flow(links + links.T, own, int(root)).flow_value, _FIRM)]


def spans_of(trajectory: Trajectory) -> dict[int, slice]:
    """By session: its rows."""
    sessions, firsts = np.unique(track_of(trajectory.keys), return_index=True)
    bounds = pairwise([*firsts.tolist(), len(trajectory.keys)])
    return {track: slice(*rows) for track, rows in zip(sessions.tolist(), bounds, strict=True)}


def starts_without(sketch: Sketch, session: int, newest: int | None) -> list[Start]:
    """Those that leave all else where it is, once this session has gone.

    A dropped pose keeps its place if another session hangs on it, as the next will on the `newest`.
    """
    whole = sketch.trajectory()
    stays = track_of(whole.keys) != session
    rest = Trajectory(whole.keys[stays], whole.poses[stays])
    graph, evidence = sketch.published.whole()
    edges = concatenated([graph, evidence.added[~is_absolute(evidence.added)]])
    edges = edges[np.isin(edges["source"], rest.keys) & np.isin(edges["target"], rest.keys)]
    ends = (rest.keys.searchsorted(edges[end]) for end in ("source", "target"))
    labels = component_labels(len(rest.keys), *ends)
    anchors = rest.keys[np.unique(labels, return_index=True)[1]].tolist()
    parents = {newest, *(start.parent for start in sketch.starts.values())}
    dropped = [key for key in parents if key is not None and key >> TRACK_SHIFT == session]
    moving = [key for key in anchors if key >> TRACK_SHIFT > session]
    return _as_they_lie(sorted(moving + dropped), whole, rest, sketch.starts)


def _as_they_lie(
    keys: list[int], whole: Trajectory, rest: Trajectory, starts: Mapping[int, Start]
) -> list[Start]:
    placed = ((key, pose_in(whole, key)) for key in keys)
    return [
        start_for(pose, key, poses.IDENTITY, rest, starts)
        for key, pose in placed
        if pose is not None
    ]
