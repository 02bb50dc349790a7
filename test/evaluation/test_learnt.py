import numpy as np
import pytest

from mac_ros.backend.solver import solve
from mac_ros.estimation.noise import SensorNoise
from mac_ros.evaluation import worlds
from mac_ros.evaluation.learnt import as_learnt
from mac_ros.geometry import poses
from mac_ros.graph.edges import arrival_order, make_edges
from mac_ros.graph.keys import parse_key


def test_each_robot_and_the_closures_get_their_own_noise_and_bias():
    edges, second = worlds.sessions(2, 60).edges, parse_key("b0")
    noise = SensorNoise("closures", 0, 2, 3), SensorNoise("odometry", second, 0.5, 4, 4, 0.01, 0.1)
    learnt = as_learnt(edges, noise)
    learnt = learnt[arrival_order(learnt)]
    biased = ~edges["closure"] & (edges["source"] >= second)
    factors = np.ones((len(edges), 6))
    factors[edges["closure"]], factors[biased] = np.repeat([2, 3], 3), np.repeat([0.5, 4], 3)
    expected = edges["information"] / factors[:, :, None] ** 2
    np.testing.assert_allclose(learnt["information"], expected, atol=1e-9)
    x, y, yaw = poses.to_planar(edges["pose"]).T
    turned = np.column_stack([x, y, yaw - biased * (0.01 * np.hypot(x, y) + 0.1 * yaw)])
    np.testing.assert_allclose(poses.to_planar(learnt["pose"]), turned, atol=1e-12)


@pytest.mark.parametrize("world", [worlds.manhattan(100), worlds.grid3d(4)], ids=["2d", "3d"])
def test_it_solves_like_edges_that_state_that_noise(world):
    e = world.edges
    noise = SensorNoise("closures", 0, 3, 3), SensorNoise("odometry", 0, 3, 3, 3)
    scaled = make_edges(e["source"], e["target"], e["pose"], e["information"] / 9, e["closure"])
    ours, theirs = solve(as_learnt(e, noise)), solve(scaled)
    assert ours.cost == pytest.approx(theirs.cost)
    np.testing.assert_allclose(
        ours.trajectory.poses[:, :3], theirs.trajectory.poses[:, :3], atol=1e-5
    )
