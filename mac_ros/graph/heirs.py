"""Poses that were forgotten a short while ago, each as seen from a survivor, its heir."""

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.geometry import poses
from mac_ros.geometry.groups import sandwich
from mac_ros.graph.covariances import NoiseSettings, covariance_of, invert_noise
from mac_ros.graph.edges import Edges, is_planar, make_edges

_ROW = np.dtype(
    [
        ("key", "<u8"),
        ("heir", "<u8"),
        ("pose", "<f8", (7,)),  # heir_T_key
        ("covariance", "<f8", (6, 6)),  # in the frame of the key; zero off the plane in 2D
        ("expiry", "<i8"),  # the number of poses that will have come by then
    ]
)


class Heirs:
    """It never changes."""

    def __init__(self, records: bytes | np.ndarray = b"") -> None:
        rows = np.frombuffer(records, _ROW)
        self.rows = rows[rows["key"].argsort()]
        self._keys = self.rows["key"].copy()

    @classmethod
    def of(
        cls, keys: KeyArray, heirs: KeyArray, pose: FloatArray, covariance: FloatArray, expiry: int
    ) -> "Heirs":
        rows = np.zeros(len(keys), _ROW)
        rows["key"], rows["heir"], rows["expiry"] = keys, heirs, expiry
        rows["pose"], rows["covariance"] = pose, covariance
        return cls(rows)

    def __contains__(self, key: int) -> bool:
        return bool(self._find(np.array([key], np.uint64))[0][0])

    def heir_of(self, key: int) -> tuple[int, FloatArray]:
        """The survivor's key, and heir_T_key."""
        row = self.rows[self._keys.searchsorted(np.uint64(key))]
        return int(row["heir"]), row["pose"]

    def followed_by(self, later: "Heirs", poses_seen: int) -> "Heirs":
        """With the `later` ones, which may be heirs here, and without those that have expired."""
        rows = self.rows[self.rows["expiry"] > poses_seen]
        orphaned, onward = later._find(rows["heir"])
        key_T_heir, step = poses.inverse(rows["pose"][orphaned]), later.rows[onward]
        rows["covariance"][orphaned] += sandwich(poses.adjoint(key_T_heir), step["covariance"])
        rows["pose"][orphaned] = poses.compose(step["pose"], rows["pose"][orphaned])
        rows["heir"][orphaned] = step["heir"]
        return Heirs(np.concatenate([rows, later.rows]))

    def carry(self, closures: Edges, noise: NoiseSettings) -> Edges:
        """Restated between survivors, with the covariances added. Their ids stay."""
        source, target = closures["source"].copy(), closures["target"].copy()
        motion, covariance = closures["pose"].copy(), covariance_of(closures)

        gone, at = self._find(source)
        rows = self.rows[at]
        target_T_key = poses.adjoint(poses.inverse(motion[gone]))
        covariance[gone] += sandwich(target_T_key, rows["covariance"])
        motion[gone], source[gone] = poses.compose(rows["pose"], motion[gone]), rows["heir"]

        gone, at = self._find(target)
        rows = self.rows[at]
        heir_T_key = poses.adjoint(rows["pose"])
        covariance[gone] = sandwich(heir_T_key, covariance[gone] + rows["covariance"])
        motion[gone] = poses.compose(motion[gone], poses.inverse(rows["pose"]))
        target[gone] = rows["heir"]

        planar = is_planar(closures) & (covariance[:, 2, 2] == 0)
        lifted = is_planar(closures) & ~planar
        covariance[lifted] += np.diag(noise.default_variances * [0, 0, 1, 1, 1, 0])
        information = invert_noise(covariance, planar)
        carried = make_edges(source, target, motion, information, True, closures["stamp"])
        carried["id"] = closures["id"]
        return carried

    def cover(self, edges: Edges) -> BoolArray:
        """Which of them have an end here."""
        return self._find(edges["source"])[0] | self._find(edges["target"])[0]

    def _find(self, keys: KeyArray) -> tuple[BoolArray, IndexArray]:
        """Which of the keys are here, and the rows of those."""
        if not len(self._keys):
            return np.zeros(len(keys), bool), np.zeros(0, np.intp)
        at = self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)
        here = self._keys[at] == keys
        return here, at[here]
