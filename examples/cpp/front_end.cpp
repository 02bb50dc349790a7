// A front end in C++: it sends odometry and loop closures, and corrects its keyframes.
//
// The robot drives laps of a circle with odometry that drifts, and recognises places from the
// first lap. Start it before or after the nodes:
//
//     ros2 launch mac_ros sparsifier.launch.py
//     cmake -S examples/cpp -B /tmp/front_end && cmake --build /tmp/front_end
//     /tmp/front_end/front_end --ros-args -p laps:=3 -p period:=0.01
//
// To see scans released, launch with place_size:=2.0 settle_after:=40, and drive 10 laps.

#include <chrono>
#include <cmath>
#include <iostream>
#include <thread>
#include <vector>

#include <mac_ros/client.hpp>

constexpr std::size_t kLap = 40;  // keyframes
constexpr double kRadius = 5.0;   // metres
constexpr double kDrift = 0.004;  // radians by which each step turns too far

Eigen::Isometry3d turn(double angle) {
  return Eigen::Isometry3d(Eigen::AngleAxisd(angle, Eigen::Vector3d::UnitZ()));
}

Eigen::Isometry3d true_pose(std::size_t key) {
  const Eigen::Translation3d centre(0, kRadius, 0);
  return centre * turn(2 * M_PI * key / kLap) * centre.inverse();
}

double largest_error(const std::vector<Eigen::Isometry3d>& keyframes) {
  double largest = 0;
  for (std::size_t key = 0; key < keyframes.size(); ++key) {
    const double error = (keyframes[key].translation() - true_pose(key).translation()).norm();
    largest = std::max(largest, error);
  }
  return largest;
}

// Rewrites the keyframes that have moved. Gives whether the last closure has had its full effect.
bool correct(std::vector<Eigen::Isometry3d>& keyframes, mac_ros::Client& client) {
  const mac_ros::Corrections corrections = client.take_corrections();
  for (const auto& [key, pose] : corrections.poses) {
    if (key < keyframes.size()) {
      keyframes[key] = pose;
    }
  }
  return corrections.includes_last_closure && corrections.refined;
}

int main(int argc, char** argv) {
  rclcpp::init(argc, argv);
  const auto node = std::make_shared<rclcpp::Node>("front_end");
  const std::size_t laps = node->declare_parameter("laps", 3);
  const std::chrono::duration<double> period(node->declare_parameter("period", 0.01));
  mac_ros::Client client(*node);

  Eigen::Matrix<double, 6, 1> variances;
  variances << 1e-4, 1e-4, 1e-4, 1e-3, 1e-3, 1e-3;  // rotation first
  const auto noise = mac_ros::Covariance::in_gtsam_order(variances.asDiagonal());
  const Eigen::Isometry3d step = true_pose(1) * turn(kDrift);

  std::vector<Eigen::Isometry3d> keyframes{Eigen::Isometry3d::Identity()};
  std::vector<Eigen::Isometry3d> reckoned = keyframes;
  for (std::size_t key = 1; key <= laps * kLap && rclcpp::ok(); ++key) {
    const rclcpp::Time stamp = node->now();
    keyframes.push_back(keyframes.back() * step);
    reckoned.push_back(reckoned.back() * step);
    client.add_odometry(key - 1, key, step, noise, stamp);
    if (key >= kLap && key % 5 == 0) {
      client.add_loop_closure(key % kLap, key, Eigen::Isometry3d::Identity(), noise, stamp);
    }
    correct(keyframes, client);
    std::this_thread::sleep_for(period);
  }
  std::cout << "keyframes: " << keyframes.size() << std::endl;

  while (rclcpp::ok() && !(client.delivered() && correct(keyframes, client))) {
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  }
  // A real front end would ask as it goes, and delete the scans of these keys.
  const std::vector<mac_ros::Key> released = client.take_released();
  std::cout << "released scans: " << released.size() << "\n"
            << "corrected poses: " << client.poses().size() << "\n"
            << "largest error of the odometry: " << largest_error(reckoned) << " m\n"
            << "largest error of the keyframes: " << largest_error(keyframes) << " m\n";
  rclcpp::shutdown();
}
