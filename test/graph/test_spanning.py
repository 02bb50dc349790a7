import numpy as np

from mac_ros.evaluation import worlds
from mac_ros.geometry import poses
from mac_ros.graph.edges import index_poses
from mac_ros.graph.spanning import chain_poses


def test_chaining_exact_edges_from_any_known_pose_recovers_the_truth():
    world = worlds.grid3d(4)
    truth, (_, i, j) = world.truth.poses, index_poses(world.edges)
    known = np.arange(64) == 40
    placed = np.where(known[:, None], truth, poses.IDENTITY)
    chained = chain_poses(placed, known, i, j, poses.between(truth[i], truth[j]))
    assert np.allclose(np.abs(poses.between(chained, truth)), poses.IDENTITY)
