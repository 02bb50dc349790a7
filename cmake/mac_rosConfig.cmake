# find_package(mac_ros) gives the target mac_ros::client, for <mac_ros/client.hpp>.

include(CMakeFindDependencyMacro)
find_dependency(Eigen3)
find_dependency(Threads)
find_dependency(nav_msgs)
find_dependency(rclcpp)
find_dependency(sensor_msgs)
find_dependency(std_srvs)

if(NOT TARGET mac_ros::client)
  # This file and the header lie alike in the checkout and under share/mac_ros.
  get_filename_component(_mac_ros_include "${CMAKE_CURRENT_LIST_DIR}/../include" ABSOLUTE)
  add_library(mac_ros::client INTERFACE IMPORTED)
  target_include_directories(mac_ros::client INTERFACE "${_mac_ros_include}")
  target_compile_features(mac_ros::client INTERFACE cxx_std_17)
  target_link_libraries(mac_ros::client INTERFACE
    Eigen3::Eigen Threads::Threads rclcpp::rclcpp
    ${nav_msgs_TARGETS} ${sensor_msgs_TARGETS} ${std_srvs_TARGETS})
  unset(_mac_ros_include)
endif()
set(mac_ros_TARGETS mac_ros::client)  # for ament_target_dependencies
