// Connects a C++ front end to the nodes of mac_ros: factors out, corrected poses back.
// docs/front_ends.md is its manual. It needs C++17, Eigen and standard messages only.

#ifndef MAC_ROS_CLIENT_HPP_
#define MAC_ROS_CLIENT_HPP_

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>
#include <map>
#include <optional>
#include <set>
#include <sstream>
#include <stdexcept>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#include <Eigen/Geometry>
#include <nav_msgs/msg/odometry.hpp>
#include <sensor_msgs/msg/point_cloud2.hpp>

namespace mac_ros {

using Key = std::uint64_t;                       // a gtsam::Key or gtsam::Symbol converts to it
using Poses = std::map<Key, Eigen::Isometry3d>;  // map_T_body
using Stamp = builtin_interfaces::msg::Time;     // an rclcpp::Time converts to it

// Of a relative pose, in the frame of its to pose. The default stands for the default sigmas.
class Covariance {
 public:
  using Matrix = Eigen::Matrix<double, 6, 6>;

  // x, y, z, roll, pitch, yaw
  static Covariance in_ros_order(const Matrix& matrix) {
    Covariance result;
    result.matrix_ = matrix;
    return result;
  }

  // roll, pitch, yaw, x, y, z, as in a noise model for gtsam::Pose3
  static Covariance in_gtsam_order(const Matrix& matrix) {
    Matrix swapped;
    swapped << matrix.bottomRightCorner<3, 3>(), matrix.bottomLeftCorner<3, 3>(),
        matrix.topRightCorner<3, 3>(), matrix.topLeftCorner<3, 3>();
    return in_ros_order(swapped);
  }

  const Matrix& ros_order() const { return matrix_; }

 private:
  Matrix matrix_ = Matrix::Zero();
};

struct Corrections {
  Poses poses;                         // those that are new or have moved
  bool includes_last_closure = false;  // believed or rejected; true if none was sent
  bool refined = false;                // whether the poses are at the optimum
};

namespace detail {

using Receipt = std::tuple<Key, Key, std::int64_t>;  // a closure's keys and its stamp

inline std::int64_t nanoseconds_of(const Stamp& stamp) {
  return std::int64_t{stamp.sec} * 1'000'000'000 + stamp.nanosec;
}

inline nav_msgs::msg::Odometry factor_message(Key from, Key to, const Eigen::Isometry3d& from_T_to,
                                              const Covariance& covariance, const Stamp& stamp) {
  nav_msgs::msg::Odometry message;
  message.header.frame_id = std::to_string(from);
  message.child_frame_id = std::to_string(to);
  message.header.stamp = stamp;
  auto& pose = message.pose.pose;
  pose.position.x = from_T_to.translation().x();
  pose.position.y = from_T_to.translation().y();
  pose.position.z = from_T_to.translation().z();
  const Eigen::Quaterniond rotation = Eigen::Quaterniond(from_T_to.linear()).normalized();
  pose.orientation.x = rotation.x();
  pose.orientation.y = rotation.y();
  pose.orientation.z = rotation.z();
  pose.orientation.w = rotation.w();
  using RowMajor = Eigen::Matrix<double, 6, 6, Eigen::RowMajor>;
  Eigen::Map<RowMajor>(message.pose.covariance.data()) = covariance.ros_order();
  return message;
}

// A zero vector becomes NaN, which the sparsifier refuses.
inline nav_msgs::msg::Odometry gravity_message(Key key, const Eigen::Vector3d& gravity,
                                               double sigma, const Stamp& stamp) {
  const Eigen::Vector3d up = -gravity / gravity.norm();
  Eigen::Isometry3d attitude = Eigen::Isometry3d::Identity();
  attitude.linear().row(0) = up.unitOrthogonal();
  attitude.linear().row(1) = up.cross(up.unitOrthogonal());
  attitude.linear().row(2) = up;
  const auto noise = Covariance::in_ros_order(sigma * sigma * Covariance::Matrix::Identity());
  auto message = factor_message(key, key, attitude, noise, stamp);
  message.header.frame_id = "gravity";
  return message;
}

// One field of a cloud that is a table. It throws if the cloud has no such field.
template <typename Value>
class Column {
 public:
  Column(const sensor_msgs::msg::PointCloud2& cloud, const std::string& name) : cloud_(cloud) {
    const auto field = std::find_if(cloud.fields.begin(), cloud.fields.end(),
                                    [&](const auto& candidate) { return candidate.name == name; });
    if (field == cloud.fields.end() || field->offset + sizeof(Value) > cloud.point_step) {
      throw std::invalid_argument("a table lacks the field " + name);
    }
    if (cloud.data.size() != std::size_t{cloud.width} * cloud.point_step) {
      throw std::invalid_argument("the data of a table is not as long as its rows");
    }
    offset_ = field->offset;
  }

  Value operator[](std::size_t row) const {
    Value value;
    std::memcpy(&value, cloud_.data.data() + row * cloud_.point_step + offset_, sizeof(Value));
    return value;
  }

 private:
  const sensor_msgs::msg::PointCloud2& cloud_;
  std::size_t offset_;
};

// Of a message on mac_sparsifier/released.
inline std::vector<Key> keys_in(const sensor_msgs::msg::PointCloud2& cloud) {
  const Column<Key> column(cloud, "key");
  std::vector<Key> keys(cloud.width);
  for (std::size_t row = 0; row < keys.size(); ++row) {
    keys[row] = column[row];
  }
  return keys;
}

// The poses that the messages on mac_backend/keyed_poses add up to.
class Answers {
 public:
  // False after a gap, until a whole message comes. A malformed message throws and changes nothing.
  bool apply(const sensor_msgs::msg::PointCloud2& cloud) {
    std::string run, kind, quality;
    std::uint64_t number = 0;
    std::istringstream label(cloud.header.frame_id);
    if (!(label >> run >> number >> kind >> quality)) {
      throw std::invalid_argument("the frame_id of keyed_poses is not RUN NUMBER KIND QUALITY");
    }
    const Column<Key> keys(cloud, "key"), froms(cloud, "from");
    const Column<std::array<double, 7>> poses(cloud, "pose");
    const Column<std::int64_t> stamps(cloud, "stamp");
    const Column<std::uint8_t> is_receipt(cloud, "receipt");
    if (kind == "whole") {
      poses_.clear();
      moved_.clear();
    } else if (run != run_ || number != number_ + 1) {
      return false;
    }
    run_ = run;
    number_ = number;
    refined_ = quality == "refined";
    receipts_.clear();
    for (std::size_t row = 0; row < cloud.width; ++row) {
      if (is_receipt[row]) {
        receipts_.emplace(froms[row], keys[row], stamps[row]);
        continue;
      }
      const auto [x, y, z, qx, qy, qz, qw] = poses[row];
      const Eigen::Isometry3d pose =
          Eigen::Translation3d(x, y, z) * Eigen::Quaterniond(qw, qx, qy, qz);
      poses_.insert_or_assign(keys[row], pose);
      moved_.insert_or_assign(keys[row], pose);
    }
    return true;
  }

  Corrections take(const std::optional<Receipt>& last_closure) {
    const bool included = !last_closure || receipts_.count(*last_closure) > 0;
    return {std::exchange(moved_, {}), included, refined_};
  }

  const Poses& poses() const { return poses_; }

 private:
  std::string run_;
  std::uint64_t number_ = 0;
  bool refined_ = false;
  Poses poses_;
  Poses moved_;
  std::set<Receipt> receipts_;
};

}  // namespace detail
}  // namespace mac_ros

// All above needs only the messages, so that it can be tested where there is no rclcpp.
#ifndef MAC_ROS_WITHOUT_RCLCPP

#include <atomic>
#include <chrono>
#include <deque>
#include <mutex>
#include <thread>

#include <rclcpp/rclcpp.hpp>
#include <std_srvs/srv/trigger.hpp>

namespace mac_ros {
namespace detail {

// One topic of factors. It keeps them all, and sends them all to each subscriber that appears.
// Any thread may add; one thread sends.
class FactorTopic {
 public:
  FactorTopic(rclcpp::Node& node, const std::string& name)
      : graph_(node.get_node_graph_interface()) {
    rclcpp::PublisherOptions options;
    options.use_intra_process_comm = rclcpp::IntraProcessSetting::Disable;  // it cannot keep all
    // Fast DDS would cut a keep-last queue to 400, however deep.
    const auto qos = rclcpp::QoS(rclcpp::KeepAll()).reliable();
    publisher_ = node.create_publisher<nav_msgs::msg::Odometry>(name, qos, options);
  }

  void add(nav_msgs::msg::Odometry factor) {
    const std::lock_guard lock(mutex_);
    factors_.push_back(std::move(factor));
  }

  bool delivered() const {
    const std::lock_guard lock(mutex_);
    return acknowledged_ == factors_.size();
  }

  void send() {
    if (subscribers_changed()) {
      start_again();
      heard_ = false;
    }
    if (matched_ == 0) {
      return;
    }
    if (sent_ > acknowledged_ && publisher_->wait_for_all_acked(std::chrono::seconds(0))) {
      // A subscriber may miss what is sent before it has found us in turn. Only its first
      // acknowledgement proves that it has, so all is sent once more after that.
      if (heard_) {
        acknowledged_ = sent_;
      } else {
        start_again();
        heard_ = true;
      }
    }
    while (sent_ - acknowledged_ < kMostUnacknowledged) {
      const nav_msgs::msg::Odometry* factor = factor_at(sent_);
      if (!factor) {
        return;
      }
      publisher_->publish(*factor);
      ++sent_;
    }
  }

 private:
  // At Fast DDS's defaults, publish() fails once 5,000 are unacknowledged.
  static constexpr std::size_t kMostUnacknowledged = 4000;
  using Gid = std::vector<std::uint8_t>;

  void start_again() {
    sent_ = 0;
    acknowledged_ = 0;
  }

  // Whether one has come, or the last has gone. A count alone would miss one that takes
  // another's place, and the graph alone may list one before it is matched.
  bool subscribers_changed() {
    std::set<Gid> listed;
    for (const auto& info : graph_->get_subscriptions_info_by_topic(publisher_->get_topic_name())) {
      listed.emplace(info.endpoint_gid().begin(), info.endpoint_gid().end());
    }
    const std::size_t matched = publisher_->get_subscription_count();
    const bool known = std::includes(listed_.begin(), listed_.end(), listed.begin(), listed.end());
    const bool changed = !known || matched > matched_ || matched == 0;
    listed_ = std::move(listed);
    matched_ = matched;
    return changed;
  }

  // A deque never moves its elements, so this one may be read without the lock.
  const nav_msgs::msg::Odometry* factor_at(std::size_t index) const {
    const std::lock_guard lock(mutex_);
    return index < factors_.size() ? &factors_[index] : nullptr;
  }

  rclcpp::node_interfaces::NodeGraphInterface::SharedPtr graph_;
  rclcpp::Publisher<nav_msgs::msg::Odometry>::SharedPtr publisher_;
  mutable std::mutex mutex_;
  std::deque<nav_msgs::msg::Odometry> factors_;
  std::atomic<std::size_t> acknowledged_{0};
  std::size_t sent_ = 0;
  bool heard_ = false;
  std::set<Gid> listed_;
  std::size_t matched_ = 0;
};

}  // namespace detail

// Thread-safe, and no call waits for the network. It has a thread of its own, so the node need
// not spin. Destroy it before the node.
class Client {
 public:
  // `ns` is the namespace of mac_sparsifier and mac_backend, if it is not the node's own.
  explicit Client(rclcpp::Node& node, const std::string& ns = "")
      : context_(node.get_node_base_interface()->get_context()),
        logger_(node.get_logger()),
        odometry_(node, name_in(ns, "odometry_factors")),
        closures_(node, name_in(ns, "loop_closure_factors")),
        group_(node.create_callback_group(rclcpp::CallbackGroupType::MutuallyExclusive, false)),
        executor_(options_for(context_)) {
    rclcpp::SubscriptionOptions options;
    options.callback_group = group_;
    subscription_ = node.create_subscription<sensor_msgs::msg::PointCloud2>(
        name_in(ns, "mac_backend/keyed_poses"), rclcpp::QoS(100),
        [this](const sensor_msgs::msg::PointCloud2& cloud) { receive(cloud); }, options);
    releases_ = node.create_subscription<sensor_msgs::msg::PointCloud2>(
        name_in(ns, "mac_sparsifier/released"), rclcpp::QoS(100),
        [this](const sensor_msgs::msg::PointCloud2& cloud) { note_released(cloud); }, options);
    resend_ = node.create_client<std_srvs::srv::Trigger>(name_in(ns, "mac_backend/resend_poses"));
    executor_.add_callback_group(group_, node.get_node_base_interface());
    thread_ = std::thread([this] { run(); });
  }

  ~Client() {
    stopping_ = true;
    thread_.join();
  }

  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;

  // `stamp` is the time of the later pose.
  void add_odometry(Key from, Key to, const Eigen::Isometry3d& from_T_to,
                    const Covariance& covariance = Covariance(), const Stamp& stamp = Stamp()) {
    odometry_.add(detail::factor_message(from, to, from_T_to, covariance, stamp));
  }

  void add_loop_closure(Key from, Key to, const Eigen::Isometry3d& from_T_to,
                        const Covariance& covariance = Covariance(), const Stamp& stamp = Stamp()) {
    const std::lock_guard lock(mutex_);
    closures_.add(detail::factor_message(from, to, from_T_to, covariance, stamp));
    last_closure_ = detail::Receipt(from, to, detail::nanoseconds_of(stamp));
  }

  void set_first_pose(Key key, const Eigen::Isometry3d& map_T_body, const Stamp& stamp = Stamp()) {
    auto message = detail::factor_message(key, key, map_T_body, Covariance(), stamp);
    message.header.frame_id = "start";
    odometry_.add(std::move(message));
  }

  // `gravity` points down in the body's frame. `sigma` is in radians, and 0 stands for the default.
  void add_gravity(Key key, const Eigen::Vector3d& gravity, double sigma = 0,
                   const Stamp& stamp = Stamp()) {
    odometry_.add(detail::gravity_message(key, gravity, sigma, stamp));
  }

  // What has changed since the last call.
  Corrections take_corrections() {
    const std::lock_guard lock(mutex_);
    return answers_.take(last_closure_);
  }

  // With a place_size: the keys, since the last call, whose scans may be deleted.
  std::vector<Key> take_released() {
    const std::lock_guard lock(mutex_);
    return std::exchange(released_, {});
  }

  // All corrected poses.
  Poses poses() const {
    const std::lock_guard lock(mutex_);
    return answers_.poses();
  }

  // Whether the subscribers have acknowledged every factor. Wait for it before you exit.
  bool delivered() const { return odometry_.delivered() && closures_.delivered(); }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kTurn{20};  // the longest that a factor waits here
  static constexpr std::chrono::seconds kAskAgain{5};    // for poses that were asked for
  static constexpr std::chrono::seconds kLogInterval{30};

  static std::string name_in(const std::string& ns, const std::string& name) {
    return ns.empty() || ns.back() == '/' ? ns + name : ns + "/" + name;
  }

  static rclcpp::ExecutorOptions options_for(rclcpp::Context::SharedPtr context) {
    rclcpp::ExecutorOptions options;
    options.context = std::move(context);
    return options;
  }

  void run() {
    Clock::time_point quiet_until = Clock::now();
    while (!stopping_ && rclcpp::ok(context_)) {
      try {
        executor_.spin_once(kTurn);
        odometry_.send();
        closures_.send();
      } catch (const std::exception& error) {  // a factor that was not sent is tried again
        if (rclcpp::ok(context_) && Clock::now() >= quiet_until) {
          RCLCPP_WARN(logger_, "mac_ros::Client goes on after an error: %s", error.what());
          quiet_until = Clock::now() + kLogInterval;
        }
      }
    }
  }

  void receive(const sensor_msgs::msg::PointCloud2& cloud) {
    std::unique_lock lock(mutex_);
    const bool in_step = answers_.apply(cloud);
    lock.unlock();
    if (!in_step && Clock::now() >= may_ask_at_ && resend_->service_is_ready()) {
      resend_->prune_pending_requests();  // the answer that counts comes on the topic
      resend_->async_send_request(std::make_shared<std_srvs::srv::Trigger::Request>());
      may_ask_at_ = Clock::now() + kAskAgain;
    }
  }

  void note_released(const sensor_msgs::msg::PointCloud2& cloud) {
    const std::vector<Key> keys = detail::keys_in(cloud);
    const std::lock_guard lock(mutex_);
    released_.insert(released_.end(), keys.begin(), keys.end());
  }

  rclcpp::Context::SharedPtr context_;
  rclcpp::Logger logger_;
  detail::FactorTopic odometry_;
  detail::FactorTopic closures_;
  mutable std::mutex mutex_;  // guards the next three
  std::vector<Key> released_;
  detail::Answers answers_;
  std::optional<detail::Receipt> last_closure_;
  rclcpp::CallbackGroup::SharedPtr group_;
  rclcpp::Subscription<sensor_msgs::msg::PointCloud2>::SharedPtr subscription_;
  rclcpp::Subscription<sensor_msgs::msg::PointCloud2>::SharedPtr releases_;
  rclcpp::Client<std_srvs::srv::Trigger>::SharedPtr resend_;
  Clock::time_point may_ask_at_ = Clock::now();
  rclcpp::executors::SingleThreadedExecutor executor_;
  std::atomic<bool> stopping_{false};
  std::thread thread_;
};

}  // namespace mac_ros

#endif  // MAC_ROS_WITHOUT_RCLCPP
#endif  // MAC_ROS_CLIENT_HPP_
