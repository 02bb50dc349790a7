"""Pair a ground truth with the keys of a graph, and say where that took a guess."""

from collections.abc import Callable, Mapping

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.errors import InputError
from mac_ros.formats.trajectories import TrajectoryFile, chained
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges, index_poses
from mac_ros.graph.keys import track_of
from mac_ros.graph.stamps import pose_stamps, tum_stamps

PAIRINGS = {  # from the surest to the boldest
    "time": "by time",
    "key": "by key",
    "row": "by row",
    "start": "by the time since the first pose",
}
_SECOND = 10**9
_DENSE, _SPARSE = 0.25, 3.0  # seconds: limits of the default gap across which we interpolate
_NEAR = 10_000_000  # nanoseconds within which a true pose counts as simultaneous
_ENOUGH = 10  # pairs: fewer may fit by chance
_STRETCHES = 20  # of a run: each is long against the truth's noise, and short against drift
_CLEARLY = 2.0  # times better that a bolder pairing must fit
_MISFIT = 0.25  # share of a distance: more than odometry gets wrong


def match_truth(
    truth: TrajectoryFile,
    edges: Edges,
    known_stamps: Mapping[int, int] | None = None,
    by: str | None = None,
    gap: float | None = None,
    tell: Callable[[str], object] = lambda note: None,
) -> tuple[Trajectory, str]:
    """The true poses under the graph's keys, and which of the PAIRINGS gave them.

    `known_stamps` are times by key, where more is known of them than the edges tell. `gap` is in
    seconds. Where several pairings are possible and `by` names none, the odometry decides.
    """
    keys, step = index_poses(edges)[0], _usual_step(truth)
    stamps = pose_stamps(edges, keys, known_stamps)
    gap = min(max(1.5 * step, _DENSE), _SPARSE) if gap is None else gap
    found = {}
    if truth.stamps is not None:
        dated = stamps != 0
        found["time"] = _by_time(truth, truth.stamps, keys[dated], stamps[dated], gap)
    if truth.keys is not None:
        common, _, rows = np.intersect1d(keys, truth.keys, return_indices=True)
        found["key"] = Trajectory(common, truth.poses[rows])
    on_the_clock = "time" in found and len(found["time"].keys) >= len(keys) / 2
    if len(truth.poses) == len(keys) and (by or not (on_the_clock or truth.format == "g2o")):
        found["row"] = Trajectory(keys, truth.poses)
    if truth.stamps is not None and (times := tum_stamps(edges, keys, known_stamps)) is not None:
        found["start"] = _by_time(truth, truth.stamps, keys, times - times.min(), gap)
    found = {how: paired for how, paired in found.items() if by in (None, how)}
    most = max((len(paired.keys) for paired in found.values()), default=0)
    if most < 2:
        raise InputError(_why_none(truth, len(keys), stamps[stamps != 0], gap, by))

    reckoned = chained(edges[~edges["closure"]] if (~edges["closure"]).any() else edges)
    misfits = {
        how: _misfit(paired, reckoned)
        for how, paired in found.items()
        if len(paired.keys) >= min(most, _ENOUGH)
    }
    how = next(how for how in misfits if misfits[how] <= _CLEARLY * min(misfits.values()) + 1e-6)
    paired, timed = found[how], how in ("time", "start")
    note = f"paired with {len(paired.keys):,} of the {len(keys):,} poses, {PAIRINGS[how]}"
    if not by and (how in ("row", "start") or (how == "key" and truth.stamps is not None)):
        tell(f"{note}. That is a guess: --truth-by names the pairing")
    elif len(paired.keys) < len(keys) - 1:  # no edge dates a bag's first pose
        tell(note)
    if timed and truth.unit != "s":
        tell(f"its times were read in {truth.unit}")
    if timed and _DENSE < step <= gap:
        tell(f"it has a pose every {step:.3g} s, and is interpolated between them")
    if misfits[how] > _MISFIT:
        tell(
            f"its distances differ from the odometry's by {misfits[how]:.0%}, so the errors may "
            "mean nothing: check the pairing, the columns and their units"
        )
    return paired, how


def _usual_step(truth: TrajectoryFile) -> float:
    if truth.stamps is None or truth.stamps[0] == truth.stamps[-1]:
        return 0.0
    steps: IndexArray = np.diff(truth.stamps)
    return float(np.median(steps[steps > 0] / _SECOND))


def _by_time(
    truth: TrajectoryFile, times: IndexArray, keys: KeyArray, stamps: IndexArray, gap: float
) -> Trajectory:
    after = np.searchsorted(times, stamps).clip(0, len(times) - 1)
    before = np.maximum(after - 1, 0)
    span = times[after] - times[before]
    near = np.minimum(abs(stamps - times[before]), abs(stamps - times[after])) <= _NEAR
    between = (times[before] <= stamps) & (stamps <= times[after]) & (span <= gap * _SECOND)
    share = ((stamps - times[before]) / np.maximum(span, 1)).clip(0, 1)[:, None]
    a, b = truth.poses[before], truth.poses[after]
    chord = b[:, :3] - a[:, :3]
    # A chord cuts the corner, which shows over a long span. There, follow Hermite's cubic.
    velocity = _velocities(truth.poses[:, :3], times, gap)
    leaving, arriving = (velocity[end] * span[:, None] - chord for end in (before, after))
    bend = share * (1 - share) * ((1 - share) * leaving - share * arriving)
    position = a[:, :3] + share * chord + bend * (between & (span > _DENSE * _SECOND))[:, None]
    rotation = poses.blended(a, b, share)[:, 3:]
    return Trajectory(keys[near | between], np.hstack([position, rotation])[near | between])


def _velocities(positions: FloatArray, times: IndexArray, gap: float) -> FloatArray:
    """Central differences, which are one-sided beside a gap."""
    joined, rows = np.diff(times) <= gap * _SECOND, np.arange(len(times))
    low, high = rows - np.append(False, joined), rows + np.append(joined, False)
    return (positions[high] - positions[low]) / np.maximum(times[high] - times[low], 1)[:, None]


def _misfit(truth: Trajectory, reckoned: Trajectory) -> float:
    """The share by which distances over stretches of the run differ, which no frame changes."""
    keys = np.intersect1d(truth.keys, reckoned.keys)
    lag = max(len(keys) // _STRETCHES, 1)
    one_track = track_of(keys[lag:]) == track_of(keys[:-lag])
    if not one_track.any():
        return 0.0
    theirs, ours = (
        np.linalg.norm(each.at(keys[lag:])[:, :3] - each.at(keys[:-lag])[:, :3], axis=1)[one_track]
        for each in (truth, reckoned)
    )
    return float(np.median(abs(theirs - ours)) / max(np.maximum(theirs, ours).mean(), 1e-9))


def _why_none(
    truth: TrajectoryFile, count: int, stamps: IndexArray, gap: float, by: str | None
) -> str:
    text = f"the ground truth's {len(truth.poses):,} poses match none of the graph's {count:,}"
    if truth.stamps is None or not len(stamps) or by in ("key", "row"):
        text += f" {PAIRINGS[by]}" if by else ""
        return f"{text}: give it the graph's keys, the bag's times, or one row for each pose"
    first, last, start, end = np.array([*truth.stamps[[0, -1]], stamps.min(), stamps.max()]) / 1e9
    if by == "start" or (first <= end and start <= last):
        return (
            f"{text}: it has a pose every {_usual_step(truth):.3g} s, and only gaps of up to "
            f"{gap:.3g} s are interpolated; --truth-gap widens that"
        )
    return (
        f"{text}: its times run from {first:.1f} to {last:.1f} s, read in {truth.unit}, and the "
        f"graph's from {start:.1f} to {end:.1f} s; put them on one clock"
    )
