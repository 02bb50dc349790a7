import numpy as np
import pytest
from support.batch_oracle import farthest, gtsam_optimum

from mac_ros.evaluation import worlds
from mac_ros.evaluation.keep_all import KeepAll


@pytest.mark.parametrize(
    ("world", "planar"),
    [(worlds.manhattan(300), True), (worlds.grid3d(5), False), (worlds.sessions(2, 200), True)],
    ids=["2d", "3d", "sessions"],
)
def test_the_rival_solves_the_whole_graph(world, planar):
    rival = KeepAll(planar)
    for part in np.array_split(world.edges, 100):
        rival.update(part, np.zeros(0, np.uint64))
    assert farthest(rival.trajectory(), gtsam_optimum(world.edges, world.truth)[0]) < 0.1
