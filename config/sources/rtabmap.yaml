# RTAB-Map. Needs rtabmap_msgs. See docs/front_ends.md.
/**:
  ros__parameters:
    source: rtabmap
    # The whole graph, odometry included. Relative, so launch in RTAB-Map's namespace.
    loop_closure_topic: mapGraph
    # For links whose information is the identity, RTAB-Map's word for unknown.
    default_sigma_translation: 0.1
    default_sigma_rotation: 0.01
    # The stack places its own frames.
    publish_tf: false
