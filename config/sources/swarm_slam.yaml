# Swarm-SLAM, with one sparsifier for the team. Needs cslam_common_interfaces.
# See docs/front_ends.md.
/**:
  ros__parameters:
    source: swarm_slam
    # Robots 0 to 7 are listened to; those that do not exist do no harm.
    robots: 8
    # Each robot's intra_robot_loop_closure is expected beside its keyframes.
    odometry_topic: "/r{robot}/cslam/keyframe_odom"
    loop_closure_topic: /cslam/inter_robot_loop_closure
    # Try true with the lidar front end, whose registration gives the inverse transform.
    invert_closures: false
    # No message holds noise. These are the sigmas of Swarm-SLAM's own back end.
    default_sigma_translation: 0.1
    default_sigma_rotation: 0.01
    # The stack places its own frames.
    publish_tf: false
