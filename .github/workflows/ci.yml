name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  MAC_ROS_GRAPHS: /tmp/graphs

jobs:
  without-ros:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
      - name: Fetch the public graphs
        run: python3 tools/fetch_graphs.py "$MAC_ROS_GRAPHS"
      - run: .ci/run

  ros:
    strategy:
      fail-fast: false
      matrix:
        distribution: [humble, jazzy, kilted, lyrical]
    runs-on: ubuntu-24.04
    container: ros:${{ matrix.distribution }}-ros-base
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v6
      - name: Fetch the public graphs
        run: python3 tools/fetch_graphs.py "$MAC_ROS_GRAPHS"
      - name: Install as the README says
        run: |
          # shellcheck source=/dev/null
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          apt-get update -qq
          rosdep update --rosdistro "$ROS_DISTRO"
          rosdep install --from-paths . --ignore-src -y
          make deps
          colcon build
          source install/setup.bash
          ros2 pkg executables mac_ros | grep sparsifier_node
      - name: Build the C++ example against the installed package
        run: |
          source install/setup.bash
          cmake -S examples/cpp -B /tmp/front_end
          cmake --build /tmp/front_end
      - name: Test, the launch file included
        run: |
          source install/setup.bash
          sh tools/make_venv.sh test
          # The launch test must run here, not skip.
          .venv/bin/python -c "import launch_ros, ros2launch, yaml"
          make test
