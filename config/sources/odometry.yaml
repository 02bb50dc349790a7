# A continuous odometry stream (wheels, KISS-ICP, FAST-LIO) and your closures.
# See docs/front_ends.md.
/**:
  ros__parameters:
    source: odometry
    odometry_topic: odom
    # nav_msgs/Odometry with the stamps of the two poses in header.frame_id and child_frame_id.
    loop_closure_topic: loop_closures
    # A keyframe is made after this many metres or radians.
    keyframe_distance: 0.5
    keyframe_angle: 0.5
    # A pose this many metres beyond what speed and elapsed time explain is a reset.
    odometry_jump: 1.0
    # True only if each message's covariance is that of the step since the previous message.
    step_covariance: false
    # Otherwise this is the noise from one keyframe to the next.
    default_sigma_translation: 0.1
    default_sigma_rotation: 0.01
