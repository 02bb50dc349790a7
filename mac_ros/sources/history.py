"""Where an odometry stream was at any past time, and which keyframe lay nearest."""

from array import array
from bisect import bisect_left, bisect_right

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.graph import poses
from mac_ros.graph.keys import TRACK_SHIFT
from mac_ros.sources.fields import Pose

MAX_SAMPLES = 500_000  # besides keyframes: 36 MB, or nearly three hours at 50 Hz


class History:
    """Samples in order of time. Each belongs to the latest keyframe at or before it."""

    def __init__(self) -> None:
        self.stamps = array("q")
        self._poses = array("d")  # seven numbers a sample
        self._keys = array("Q")  # each sample's keyframe
        self._keyframes = 0

    def append(self, stamp: int, pose: Pose, key: int) -> None:
        """The first sample with a new key is that keyframe itself."""
        self._keyframes += not self._keys or key != self._keys[-1]
        self.stamps.append(stamp)
        self._poses.extend(pose)
        self._keys.append(key)
        if len(self.stamps) - self._keyframes > MAX_SAMPLES:
            self._thin()

    def forget_from(self, stamp: int) -> None:
        first = bisect_left(self.stamps, stamp)
        del self.stamps[first:], self._keys[first:], self._poses[7 * first :]
        self._keyframes = len(set(self._keys))

    def stamp_of(self, key: int) -> int:
        """A keyframe's time, or 0 if it is forgotten."""
        first = bisect_left(self._keys, key)
        return self.stamps[first] if self._keys[first : first + 1].tolist() == [key] else 0

    def locate(self, stamp: int, horizon: int) -> tuple[int, FloatArray] | None:
        """The key of the keyframe nearest in time, and the pose at `stamp` in its frame.

        Keyframes made after `horizon` do not count, so the answer does not depend on when it is
        asked. None where there was no odometry: before it began, or across a reset.
        """
        before = bisect_right(self.stamps, stamp) - 1
        if before < 0:
            return None
        key, odom_T_body = self._keys[before], self._pose(before)
        if self.stamps[before] != stamp:
            if not self._in_session(before + 1, key):
                return None
            share = (stamp - self.stamps[before]) / (self.stamps[before + 1] - self.stamps[before])
            step = poses.between(odom_T_body, self._pose(before + 1))
            turn = poses.quaternion_of(share * poses.rotation_vector(step[3:]))
            odom_T_body = poses.compose(odom_T_body, np.concatenate([share * step[:3], turn]))
        nearest, following = bisect_left(self._keys, key), bisect_right(self._keys, key)
        if self._in_session(following, key) and self.stamps[following] <= horizon:
            nearest = min(nearest, following, key=lambda k: abs(self.stamps[k] - stamp))
        return self._keys[nearest], poses.between(self._pose(nearest), odom_T_body)

    def _pose(self, sample: int) -> FloatArray:
        return np.array(self._poses[7 * sample : 7 * sample + 7])

    def _in_session(self, sample: int, key: int) -> bool:
        return sample < len(self._keys) and self._keys[sample] >> TRACK_SHIFT == key >> TRACK_SHIFT

    def _thin(self) -> None:
        """Drop every other sample, keeping keyframes and the newest quarter."""
        keys = np.array(self._keys)
        between = np.flatnonzero(keys[1:] == keys[:-1]) + 1
        dropped = between[: 3 * len(between) // 4 : 2]
        self.stamps = array("q", np.delete(self.stamps, dropped).tobytes())
        self._keys = array("Q", np.delete(keys, dropped).tobytes())
        self._poses = array("d", np.delete(np.reshape(self._poses, (-1, 7)), dropped, 0).tobytes())
