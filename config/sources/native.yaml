# Factors from your own front end: one nav_msgs/Odometry each. See docs/interfaces.md.
/**:
  ros__parameters:
    source: native
    # header.frame_id and child_frame_id are the keys of the two poses (17 or a17).
    odometry_topic: odometry_factors
    loop_closure_topic: loop_closure_factors
