// Runs the conversions of client.hpp on what test_client.py writes to standard input.

#define MAC_ROS_WITHOUT_RCLCPP
#include <mac_ros/client.hpp>

#include <iomanip>
#include <iostream>

template <typename Matrix>
Matrix read_matrix() {
  Matrix matrix;
  for (int index = 0; index < matrix.size(); ++index) {
    std::cin >> matrix(index / matrix.cols(), index % matrix.cols());
  }
  return matrix;
}

void print(const nav_msgs::msg::Odometry& message) {
  const auto& p = message.pose.pose.position;
  const auto& q = message.pose.pose.orientation;
  std::cout << message.header.frame_id << " " << message.child_frame_id;
  for (const double number : {p.x, p.y, p.z, q.x, q.y, q.z, q.w}) {
    std::cout << " " << number;
  }
  for (const double number : message.pose.covariance) {
    std::cout << " " << number;
  }
}

// In: a key, a sigma and a vector. Out: the message's fields.
void convert_gravity() {
  mac_ros::Key key;
  double sigma;
  std::cin >> key >> sigma;
  const auto gravity = read_matrix<Eigen::Vector3d>();
  print(mac_ros::detail::gravity_message(key, gravity, sigma, mac_ros::Stamp()));
}

// In: the order, two keys, a 4 × 4 pose and a covariance. Out: the message's fields.
void convert_factor() {
  std::string order;
  mac_ros::Key from, to;
  std::cin >> order >> from >> to;
  const Eigen::Isometry3d pose(read_matrix<Eigen::Matrix4d>());
  const auto matrix = read_matrix<mac_ros::Covariance::Matrix>();
  const auto covariance = order == "gtsam" ? mac_ros::Covariance::in_gtsam_order(matrix)
                                           : mac_ros::Covariance::in_ros_order(matrix);
  print(mac_ros::detail::factor_message(from, to, pose, covariance, mac_ros::Stamp()));
}

sensor_msgs::msg::PointCloud2 read_cloud() {
  sensor_msgs::msg::PointCloud2 cloud;
  std::size_t fields, bytes;
  std::cin >> std::quoted(cloud.header.frame_id) >> cloud.width >> cloud.point_step >> fields;
  cloud.fields.resize(fields);
  for (auto& field : cloud.fields) {
    std::cin >> field.name >> field.offset;
  }
  std::cin >> bytes;
  for (int byte; cloud.data.size() < bytes && std::cin >> byte;) {
    cloud.data.push_back(byte);
  }
  return cloud;
}

// In: the last closure and a cloud. Out: three flags, the count of all poses, and those that moved.
void apply_answer(mac_ros::detail::Answers& answers) {
  mac_ros::detail::Receipt closure;
  std::cin >> std::get<0>(closure) >> std::get<1>(closure) >> std::get<2>(closure);
  const bool in_step = answers.apply(read_cloud());
  const mac_ros::Corrections corrections = answers.take(closure);
  std::cout << in_step << " " << corrections.includes_last_closure << " " << corrections.refined
            << " " << answers.poses().size();
  for (const auto& [key, pose] : corrections.poses) {
    std::cout << " " << key;
    for (int index = 0; index < 16; ++index) {
      std::cout << " " << pose(index / 4, index % 4);
    }
  }
}

// In: a cloud of scans. Out: their keys.
void read_keys() {
  for (const mac_ros::Key key : mac_ros::detail::keys_in(read_cloud())) {
    std::cout << key << " ";
  }
}

int main() {
  std::cout << std::setprecision(17);
  mac_ros::detail::Answers answers;
  for (std::string command; std::cin >> command; std::cout << "\n") {
    try {
      if (command == "factor") {
        convert_factor();
      } else if (command == "gravity") {
        convert_gravity();
      } else if (command == "keys") {
        read_keys();
      } else {
        apply_answer(answers);
      }
    } catch (const std::invalid_argument& error) {
      std::cout << error.what();
    }
  }
}
