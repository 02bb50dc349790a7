"""Odometry that was wrong: where it slipped, and the loosened edges that say so."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.graph.edges import Edges, is_planar, make_edges
from mac_ros.graph.noise import covariance_of, invert_noise
from mac_ros.skeleton.groups import Group, apply, squared_sigmas, transposed
from mac_ros.skeleton.odometry import Odometry

# One standard deviation of a slip. Wider would also explain false runs; narrower, fewer slips.
_VARIANCES = np.repeat([2.0, 0.5], 3) ** 2  # metres, radians
_LONGEST = 12  # steps; each costs every later skeleton a node
_MARGIN = 3  # steps by which the place may be off, since the map that shows it is bent
_AS_LIKELY = 4.0  # χ² within which two places for a slip cannot be told apart


class Slip(NamedTuple):
    rows: IndexArray  # consecutive poses
    each: FloatArray  # covariance to add to each step between them


def slip_gains(group: Group, force: FloatArray, stiffness: FloatArray) -> FloatArray:
    """The fall in χ² from a slip where odometry bears `force`, whose covariance is `stiffness`."""
    return squared_sigmas(force, stiffness + np.diag(1 / _VARIANCES[group.axes]))


def locate(
    odometry: Odometry, a: int, b: int, force: FloatArray, stiffness: FloatArray
) -> tuple[float, Slip]:
    """The best slip in the chain from row a to row b, and its gain. The force is in frame a."""
    group, rows = odometry.group, odometry.rows_at(np.arange(*odometry.place[[a, b]] + [0, 1]))
    carry = transposed(
        group.adjoint(group.inverse(odometry.pose[a : a + 1]) @ odometry.pose[rows[:-1]])
    )
    gains = slip_gains(group, apply(carry, force), carry @ stiffness @ transposed(carry))
    best = int(gains.argmax())
    near = np.flatnonzero(gains >= gains[best] - _AS_LIKELY)
    near = near[np.abs(near - best) <= _LONGEST // 2]
    stretch = rows[near[0] : near[-1] + 2]
    for _ in range(_MARGIN):
        first, last = odometry.place[stretch[[0, -1]]]
        first = first - (stretch[0] not in odometry.starts)
        last = last + (stretch[-1] not in odometry.stops)
        stretch = odometry.rows_at(np.arange(first, last + 1))
    return float(gains[best]), Slip(stretch, np.diag(_VARIANCES[group.axes]) / (len(stretch) - 1))


def loosened(edges: Edges, steps: int) -> Edges:
    """The edges of a stretch of `steps`, with a slip's variance shared out. Their ids stay."""
    information = invert_noise(covariance_of(edges) + np.diag(_VARIANCES) / steps, is_planar(edges))
    source, target, pose, stamp = (edges[name] for name in ("source", "target", "pose", "stamp"))
    loose = make_edges(source, target, pose, information, False, stamp)
    loose["id"] = edges["id"]
    return loose
