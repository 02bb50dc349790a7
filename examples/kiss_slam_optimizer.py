"""mac_ros in place of KISS-SLAM's optimiser, so that false closures are rejected.

Run this file with the arguments of kiss_slam_pipeline. In a program of your own, say

    kiss_slam.slam.PoseGraphOptimizer = PoseGraphOptimizer
"""

import mac_ros
from mac_ros.backend.estimator import Estimator


class PoseGraphOptimizer:
    """KISS-SLAM states the identity for all information, so the default sigmas apply instead."""

    def __init__(self, config):
        """Its max_iterations is meant for g2o, and is not used."""
        self.sparsifier = mac_ros.Sparsifier(dimension="3d")
        self.estimator = Estimator()
        self.poses = {}

    def add_variable(self, id_, pose):
        self.poses[id_] = pose.copy()

    def fix_variable(self, id_):
        self.sparsifier.fix_pose(id_, self.poses[id_])

    def add_factor(self, id_source, id_target, target_T_source, information):
        if id_source == id_target + 1:
            self.sparsifier.add_odometry(id_target, id_source, target_T_source)
        else:
            self.sparsifier.add_loop_closure(id_target, id_source, target_T_source)

    def optimize(self):
        cycle = self.sparsifier.cycle()
        for rejection in cycle.rejections:
            print(f"mac_ros| rejected {rejection}")
        self.estimator.follow(cycle)
        trajectory = self.estimator.trajectory()
        self.poses.update(zip(trajectory.keys.tolist(), trajectory.matrices(), strict=True))

    def estimates(self):
        return self.poses

    def write_graph(self, filename):
        self.optimize()
        mac_ros.write_g2o(filename, self.estimator.edges(), self.estimator.trajectory())


def main():
    import kiss_slam.slam
    from kiss_slam.tools.cli import run

    kiss_slam.slam.PoseGraphOptimizer = PoseGraphOptimizer
    run()


if __name__ == "__main__":
    main()
