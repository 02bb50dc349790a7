# slam_toolbox, in a version that publishes its pose graph. See docs/front_ends.md.
/**:
  ros__parameters:
    source: slam_toolbox
    # One edge for each new node.
    odometry_topic: slam_toolbox/new_node_event
    # The whole graph, at each loop closure.
    loop_closure_topic: slam_toolbox/pose_graph
    # The stack places its own frames.
    publish_tf: false
