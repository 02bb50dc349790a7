"""One simulated run with anisotropic, correlated noise, in 4 × 4 matrices and SciPy rotations.

It shares no arithmetic with mac_ros, so it can judge the converters.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

START, STEP = 1_700_000_000 * 10**9, 400_000_000  # nanoseconds
PLANE = np.ix_([0, 1, 5], [0, 1, 5])


@dataclass(frozen=True)
class Measurement:
    """Ends are (robot, index). The covariance is translation first, in the target's frame."""

    source: tuple
    target: tuple
    motion: np.ndarray
    covariance: np.ndarray
    closure: bool

    @property
    def index(self):
        return max(self.source[1], self.target[1])

    @property
    def stamp(self):
        return stamp_of(self.index)


def stamp_of(index):
    return START + round(index * STEP)


def key_of(end):
    return end[0] * 2**48 + end[1]


def matrix(vector):
    """A motion from its translation and rotation vector."""
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = Rotation.from_rotvec(vector[3:]).as_matrix(), vector[:3]
    return result


def vector(motion):
    return np.concatenate([motion[:3, 3], Rotation.from_quat(row(motion)[3:]).as_rotvec()])


def row(motion):
    """Position and quaternion (Shepperd 1978). SciPy's from_matrix takes many times as long."""
    (xx, xy, xz, x), (yx, yy, yz, y), (zx, zy, zz, z) = motion[:3].tolist()
    products = [  # 4 q qᵀ
        [1 + xx - yy - zz, xy + yx, xz + zx, zy - yz],
        [xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx],
        [xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy],
        [zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz],
    ]
    scaled = products[max(range(4), key=lambda k: products[k][k])]
    return np.array([x, y, z, *np.divide(scaled, math.hypot(*scaled))])


def propagate(covariance, function):
    """The covariance of function(error), by finite differences."""
    jacobian = np.array([(function(e) - function(-e)) / 2e-5 for e in 1e-5 * np.eye(6)]).T
    return jacobian @ covariance @ jacobian.T


def simulate(planar=False, robots=1, count=48, seed=0):
    """Laps of a circle in steps of a metre; closures point both ways. In order of arrival."""
    rng = np.random.default_rng(seed)
    axes = np.array([1, 1, 0, 0, 0, 1]) if planar else np.ones(6)
    sigmas = axes * [0.02, 0.005, 0.01, 0.002, 0.004, 0.008]
    truth = {}
    for robot in range(robots):
        for n in range(count):
            angle = 2 * np.pi * n / 16 + robot
            place = matrix([2.56 * np.sin(angle), -2.56 * np.cos(angle), 0, 0, 0, angle])
            truth[robot, n] = place @ matrix(axes * rng.normal(size=6) * np.repeat([0.005, 0.1], 3))

    def measure(a, b, closure):
        root = sigmas[:, None] * (np.eye(6) + 0.3 * rng.normal(size=(6, 6))) * rng.uniform(0.5, 1)
        motion = np.linalg.inv(truth[a]) @ truth[b] @ matrix(root @ rng.normal(size=6))
        return Measurement(a, b, motion, root @ root.T, closure)

    run = []
    for n in range(1, count):
        run += [measure((robot, n - 1), (robot, n), False) for robot in range(robots)]
        for robot in range(robots if n > 17 else 0):
            ends = [(int(rng.integers(robots)), n - 15 - int(rng.integers(3))), (robot, n)]
            run.append(measure(*ends[:: rng.choice([1, -1])], True))
    return run


def without_noise(run):
    return [replace(measurement, covariance=np.zeros((6, 6))) for measurement in run]


def dead_reckoning(run):
    """Each pose in its robot's odometry frame, which does not start at the identity."""
    placed = {}
    for step in run:
        if not step.closure:
            start = placed.setdefault(step.source, matrix([3.0, -2.0, 0, 0, 0, 0.7]))
            placed[step.target] = start @ step.motion
    return placed
