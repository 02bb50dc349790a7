cmake_minimum_required(VERSION 3.15)
project(mac_ros_front_end)

find_package(mac_ros REQUIRED)

add_executable(front_end front_end.cpp)
target_link_libraries(front_end mac_ros::client)
