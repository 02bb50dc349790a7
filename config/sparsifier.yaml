# Every parameter at its default. Copy this file and pass it as params_file:=...
/**:
  ros__parameters:

    # ---- mac_sparsifier ----
    # What sets the number of closures kept: budget, growth, fraction, connectivity or
    # uncertainty.
    policy: "budget"
    # Closures kept under the budget policy, and under uncertainty while its target is out of
    # reach.
    budget: 500
    # Closures kept per pose under the growth policy.
    growth_rate: 0.1
    # The growth policy keeps growth_rate * poses^growth_exponent; below 1 is sublinear.
    growth_exponent: 1.0
    # Share of the closures seen that the fraction policy keeps.
    fraction: 0.2
    # Share of the lambda2 of all candidates that the connectivity policy holds.
    connectivity: 0.9
    # Seconds of real time from one cycle to the next.
    period: 1.0
    # The selector: mac is ours, madow and nearest are the paper's, the rest are baselines.
    method: "mac"
    # What mac optimises: lambda2 (connectivity, then accuracy) or trace (accuracy alone).
    objective: "lambda2"
    # Time that mac spends for quality, from 0 (fastest) to 5.
    effort: 2
    # Seconds after which a selection returns its best so far; 0 for no limit.
    time_limit: 0.0
    # Seed of every random choice.
    seed: 0
    # Metres within which poses are at one place, where all but two are forgotten for good; 0
    # keeps every pose.
    place_size: 0.0
    # Radians within which poses must also face to be at one place, as cameras need; 0 for any
    # heading.
    place_angle: 0.0
    # With a place_size, a measurement may be merged for good once so many more poses have come,
    # and a fifth as many closures.
    settle_after: 200
    # Root-mean-square heading uncertainty, in radians, that the uncertainty policy holds.
    heading_sigma: 0.02
    # Dropped closures that may be selected later, as a multiple of the budget (which counts as at
    # least 250); 0 for none, -1 for all.
    reserve: 4.0
    # Dropped closures kept for each pose, beyond the reserve, for the back end to refine the map
    # with; 0 to give it the retained ones alone.
    dropped_per_pose: 8.0
    # A retained closure is swapped only for one that is better by this share.
    swap_gain: 0.5
    # Select from scratch every so many cycles; 0 for only on request.
    full_solve_every: 0
    # Never evict a closure once it is retained.
    irrevocable: false
    # Reject outliers and learn the noise, before closures are selected.
    screen: true
    # Mahalanobis distance from the estimate beyond which a new closure is an outlier.
    screen_sigmas: 5.0
    # Odometry beyond this many poses is refused.
    max_poses: 2000000
    # Closures beyond this many waiting for their poses are refused.
    max_pending: 500000
    # Folder for durable state; empty to keep none.
    state_dir: ""
    # The kind of input: native factors, a SLAM stack's own messages, or plain odometry.
    source: "native"
    # Topic that carries odometry; empty for the source's usual one.
    odometry_topic: ""
    # Topic that carries loop closures; empty for the source's usual one.
    loop_closure_topic: ""
    # Topic with sensor_msgs/NavSatFix, in which {robot} may stand for a robot's number. If empty,
    # a node takes no fixes and a bag gives those that it has; none turns that off.
    gps_topic: ""
    # Metres by which the GPS antenna lies ahead of the body frame's origin.
    gps_antenna_x: 0.0
    # Metres by which the GPS antenna lies to the left of the body frame's origin.
    gps_antenna_y: 0.0
    # Metres by which the GPS antenna lies above the body frame's origin.
    gps_antenna_z: 0.0
    # Seconds to add to the stamp of a GPS fix, to put it on the odometry's clock.
    gps_time_offset: 0.0
    # For swarm_slam and gps_topic: listen to the robots numbered below this.
    robots: 8
    # swarm_slam: closures hold the first keyframe's pose in the second's frame.
    invert_closures: false
    # odometry: metres from the last keyframe at which a new one is made.
    keyframe_distance: 0.5
    # odometry: radians from the last keyframe at which a new one is made.
    keyframe_angle: 0.5
    # odometry: metres beyond what speed and elapsed time explain that count as a reset.
    odometry_jump: 1.0
    # odometry: its frame's z axis points up, as with an IMU, so each keyframe's roll and pitch
    # are measurements.
    gravity_aligned: false
    # odometry: a message's covariance is that of the step since the previous message; if false,
    # the default sigmas apply between keyframes.
    step_covariance: false
    # With localization, the map in state_dir stays as it is, and the robot is tracked in it.
    mode: "mapping"
    # Seconds without odometry after which to warn; 0 for never.
    silence_timeout: 10.0
    # Also publish the retained graph as pose_graph_tools_msgs/PoseGraph.
    publish_pose_graph: false

    # ---- mac_backend ----
    # Robust kernel on loop closures and absolute measurements: cauchy, huber, or none for plain
    # least squares.
    kernel: "cauchy"
    # Residual, in standard deviations, at which the kernel takes hold.
    kernel_scale: 3.0
    # Where the sparsifier does not screen, find the closures that the rest of the graph
    # contradicts, and have them evicted.
    judge_closures: true
    # Iterations after which a solve or a refinement stops and says so.
    max_iterations: 100
    # Broadcast map_frame to odom_frame, where tf2 is installed.
    publish_tf: true
    # Seconds by which the transform is dated ahead, so that it stays valid until the next.
    transform_tolerance: 0.1
    # The odometry frame, where the source does not name it.
    odom_frame: "odom"
    # With several robots in one graph, each one's odometry frame; {robot} stands for its letter
    # or number.
    robot_odom_frame: "robot_{robot}/odom"
    # The map frame's parent once fixes or priors locate it; empty for none.
    earth_frame: "earth"

    # ---- Both nodes ----
    # Read factors as 2d or 3d; auto takes planar motion whose z, roll and pitch variances are
    # zero or huge for 2d.
    dimension: "auto"
    # Standard deviation in metres for a factor whose covariance is all zeros.
    default_sigma_translation: 0.1
    # Standard deviation in radians for a factor whose covariance is all zeros.
    default_sigma_rotation: 0.01
    # Standard deviation in radians for a direction of gravity that states none, and for the first
    # pose's tilt where GPS fixes are all that could tell it.
    default_sigma_gravity: 0.02
    # Frame of the poses, the path and the markers.
    map_frame: "map"
    # Folder that the save services write to.
    output_dir: "."
