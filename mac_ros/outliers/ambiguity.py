"""Two hypotheses that are about equally likely, and give very different maps."""

import numpy as np

from mac_ros.estimation.noise import FIRST_ROBOT
from mac_ros.graph.skeleton import mesh
from mac_ros.outliers.bias import LARGE_BIAS
from mac_ros.outliers.likelihood import Hypothesis
from mac_ros.outliers.posterior import Posterior

_POSES = 40  # spread along the odometry, whose distances stand for the map's shape
_DIFFERENT = 1.0, 0.1  # metres, and share of the map's width: more than drift would make it


def difference(one: Posterior, other: Posterior) -> float:
    """The most metres by which a distance on their maps differs, or 0 if they are much alike."""
    rows = mesh(one.estimate.reckoning.odometry, _POSES)
    places = np.array([posterior.estimate.at(rows)[:, :-1, -1] for posterior in (one, other)])
    distances = np.linalg.norm(places[:, :, None] - places[:, None], axis=3)
    frames = np.array([p.frames[p.estimate.skeleton.node_before(rows)] for p in (one, other)])
    unjoined = (frames[:, :, None] != frames[:, None]).all(axis=0)  # on both, so they lie anywhere
    distances[:, unjoined] = 0
    metres = float(np.abs(distances[0] - distances[1]).max())
    return metres if metres > max(_DIFFERENT[0], _DIFFERENT[1] * distances.max()) else 0.0


def departure(hypothesis: Hypothesis) -> int:
    """In how many ways it holds the odometry to be much worse than it states.

    A slip is none of them. Like the false run that it competes with, it is one event.
    """
    noise = hypothesis.noise
    noisier = np.count_nonzero(noise.variances[FIRST_ROBOT:, :2] > 2**2)
    biased = np.count_nonzero(np.abs(noise.bias) > LARGE_BIAS)
    return int(noisier + biased)
