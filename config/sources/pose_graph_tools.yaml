# Kimera and Hydra. Needs pose_graph_tools_msgs. See docs/front_ends.md.
/**:
  ros__parameters:
    source: pose_graph_tools
    # Either topic may carry increments or whole graphs, and either may stay silent.
    odometry_topic: pose_graph_incremental
    loop_closure_topic: pose_graph
    # Kimera-VIO sends covariances of zeros, so these weigh its edges.
    default_sigma_translation: 0.1
    default_sigma_rotation: 0.01
    # The stack places its own frames.
    publish_tf: false
