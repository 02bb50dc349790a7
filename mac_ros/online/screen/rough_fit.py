"""A quick estimate of the poses, and of how far each closure may sensibly disagree with it.

Rotations are averaged first and positions second, both with one scalar Laplacian. The expected
disagreement comes from sending simulated noise through the same two solves.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_matrix

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.graph import poses
from mac_ros.spectral.components import Components
from mac_ros.spectral.eigen import random_signs
from mac_ros.spectral.laplacian import Laplacian, differences, shared_order

Integrate: TypeAlias = Callable[[FloatArray], FloatArray]

_MOST_STEPS = 30


class Measurements(NamedTuple):
    """Edges between poses numbered from 0."""

    i: IndexArray
    j: IndexArray
    i_T_j: FloatArray  # (edges, 7)
    weight: FloatArray
    variance: FloatArray  # (edges, 2): of translation and of rotation, per axis

    def take(self, rows: IndexArray) -> "Measurements":
        return Measurements._make(column[rows] for column in self)


class Misfit(NamedTuple):
    """For some edges, lengths in two rows: translation (metres) and rotation (radians)."""

    error: FloatArray
    expected: FloatArray  # root mean square of the error, were the stated noise right
    laplacian: Laplacian  # of the used edges; errors across its components mean nothing


class RoughFit:
    def __init__(
        self, count: int, edges: Measurements, planar: bool, rng: np.random.Generator
    ) -> None:
        self.edges, self.planar, self._rng = edges, planar, rng
        self.samples = 8 if planar else 4
        self._order = shared_order(count, edges.i, edges.j)

    def __call__(
        self, world_T_body: FloatArray, used: BoolArray, watched: csr_matrix, sway: float
    ) -> Misfit:
        """Move the poses, in place, to fit the `used` edges.

        Each row of `watched` is a weighted mean over edges, whose misfit is returned. `sway`
        scales the part that rotation noise has in the expected translation error.
        """
        edges, planar, samples, rng = self.edges, self.planar, self.samples, self._rng
        i, j = edges.i[used], edges.j[used]
        components = Components(len(world_T_body), i, j)
        laplacian = Laplacian(components, i, j, self._order).factor(edges.weight[used])

        def integrate(steps: FloatArray) -> FloatArray:
            """Values at the poses whose differences best match `steps` (..., used edges)."""
            flows = steps.reshape(-1, len(i)) * -laplacian.weights
            return laplacian.potentials(laplacian.inject(flows)).reshape(*steps.shape[:-1], -1)

        settle = _settle_planar if planar else _settle_spatial
        turn, lever = settle(world_T_body, edges, used, integrate)
        axes = len(lever)
        anchor = world_T_body[components.first[components.labels], :axes]
        position = anchor.T + integrate(lever[:, used])
        world_T_body[:, :axes] = position.T
        rows = np.flatnonzero(watched.getnnz(axis=0))
        mean, a, b = watched[:, rows], edges.i[rows], edges.j[rows]

        def length(claimed: FloatArray, fitted: FloatArray | None) -> FloatArray:
            """Root mean square, over the first axis, of the claimed less the fitted steps."""
            residual = claimed.take(rows, axis=-1)
            if fitted is not None:
                residual += differences(fitted, a, b)
            means = mean @ residual.reshape(-1, len(rows)).T
            return np.sqrt(np.einsum("ws,ws->w", means, means) / len(claimed))

        error = np.array([length(lever[None], position[None]), length(turn[None], None)])

        turn_axes = 1 if planar else 3
        sigma = np.sqrt(edges.variance.T)
        turn_noise = random_signs(rng, samples, turn_axes, len(used)) * sigma[1]
        tilt = integrate(turn_noise.compress(used, axis=-1))
        shift_noise = random_signs(rng, samples, axes, len(used)) * sigma[0]
        shift_noise += _cross(tilt.take(edges.i, axis=-1), sway * lever)
        drift = integrate(shift_noise.compress(used, axis=-1))
        expected = np.array([length(shift_noise, drift), length(turn_noise, tilt)])
        return Misfit(error, expected, laplacian)


def _settle_planar(
    world_T_body: FloatArray,
    edges: Measurements,
    used: BoolArray,
    integrate: Integrate,
) -> tuple[FloatArray, FloatArray]:
    """Set the rotations. Return the edges' angle errors and their steps, in world axes."""
    yaw = 2 * np.arctan2(world_T_body[:, 5], world_T_body[:, 6])
    measured = 2 * np.arctan2(edges.i_T_j[:, 5], edges.i_T_j[:, 6])
    laps = None
    for _ in range(_MOST_STEPS):  # linear, but for the whole turns in each error
        error = measured + yaw[edges.i] - yaw[edges.j]
        before, laps = laps, np.rint(error / (2 * np.pi))
        error -= 2 * np.pi * laps
        if before is not None and (before == laps)[used].all():
            break
        yaw += integrate(error[used])
    world_T_body[:, 5], world_T_body[:, 6] = np.sin(yaw / 2), np.cos(yaw / 2)
    heading = (world_T_body[:, 6] + 1j * world_T_body[:, 5]) ** 2
    lever = heading[edges.i] * (edges.i_T_j[:, 0] + 1j * edges.i_T_j[:, 1])
    return error[None], np.array([lever.real, lever.imag])


def _settle_spatial(
    world_T_body: FloatArray,
    edges: Measurements,
    used: BoolArray,
    integrate: Integrate,
) -> tuple[FloatArray, FloatArray]:
    """The same by Lie-algebraic averaging (Govindu 2004), in steps of at most a radian."""
    attitude, length = world_T_body[:, 3:].copy(), np.inf
    for _ in range(_MOST_STEPS):
        claimed = poses.quaternion_product(attitude.take(edges.i, axis=0), edges.i_T_j[:, 3:])
        held = poses.conjugate(attitude).take(edges.j, axis=0)
        error = poses.rotation_vector(poses.quaternion_product(claimed, held))
        if length < 0.05:
            break
        step = integrate(error[used].T).T
        length = np.sqrt((step**2).sum(axis=1).max())
        attitude = poses.quaternion_product(poses.quaternion_of(step / max(length, 1)), attitude)
    world_T_body[:, 3:] = attitude / np.linalg.norm(attitude, axis=1, keepdims=True)
    lever = poses.rotate(attitude.take(edges.i, axis=0), edges.i_T_j[:, :3])
    return error.T, np.ascontiguousarray(lever.T)


def _cross(tilt: FloatArray, lever: FloatArray) -> FloatArray:
    """How far a small rotation (samples, 1 or 3, edges) moves the end of a lever."""
    if len(lever) == 2:
        return tilt * np.array([-lever[1], lever[0]])
    return tilt[:, [1, 2, 0]] * lever[[2, 0, 1]] - tilt[:, [2, 0, 1]] * lever[[1, 2, 0]]
