"""A simulated run as each stack would publish it.

An encoder yields (topic, type, time, message). `make` gives a blank message of a type, from
rosbags or from rclpy.
"""

from dataclasses import dataclass, field

import numpy as np
from support import runs
from support.runs import PLANE, dead_reckoning, key_of, matrix, propagate, stamp_of, vector

ODOMETRY = "nav_msgs/msg/Odometry"
POSE_GRAPH = "pose_graph_tools_msgs/msg/PoseGraph"
MAP_GRAPH = "rtabmap_msgs/msg/MapGraph"
CSLAM = "cslam_common_interfaces/msg/"
MAP_T_ODOM = matrix([1.0, 2.0, 0.0, 0.0, 0.0, -0.4])


def put(target, motion):
    """Fill a Pose or a Transform."""
    is_pose = hasattr(target, "position")
    p, q = (
        (target.position, target.orientation) if is_pose else (target.translation, target.rotation)
    )
    p.x, p.y, p.z, q.x, q.y, q.z, q.w = runs.row(motion).tolist()


def date(stamp, nanoseconds):
    stamp.sec, stamp.nanosec = divmod(nanoseconds, 10**9)


def odometry_message(make, frame, child, stamp, motion, covariance=None):
    message = make(ODOMETRY)
    message.header.frame_id, message.child_frame_id = frame, child
    date(message.header.stamp, stamp)
    put(message.pose.pose, motion)
    if covariance is not None:
        message.pose.covariance = covariance.ravel()
    return message


def growing(run, every=12):
    """The graph as it stands now and then, and at the end."""
    last = run[-1].index
    return [[m for m in run if m.index <= n] for n in [*range(every, last, every), last]]


def native(run, make):
    for m in run:
        frames = str(key_of(m.source)), str(key_of(m.target))
        message = odometry_message(make, *frames, m.stamp, m.motion, m.covariance)
        yield (
            "loop_closure_factors" if m.closure else "odometry_factors",
            ODOMETRY,
            m.stamp,
            message,
        )


def pose_graph(run, make):
    """GTSAM's order of the covariance: rotation first."""
    edges, nodes, order = [], [], [3, 4, 5, 0, 1, 2]
    for m in run:
        edge = make(POSE_GRAPH + "Edge")
        (edge.robot_from, edge.key_from), (edge.robot_to, edge.key_to) = m.source, m.target
        edge.type, edge.covariance = int(m.closure), m.covariance[np.ix_(order, order)].ravel()
        put(edge.pose, m.motion)
        edges.append(edge)
    for end in sorted({end for m in run for end in (m.source, m.target)}):
        node = make(POSE_GRAPH + "Node")
        node.robot_id, node.key = end
        date(node.header.stamp, stamp_of(end[1]))
        nodes.append(node)
    message = make(POSE_GRAPH)
    message.edges, message.nodes = edges, nodes
    return message


def kimera_incremental(run, make):
    for m in run:
        yield "pose_graph_incremental", POSE_GRAPH, m.stamp, pose_graph([m] * (1 + m.closure), make)


def hydra_whole(run, make):
    for graph in growing(run):
        message = pose_graph(graph, make)
        others = [make(POSE_GRAPH + "Edge") for _ in range(6)]
        for kind, edge in zip([2, 4, 5, 6, 7, 8], others, strict=True):
            edge.type, edge.key_to = kind, 9
        message.edges = [*message.edges, *others]
        yield "pose_graph", POSE_GRAPH, graph[-1].stamp, message


def kimera_both(run, make):
    return sorted([*kimera_incremental(run, make), *hydra_whole(run, make)], key=lambda m: m[2])


def map_graph(run, make):
    """Information, translation first. The run's indices are RTAB-Map's ids."""
    links, poses, placed = [], [], dead_reckoning(run)
    for m in run:
        link = make("rtabmap_msgs/msg/Link")
        link.from_id, link.to_id = m.source[1], m.target[1]
        link.type = 1 + m.index % 4 if m.closure else 6 * (m.index % 2)
        unmeasured = np.diag(9999.0 * (np.diag(m.covariance) == 0))
        link.information = np.linalg.inv(m.covariance + unmeasured).ravel()
        put(link.transform, m.motion)
        links.append(link)
    for kind, target in [(5, 5), (7, 1), (8, -3), (9, 1)]:
        link = make("rtabmap_msgs/msg/Link")
        link.from_id, link.to_id, link.type, link.information = 1, target, kind, np.eye(6).ravel()
        links.append(link)
    for odom_T_body in placed.values():
        poses.append(make("geometry_msgs/msg/Pose"))
        put(poses[-1], MAP_T_ODOM @ odom_T_body)
    message = make(MAP_GRAPH)
    message.links, message.poses = links, poses
    message.poses_id = np.array([index for _, index in placed], np.int32)
    put(message.map_to_odom, MAP_T_ODOM)
    date(message.header.stamp, run[-1].stamp)
    return message


def rtabmap(run, make):
    for graph in growing(run):
        yield "mapGraph", MAP_GRAPH, graph[-1].stamp, map_graph(graph, make)


def toolbox_edge(m, make):
    """The covariance is that of slam_toolbox's error: a difference of (x, y, yaw) in the source."""

    def error(e):
        return np.concatenate([(m.motion @ matrix(e))[:3, 3], e[3:]])

    edge = make("slam_toolbox/msg/GraphEdge")
    edge.source_id, edge.target_id = m.source[1], m.target[1]
    edge.covariance = propagate(m.covariance, error)[PLANE].ravel()
    put(edge.relative_pose, m.motion)
    return edge


def toolbox_graph(run, make):
    message = make("slam_toolbox/msg/PoseGraph")
    message.edges = [toolbox_edge(m, make) for m in run]
    for _, index in dead_reckoning(run):
        message.nodes.append(make("slam_toolbox/msg/GraphNode"))
        message.nodes[-1].node_id = index
    return message


def slam_toolbox(run, make):
    kind, graphs = "slam_toolbox/msg/NewNodeEvent", growing(run)
    yield "slam_toolbox/new_node_event", kind, stamp_of(0), make(kind)
    for m in run:
        if not m.closure:
            event = make(kind)
            event.new_node_id, event.edge = m.index, toolbox_edge(m, make)
            date(event.stamp, m.stamp)
            yield "slam_toolbox/new_node_event", kind, m.stamp, event
        if graphs and m is graphs[0][-1]:
            graph = toolbox_graph(graphs.pop(0), make)
            yield "slam_toolbox/pose_graph", "slam_toolbox/msg/PoseGraph", m.stamp, graph


def swarm_keyframe(make, robot, index, stamp, odom_T_body):
    message = make(CSLAM + "KeyframeOdom")
    message.id, message.odom = index, odometry_message(make, "odom", "base", stamp, odom_T_body)
    return f"/r{robot}/cslam/keyframe_odom", CSLAM + "KeyframeOdom", stamp, message


def swarm_slam(run, make):
    placed = dead_reckoning(run)
    for m in run:
        for end in [] if m.closure else [m.source, m.target] if m.index == 1 else [m.target]:
            yield swarm_keyframe(make, *end, stamp_of(end[1]), placed[end])
        for success in (False, True) if m.closure else ():
            if m.source[0] == m.target[0]:
                topic, kind = f"/r{m.source[0]}/cslam/intra_robot_loop_closure", "Intra"
                message = make(f"{CSLAM}IntraRobotLoopClosure")
                message.keyframe0_id, message.keyframe1_id = m.source[1], m.target[1]
            else:
                topic, kind = "/cslam/inter_robot_loop_closure", "Inter"
                message = make(f"{CSLAM}InterRobotLoopClosure")
                message.robot0_id, message.robot0_keyframe_id = m.source
                message.robot1_id, message.robot1_keyframe_id = m.target
            message.success = success
            put(message.transform, m.motion if success else np.eye(4))
            yield topic, f"{CSLAM}{kind}RobotLoopClosure", m.stamp, message


def plain_odometry(run, make):
    """Four messages a step, the second and the fourth with half of its noise each.

    A closure names poses between messages, before and after keyframes, and comes early.
    """
    placed = {index: pose for (_, index), pose in dead_reckoning(run).items()}
    steps = {m.source[1]: m.motion for m in run if not m.closure}

    def at(index):
        whole = int(index)
        return placed[whole] @ matrix((index - whole) * vector(steps.get(whole, np.eye(4))))

    def seen_from(index, keyframe, covariance):
        """Noise at a keyframe, as the noise at another pose that amounts to the same."""
        offset = np.linalg.inv(at(index)) @ at(keyframe)
        return propagate(covariance, lambda e: vector(offset @ matrix(e) @ np.linalg.inv(offset)))

    def sample(index, covariance=None):
        message = odometry_message(
            make, "odom", "base_link", stamp_of(index), at(index), covariance
        )
        return "odom", ODOMETRY, stamp_of(index), message

    yield sample(0)
    for m in run:
        if not m.closure:
            yield sample(m.index - 0.75)
            yield sample(m.index - 0.5, seen_from(m.index - 0.5, m.index, m.covariance / 2))
            yield sample(m.index - 0.25)
            yield sample(m.index, m.covariance / 2)
            continue
        i, j = m.source[1], m.target[1]
        a, b = (n - 0.3 if n < m.index else n + 0.1 * (n in steps) for n in (i, j))
        motion = np.linalg.inv(at(a)) @ at(i) @ m.motion @ np.linalg.inv(at(j)) @ at(b)
        frames = "{}.{:09d}".format(*divmod(stamp_of(a), 10**9)), str(stamp_of(b))
        message = odometry_message(make, *frames, 0, motion, seen_from(b, j, m.covariance))
        yield "loop_closures", ODOMETRY, m.stamp, message


@dataclass(frozen=True)
class Case:
    """An encoder, and the run that its messages can carry."""

    source: str
    encode: object
    run: list
    settings: dict = field(default_factory=dict)


SPATIAL, PLANAR, TEAM = runs.simulate(), runs.simulate(planar=True), runs.simulate(robots=3)
KEYFRAMES = {"keyframe_distance": 0.85, "keyframe_angle": 2.0, "step_covariance": True}
CASES = {
    "native": Case("native", native, TEAM),
    "kimera_incremental": Case("pose_graph_tools", kimera_incremental, TEAM),
    "hydra_whole": Case("pose_graph_tools", hydra_whole, TEAM),
    "kimera_both": Case("pose_graph_tools", kimera_both, SPATIAL),
    "kimera_without_noise": Case("pose_graph_tools", kimera_both, runs.without_noise(SPATIAL)),
    "rtabmap": Case("rtabmap", rtabmap, SPATIAL),
    "rtabmap_planar": Case("rtabmap", rtabmap, PLANAR),
    "slam_toolbox": Case("slam_toolbox", slam_toolbox, PLANAR),
    "swarm_slam": Case("swarm_slam", swarm_slam, runs.without_noise(TEAM)),
    "odometry": Case("odometry", plain_odometry, SPATIAL, KEYFRAMES),
    "odometry_planar": Case("odometry", plain_odometry, PLANAR, KEYFRAMES),
}
