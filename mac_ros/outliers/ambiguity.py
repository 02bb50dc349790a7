"""Two hypotheses that are about equally likely, and give very different maps."""

import numpy as np

from mac_ros.estimation.noise import FIRST_ROBOT
from mac_ros.graph.skeleton import mesh
from mac_ros.outliers.bias import LARGE_BIAS
from mac_ros.outliers.likelihood import Hypothesis

_POSES = 40  # spread along the odometry, whose distances stand for the map's shape
_DIFFERENT = 1.0, 0.1  # metres, and share of the map's width: more than drift would make it


def difference(one: Hypothesis, other: Hypothesis) -> float:
    """The most metres by which a distance on their maps differs, or 0 if they are much alike."""
    rows = mesh(one.estimate.reckoning.odometry, _POSES)
    places = np.array([hypothesis.estimate.at(rows)[:, :-1, -1] for hypothesis in (one, other)])
    distances = np.linalg.norm(places[:, :, None] - places[:, None], axis=3)
    metres = float(np.abs(distances[0] - distances[1]).max())
    return metres if metres > max(_DIFFERENT[0], _DIFFERENT[1] * distances.max()) else 0.0


def departure(hypothesis: Hypothesis) -> int:
    """In how many ways it holds the odometry to be much worse than it states."""
    noise = hypothesis.noise
    noisier = np.count_nonzero(noise.variances[FIRST_ROBOT:, :2] > 2**2)
    biased = np.count_nonzero(np.abs(noise.bias) > LARGE_BIAS)
    return int(noisier + biased) + len(hypothesis.slips)
