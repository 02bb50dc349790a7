"""Where an odometry stream was at any past time, and which keyframe lay nearest."""

import math
import struct
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping

import numpy as np

from mac_ros.arrays import FloatArray, KeyArray
from mac_ros.geometry import poses
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.graph.moments import MOMENT, share_out_times
from mac_ros.sources.fields import Pose
from mac_ros.sources.fixes import Moment
from mac_ros.sources.source import Journal
from mac_ros.sources.stream import OTHER_CLOCK

MAX_SAMPLES = 500_000  # besides keyframes: 40 MB, or nearly three hours at 50 Hz
_WINDOWS = 100  # a thinning takes one of so many parts of the history, so that it stays short
_WALL_CLOCK = 10**18  # nanoseconds; a simulation uses lower stamps again, for other poses
_SAMPLE = struct.Struct("<qQ7d")  # in the journal: stamp, keyframe, pose


class History:
    """Samples in order of arrival. Each belongs to the latest keyframe at or before it.

    Time rises within an epoch. Where epochs overlap, a stamp names the newest.
    """

    def __init__(self, journal: Journal) -> None:
        self.stamps = array("q")
        self.thinned_to = 0  # the sample at which the next thinning begins
        self.rebuilt = 0  # how many of the first samples have poses in a frame that is guessed
        self.fixed = 0  # how many of the first samples are never thinned or forgotten
        self._poses = array("d")  # seven numbers a sample
        self._keys = array("Q")  # each sample's keyframe
        self._numbers = array("q")  # each sample's place in the journal
        self._epochs: list[int] = []  # the first key of each
        self._keyframes = 0
        self._journal = journal
        self._replayed = range(0)  # the times from the last repeat to the sample after it

    def append(self, stamp: int, pose: Pose, key: int) -> None:
        """The first sample with a new key is that keyframe itself."""
        number = self._numbers[-1] + 1 if self._numbers else 0
        self._hold(number, stamp, key, *pose)
        self._journal["sample", number] = _SAMPLE.pack(stamp, key, *pose)
        if len(self.stamps) - max(self._keyframes, self.fixed) > MAX_SAMPLES:
            self._thin()

    def promote(self, key: int) -> None:
        """Make the last sample a keyframe after all."""
        self._keys[-1], self._keyframes = key, self._keyframes + 1
        record = _SAMPLE.pack(self.stamps[-1], key, *self._poses[-7:])
        self._journal["sample", self._numbers[-1]] = record

    def clear(self) -> None:
        self._journal.update({("sample", number): None for number in self._numbers})
        del self.stamps[:], self._poses[:], self._keys[:], self._numbers[:], self._epochs[:]
        self._keyframes = 0

    def forget(self, key: int) -> None:
        """Drop the samples before this keyframe, but for those that are `fixed`."""
        self._delete(self.fixed, bisect_left(self._keys, key))

    def drop_session(self, track: int) -> None:
        begin, end = (bisect_left(self._keys, n << TRACK_SHIFT) for n in (track, track + 1))
        self._journal.update({("sample", number): None for number in self._numbers[begin:end]})
        self.rebuilt -= len(range(begin, min(end, self.rebuilt)))
        self.thinned_to = 0
        self._delete(begin, end)

    def _delete(self, begin: int, end: int) -> None:
        self._keyframes -= len(set(self._keys[begin:end]))
        del self.stamps[begin:end], self._keys[begin:end], self._numbers[begin:end]
        del self._poses[7 * begin : 7 * end]
        self._drop_empty_epochs()

    def keep_only(self, named: KeyArray, horizons: Mapping[int, int]) -> None:
        """Up to each track's horizon, drop the samples that lie nearest to no `named` keyframe.

        Samples of both neighbours stay. So a time in a gap still finds a keyframe that has gone.
        """
        keys, sample = np.unique(self._keys, return_inverse=True)
        keys, one = keys.astype(np.uint64), np.uint64(1)
        newer = [key > horizons.get(key >> TRACK_SHIFT, -1) for key in keys.tolist()]
        needed = np.isin(keys, named) | np.array(newer, bool)
        kept = (needed | np.isin(keys + one, keys[needed]))[sample]
        kept[1:] |= needed[sample[:-1]]
        numbers = np.array(self._numbers)[~kept].tolist()
        self._journal.update({("sample", number): None for number in numbers})
        self.rebuilt, self.thinned_to = int(np.count_nonzero(kept[: self.rebuilt])), 0
        column: array
        for column in (self.stamps, self._keys, self._numbers, self._poses) if numbers else ():
            column[:] = array(column.typecode, np.reshape(column, (len(kept), -1))[kept].tobytes())
        self._keyframes = len(np.unique(sample[kept]))
        self._drop_empty_epochs()

    def moments(self, keys: KeyArray) -> np.ndarray:
        """Of those among these ascending keys that are here. Each has the times nearest to it."""
        held, stamps = np.array(self._keys, np.uint64), np.array(self.stamps, np.int64)
        keyframes, first = np.unique(held, return_index=True)
        table = np.zeros(len(keyframes), MOMENT)
        table["key"], table["stamp"], table["since"] = keyframes, stamps[first], stamps[first]
        table["until"] = stamps[held.searchsorted(keyframes, "right") - 1]
        table["odom"] = np.reshape(self._poses, (-1, 7))[first]
        share_out_times(table)
        return table[np.isin(keyframes, keys)]

    def _drop_empty_epochs(self) -> None:
        spans = zip(self._epochs[::-1], self._spans(), strict=True)
        self._epochs = [key for key, (a, b) in spans if a < b][::-1]

    def restore(self, records: Mapping[int, bytes], thinned_to: int, rebuilt: int) -> None:
        self.thinned_to, self.rebuilt = thinned_to, rebuilt
        for number in sorted(records):
            self._hold(number, *_SAMPLE.unpack(records[number]))

    def stamp_of(self, key: int) -> int:
        """A keyframe's time, or 0 if it is not known."""
        first = bisect_left(self._keys, key)
        return self.stamps[first] if self._keys[first : first + 1].tolist() == [key] else 0

    def repeats(self, stamp: int, pose: Pose | None) -> bool:
        """Whether a message came before, or lies in a hole of what is being played again."""
        for first, end in self._spans():
            sample = bisect_left(self.stamps, stamp, first, end)
            if sample == end or self.stamps[sample] != stamp or pose is None:
                continue
            stamp_is_enough = sample < self.rebuilt and stamp > _WALL_CLOCK
            if stamp_is_enough or math.dist(pose, self._pose(sample)) < 1e-9:
                self._replayed = range(stamp + 1, self.stamps[min(sample + 1, end - 1)])
                return True
        return stamp in self._replayed

    def snapped(self, stamp: int, slack: int, in_map: bool = False) -> int:
        """The nearest time of a sample, if there is one within `slack`; or else `stamp`."""
        for first, end in self._spans(in_map):
            after = bisect_left(self.stamps, stamp, first, end)
            around = self.stamps[max(after - 1, first) : min(after + 1, end)]
            nearest = min(around, key=lambda time: abs(time - stamp))
            if abs(nearest - stamp) <= slack:
                return nearest
            if first < after < end:
                break
        return stamp

    def locate(
        self, stamp: int, horizon: int, in_map: bool = False
    ) -> tuple[int, FloatArray] | None:
        """The key of the keyframe nearest in time, and the pose at `stamp` in its frame.

        Keyframes made after `horizon` do not count, so the answer does not depend on when it is
        asked. None where there was no odometry: before it began, or across a break. With `in_map`
        only the `fixed` samples count.
        """
        before = self._before(stamp, in_map)
        if before is None:
            return None
        key, odom_T_body = self._keys[before], self._pose(before)
        if self.stamps[before] != stamp:
            if not self._in_session(before + 1, key):
                return None
            share = (stamp - self.stamps[before]) / (self.stamps[before + 1] - self.stamps[before])
            step = poses.between(odom_T_body, self._pose(before + 1))
            odom_T_body = poses.compose(odom_T_body, poses.part_of(step, share))
        nearest, following = bisect_left(self._keys, key), bisect_right(self._keys, key)
        if self._in_session(following, key) and self.stamps[following] <= horizon:
            nearest = min(nearest, following, key=lambda k: abs(self.stamps[k] - stamp))
        return self._keys[nearest], poses.between(self._pose(nearest), odom_T_body)

    @property
    def reached(self) -> int | None:
        return self.stamps[-1] if self.stamps else None

    def moment(self, stamp: int) -> Moment | None:
        located = self.locate(stamp, horizon=-1)
        return Moment(*located) if located else None

    def _hold(self, number: int, stamp: int, key: int, *pose: float) -> None:
        if not self.stamps or stamp <= self.stamps[-1]:
            self._epochs.append(key)
        self._keyframes += not self._keys or key != self._keys[-1]
        self.stamps.append(stamp)
        self._poses.extend(pose)
        self._keys.append(key)
        self._numbers.append(number)
        self._replayed = range(0)

    def _spans(self, in_map: bool = False) -> Iterator[tuple[int, int]]:
        """The samples of each epoch, newest first."""
        end = self.fixed if in_map else len(self._keys)
        for key in reversed(self._epochs):
            first = bisect_left(self._keys, key)
            if in_map and first >= end:
                continue
            yield first, end
            end = first

    def _before(self, stamp: int, in_map: bool) -> int | None:
        """The last sample up to `stamp`, in the newest epoch that runs through that time."""
        for first, end in self._spans(in_map):
            before = bisect_right(self.stamps, stamp, first, end) - 1
            if before >= first and (
                self.stamps[before] == stamp
                or (
                    before + 1 < end and self.stamps[before + 1] - self.stamps[before] < OTHER_CLOCK
                )
            ):
                return before
        return None

    def _pose(self, sample: int) -> FloatArray:
        return np.array(self._poses[7 * sample : 7 * sample + 7])

    def _in_session(self, sample: int, key: int) -> bool:
        return sample < len(self._keys) and self._keys[sample] >> TRACK_SHIFT == key >> TRACK_SHIFT

    def _thin(self) -> None:
        """Drop every other sample of a window that sweeps the older three quarters.

        Keyframes stay, and so does the end of a session.
        """
        swept, held = self.thinned_to - self.fixed, len(self.stamps) - self.fixed
        first = self.thinned_to if 0 <= 4 * swept < 3 * held else self.fixed
        end = first + MAX_SAMPLES // _WINDOWS + 2
        keys = np.array(self._keys[first : end + 1])
        goes_on = np.diff(keys >> np.uint64(TRACK_SHIFT))[1:] == 0
        dropped = np.flatnonzero((keys[1:-1] == keys[:-2]) & goes_on)[::2] + 1
        for row in dropped.tolist():
            self._journal["sample", self._numbers[first + row]] = None
        column: array
        for column, width in (
            (self.stamps, 1),
            (self._keys, 1),
            (self._numbers, 1),
            (self._poses, 7),
        ):
            window = slice(width * first, width * end)
            kept = np.delete(np.reshape(column[window], (-1, width)), dropped, 0)
            column[window] = array(column.typecode, kept.tobytes())
        self.thinned_to = end - len(dropped) - 1
