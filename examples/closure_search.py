"""A front end that looks for loop closures only where the back end's covariance allows them.

    ros2 launch mac_ros sparsifier.launch.py source:=odometry
    python3 examples/closure_search.py

A simulated robot drives laps of a circle and takes a scan at every step. Now and then it asks
where its scans lie in the map, and runs its matcher only on those that could be near.

It also deletes the scans that are released. To see that, launch with `place_size:=1.5
settle_after:=40`, and run it with `--ros-args -p laps:=8 -p search_every:=20`.
"""

import math
import time

import numpy as np
import rclpy
from geometry_msgs.msg import Pose, PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2

LAP, RADIUS = 200, 5.0  # steps, metres
REACH = 0.5  # metres from which the matcher recognises a place
GATE = 11.8  # χ² that 99.7% of the errors in a plane stay below
SCAN = np.dtype([("key", "<u8"), ("stamp", "<i8"), ("since", "<i8"), ("until", "<i8")])


def motion(x: float, y: float, yaw: float) -> np.ndarray:
    cos, sin = math.cos(yaw), math.sin(yaw)
    return np.array([[cos, -sin, x], [sin, cos, y], [0, 0, 1]])


def as_pose(matrix: np.ndarray) -> Pose:
    pose, yaw = Pose(), math.atan2(matrix[1, 0], matrix[0, 0])
    pose.position.x, pose.position.y = matrix[:2, 2].tolist()
    pose.orientation.z, pose.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
    return pose


def nanoseconds(message) -> int:
    return Time.from_msg(message.header.stamp).nanoseconds


def scans_in_map() -> dict[int, np.ndarray]:
    """The corrected position of each scan, by its stamp. The answer has the question's stamp."""
    question = Path(poses=scans)
    question.header.frame_id, question.header.stamp = "odom", scans[-1].header.stamp
    ask_at = 0.0
    while not (answers and nanoseconds(answers[-1]) == nanoseconds(question)):
        if time.monotonic() > ask_at:  # an answer is lost if the back end has not found us yet
            questions.publish(question)
            ask_at = time.monotonic() + 2
        rclpy.spin_once(node, timeout_sec=0.1)
    places = ((nanoseconds(each), each.pose.position) for each in answers.pop().poses)
    return {stamp: np.array([place.x, place.y]) for stamp, place in places}


def candidates(now: int) -> list[int]:
    """The stamps of the older scans that could be within reach, the likeliest first."""
    while not (estimates and nanoseconds(estimates[-1]) > now - 10**9):
        rclpy.spin_once(node)  # a real front end would go on with an older one
    spread = np.reshape(estimates[-1].pose.covariance, (6, 6))[:2, :2]
    information, places = np.linalg.inv(spread + REACH**2 / GATE * np.eye(2)), scans_in_map()
    offsets = {then: at - places[now] for then, at in places.items() if then < now - 5 * 10**9}
    chi2 = {then: offset @ information @ offset for then, offset in offsets.items()}
    return sorted((then for then in chi2 if chi2[then] < GATE), key=chi2.__getitem__)


def delete_released(cloud: PointCloud2) -> None:
    """Each row is a keyframe, with the times of the scans that belong to it."""
    for _, _, since, until in np.frombuffer(cloud.data, SCAN).tolist():
        scans[:] = [scan for scan in scans if not since <= nanoseconds(scan) <= until]


def match(then: int, now: int) -> Odometry | None:
    """Stands for a scan matcher, which is dear."""
    then_T_now = np.linalg.inv(truth[then]) @ truth[now]
    if np.linalg.norm(then_T_now[:2, 2]) > REACH:
        return None
    closure = Odometry(child_frame_id=str(now))
    closure.header.frame_id, closure.pose.pose = str(then), as_pose(then_T_now)
    closure.pose.covariance = np.diag([0.02**2, 0.02**2, 0, 0, 0, 0.005**2]).ravel()
    return closure


rclpy.init()
node, qos = rclpy.create_node("closure_search"), QoSProfile(history=HistoryPolicy.KEEP_ALL)
odometry = node.create_publisher(Odometry, "odom", qos)
closures = node.create_publisher(Odometry, "loop_closures", qos)
questions = node.create_publisher(Path, "mac_backend/odometry_path", 10)
estimates: list[PoseWithCovarianceStamped] = []
answers: list[Path] = []
latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
topic = "mac_backend/pose_with_covariance"
node.create_subscription(PoseWithCovarianceStamped, topic, estimates.append, latched)
node.create_subscription(Path, "mac_backend/corrected_path", answers.append, 10)
node.create_subscription(PointCloud2, "mac_sparsifier/released", delete_released, 100)
laps = node.declare_parameter("laps", 3).value
search_every = node.declare_parameter("search_every", 100).value  # steps
while not all(each.get_subscription_count() for each in (odometry, closures, questions)):
    time.sleep(0.1)
time.sleep(0.5)  # odometry is read best-effort, so the other side has to have found us too

rng, turn = np.random.default_rng(0), 2 * math.pi / LAP
step = motion(RADIUS * math.sin(turn), RADIUS * (1 - math.cos(turn)), turn)
world_T_body = odom_T_body = np.eye(3)
scans: list[PoseStamped] = []  # the stamp of each, and the odometry's pose then
truth: dict[int, np.ndarray] = {}
began, matched, found = node.get_clock().now().nanoseconds, 0, 0
for count in range(1, laps * LAP + 1):
    now, message = began + count * 10**8, Odometry(child_frame_id="base_link")
    message.header.frame_id, message.header.stamp = "odom", Time(nanoseconds=now).to_msg()
    message.pose.pose, truth[now] = as_pose(odom_T_body), world_T_body
    odometry.publish(message)
    scans.append(PoseStamped(header=message.header, pose=message.pose.pose))
    for then in candidates(now) if count % search_every == 0 else ():
        matched += 1
        if closure := match(then, now):
            closures.publish(closure)
            found += 1
            break
    world_T_body = world_T_body @ step
    odom_T_body = odom_T_body @ step @ motion(*rng.normal(0, [0.01, 0.01, 0.005]))
    time.sleep(0.001)

places = scans_in_map()
error = np.mean([np.linalg.norm(places[stamp] - truth[stamp][:2, 2]) for stamp in places])
reckoned = [(scan.pose.position.x, scan.pose.position.y) for scan in scans]
true = np.array([truth[nanoseconds(scan)][:2, 2] for scan in scans])
drift = np.linalg.norm(true - reckoned, axis=1).mean()
print(f"scans kept: {len(scans)}, of which {len(places)} are placed")
print(f"closures found: {found}\nscans matched: {matched} of {len(truth)}")
print(f"mean error of the scans: {error:.2f} m in the map, {drift:.2f} m by odometry")
node.destroy_node()
rclpy.try_shutdown()
