"""`mode: localization`: what stands between the source and the sparsifier, whose map is fixed."""

from contextlib import AbstractContextManager, closing
from dataclasses import replace
from typing import Any

import numpy as np

from mac_ros.errors import InputError, MacRosError
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.absolute import is_tilt
from mac_ros.graph.edges import Edges, concatenated, no_edges
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.graph.placement import Start
from mac_ros.maps.fixed_map import FixedMap
from mac_ros.maps.initial_pose import NOTE, first_of, pose_in
from mac_ros.maps.recent_poses import RecentPoses
from mac_ros.maps.scan_tables import moments_of
from mac_ros.maps.sent_keys import Aliases
from mac_ros.online.node_sparsifier import NodeSparsifier
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.sketch import Sketch
from mac_ros.online.store import copy_of
from mac_ros.sources.key_restarts import steps_of
from mac_ros.sources.source import Keyframe, Source, Update


class Localization:
    """Hold the inputs' lock to use it, but give it to `cut`, which solves without it."""

    def __init__(self, settings: SparsifierSettings, source: Source) -> None:
        self._map, self.moments, self.initial_pose = _load(settings, source)
        self._window, self._source = RecentPoses(self._map), source
        self._reckoned: dict[int, Keyframe] = {}  # by track, where the source has no keyframes
        self.starts = [self._as_solved(start) for start in source.starts]  # the map's
        if not any(start.parent is None for start in self.starts):
            self.starts.insert(0, Start(self._map.root, 0, self._map.trajectory.poses[0]))
        source.fix_map()

    def give_map(self, sparsifier: NodeSparsifier) -> None:
        if refusals := sparsifier.add(self._map.edges()):
            raise InputError(f"the map cannot be used: {refusals[0]}")
        sparsifier.cycle()

    def key(self, key: int) -> int:
        return self._window.key(key)

    def aliases(self, of_source: Aliases) -> Aliases:
        """With the sessions that have been moved to tracks of their own."""
        moved = {ours: of_source.get(track, track) for track, ours in self._window.moved.items()}
        return {**of_source, **moved}

    def admit(self, update: Update) -> Update:
        """As the sparsifier and the back end are to have it."""
        absolute = update.absolute[~is_tilt(update.absolute)]  # gravity would tilt the map
        window, edges = self._window, concatenated([update.added, absolute])
        added, withdrawn, refusals = window.admit(edges, update.withdrawn)
        starts = [
            start._replace(
                key=window.key(start.key), parent=start.parent and window.key(start.parent)
            )
            for start in update.starts
        ]
        starts = [*self._follow(added, starts), *starts]
        return replace(
            update,
            added=added,
            absolute=no_edges(),
            withdrawn=withdrawn,
            refusals=update.refusals + refusals,
            starts=starts,
        )

    @property
    def keyframe(self) -> Keyframe | None:
        """The back end cannot reckon one itself, once a session's first poses have left."""
        if keyframe := self._source.latest_keyframe:
            return keyframe._replace(key=self.key(keyframe.key))
        return next(reversed(self._reckoned.values()), None)

    def names(self, edge_id: int, *_: int) -> tuple[str, str] | None:
        ends = self._window.sent_as(edge_id)
        return ends and self._source.names(edge_id, *ends)

    def unsettle(self, sparsifier: NodeSparsifier) -> None:
        self._window.unsettle(sparsifier)

    def cut(
        self, sparsifier: NodeSparsifier, lock: AbstractContextManager[Any]
    ) -> dict[int, Start] | None:
        """After a cycle: forget the oldest poses. Gives all starts anew, if any has to change."""
        from mac_ros.maps.pose_prior import prior_of  # with GTSAM, which has solved the map

        with lock:
            self._window.follow_if_carried(sparsifier)
            self._window.settle(sparsifier)
            cut = self._window.cut(sparsifier)
            if not cut:
                return None
            self._source.forget(cut.steps)
            left = {first >> TRACK_SHIFT for first in cut.ties}
            self._reckoned = {
                track: keyframe
                for track, keyframe in self._reckoned.items()
                if track in left or track > max(left)
            }
        noise = sparsifier.published.findings.noise
        for first, ties in cut.ties.items():
            if len(ties):
                prior = prior_of(first, ties, self._map, noise)
                with lock:
                    self._window.keep(prior, sparsifier)
        return self._starts_after_cut(sparsifier, list(cut.ties))

    def _starts_after_cut(
        self, sparsifier: NodeSparsifier, firsts: list[int]
    ) -> dict[int, Start] | None:
        """Those that leave each session where it is. None if the present ones do."""
        starts = {start.key: start for start in self.starts}
        own = {key >> TRACK_SHIFT: s for key, s in sparsifier.starts.items() if key not in starts}
        sketch = sparsifier.sketch()
        trajectory = sketch.trajectory()
        changed = False
        for first in firsts:
            old = own.pop(first >> TRACK_SHIFT, None)
            start = self._start_at(first, old, sketch, trajectory)
            changed |= start is not old
            if start:
                starts[start.key] = start
        last = firsts[-1] >> TRACK_SHIFT
        starts.update((start.key, start) for track, start in own.items() if track > last)
        changed |= any(track < last for track in own)
        return starts if changed else None

    def _start_at(
        self, first: int, old: Start | None, sketch: Sketch, trajectory: Trajectory
    ) -> Start | None:
        """The start of the session that now begins at `first`."""
        try:
            placed = first_of(sketch, trajectory, first) >> TRACK_SHIFT != first >> TRACK_SHIFT
        except InputError:  # by GPS
            placed = True
        if placed:  # its start has no say, but tells whose session it is
            if old and old.parent is not None and not self._holds(old.parent):
                return old._replace(parent=self._map.root)
            return old
        map_T_first = pose_in(trajectory, first)
        assert map_T_first is not None
        return Start(first, 0, poses.between(trajectory.poses[0], map_T_first), self._map.root)

    def _as_solved(self, start: Start) -> Start:
        """Gravity may have corrected the tilt that the source gave."""
        pose = pose_in(self._map.trajectory, start.key) if start.parent is None else None
        return start if pose is None else start._replace(pose=pose)

    def _holds(self, key: int) -> bool:
        return bool(self._map.holds(np.array([key], np.uint64))[0])

    def _follow(self, added: Edges, starts: list[Start]) -> list[Start]:
        """Reckon each track. Gives a start for each that begins without one, at the map's end."""
        more, given = [], {start.key >> TRACK_SHIFT: start for start in starts}
        for step in sorted(steps_of(added[~added["closure"]])):
            track = step.high >> TRACK_SHIFT
            last, start = self._reckoned.get(track), given.get(track)
            if last and step.high <= last.key:
                continue
            if not last and not any(s.key >> TRACK_SHIFT == track for s in self._source.starts):
                more.append(Start(step.low, 0, poses.IDENTITY, int(self._map.trajectory.keys[-1])))
            origin = start.pose if start and start.parent is None else poses.IDENTITY
            pose = poses.compose(
                np.array(last.odom_T_body) if last else origin, np.array(step.numbers[:7])
            )
            pose[3:] /= np.linalg.norm(pose[3:])
            self._reckoned.pop(track, None)
            self._reckoned[track] = Keyframe(step.high, pose, step.stamp, "")
        return more


def _load(settings: SparsifierSettings, source: Source) -> tuple[FixedMap, np.ndarray, Any]:
    """With the moments of its poses, and the initial pose that waits in state_dir if one does.

    Also gives the source its saved state, so that closures can name the map's times.
    """
    try:
        from mac_ros.maps.saved_map import solve_map
    except ImportError as error:
        raise MacRosError(f"mode: localization needs GTSAM to solve the map ({error})") from error

    with copy_of(settings.state_dir) as folder:
        values = settings.values_of(SparsifierSettings) | {"state_dir": folder, "place_size": 0.0}
        with closing(NodeSparsifier(**values)) as saved:
            saved.resume(source.restore)
            whole, initial_pose = saved.cycle().whole, saved.noted(NOTE)
    source.drain()
    graph, evidence = whole() if whole else (no_edges(), None)
    if not (len(graph) and evidence):
        raise InputError(
            f"state_dir {settings.state_dir} holds no map: make one with mode: mapping"
        )
    starts = {start.key: start for start in source.starts}
    fixed = solve_map(graph, evidence, starts, settings, source.datum)
    return fixed, moments_of(fixed.trajectory.keys, saved.published, source), initial_pose
