"""Nothing is lost at Fast DDS's default limits, with the shipped profile or without it."""

import sys
from pathlib import Path

import pytest

pytest.importorskip("rclpy")

from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile, ReliabilityPolicy
from std_srvs.srv import Trigger
from support.command import COMMAND
from support.live import TOPICS, pairs, pose_count

from mac_ros.evaluation import worlds
from mac_ros.formats.g2o import write_g2o

EXAMPLE = Path(__file__).parents[2] / "examples/front_end.py"
STALL = 15  # seconds: five of the heartbeats on which Fast DDS resends

# What Fast DDS does from 2.14.6 and 3.2.4 on. The limits on keep-all are older, and real here.
CAPPED = """
import copy, sys
from rclpy.node import Node
from rclpy.qos import HistoryPolicy, QoSProfile

def cap(create, position, limit):
    def capped(*arguments, **options):
        arguments = list(arguments)
        given = options.pop("qos_profile", None) or arguments.pop(position)
        qos = QoSProfile(depth=given) if isinstance(given, int) else copy.copy(given)
        if qos.history == HistoryPolicy.KEEP_LAST:
            qos.depth = min(qos.depth, limit)
        return create(*arguments, qos, **options)
    return capped

Node.create_publisher = cap(Node.create_publisher, 3, 400)
Node.create_subscription = cap(Node.create_subscription, 4, 5000)
"""
SPARSIFIER = CAPPED + "from mac_ros.nodes.sparsifier_node import main; sys.exit(main())"
REPLAY = CAPPED + "from mac_ros.cli.main import main; sys.exit(main())"

# Busy for long enough, once the first factor is in, for a burst to fill its queue.
BUSY = """
import time
from mac_ros.sources.native import NativeSource

def receive(*arguments, real=NativeSource.receive):
    NativeSource.receive = real
    time.sleep(4)
    real(*arguments)

NativeSource.receive = receive
"""

NUMBERS = """
import os, time, rclpy
from std_msgs.msg import Int32
from mac_ros.nodes import qos
from mac_ros.nodes.delivery import Outbox, published

rclpy.init()
node, numbers = rclpy.create_node(f"numbers_{os.getpid()}"), list(range(10_300))
"""
OVERFULL = """
outbox = Outbox(node, Int32, "numbers", qos.ARCHIVE)
[publisher] = (each for each in node.publishers if each.msg_type is Int32)
while not publisher.get_subscription_count():
    time.sleep(0.01)
for number in numbers:  # more than the publisher and the subscriber hold together
    outbox.publish(Int32(data=number))
assert not published(publisher, Int32(data=-1), 0.01)
open("full", "w").close()
rclpy.spin(node)
"""
SLOW = """
heard = []
node.create_subscription(Int32, "numbers", lambda message: heard.append(message.data), qos.ARCHIVE)
while not os.path.exists("full"):
    time.sleep(0.01)
while len(heard) < len(numbers):
    rclpy.spin_once(node)
assert heard == numbers
"""

ONE_PROCESS = """
import rclpy
from nav_msgs.msg import Odometry
from mac_ros.nodes.sparsifier_node import SparsifierNode

rclpy.init()
front_end, sparsifier = rclpy.create_node("front_end"), SparsifierNode()
publisher = front_end.create_publisher(Odometry, "odometry_factors", 10_000)
for key in range(6_000):
    message = Odometry(child_frame_id=str(key + 1))
    message.header.frame_id = str(key)
    publisher.publish(message)
rclpy.spin(sparsifier)
"""


@pytest.fixture
def defaults(tmp_path):
    """The environment of a user whose own profile lifts no limit."""
    profile = tmp_path / "own.xml"
    profile.write_text('<profiles><participant profile_name="own"><rtps/></participant></profiles>')
    return {f"{name}_DEFAULT_PROFILES_FILE": str(profile) for name in ("FASTRTPS", "FASTDDS")}


def replay(live, edges, *options, command=COMMAND, env=None):
    write_g2o(live.folder / "world.g2o", edges)
    return live.run([*command, "replay", "world.g2o", "--namespace", live.namespace, *options], env)


def outcome_unless_stalled(live, sender):
    """Its exit code. A burst takes as long as the machine is busy, but must never stand still."""

    def progress():
        return live.sparsifier["poses"], live.sparsifier["loop_closures_seen"], sender.poll()

    live.until(lambda: any(progress()))
    while (before := progress())[-1] is None:
        live.until(lambda: progress() != before, timeout=STALL)
    return sender.returncode


def test_a_replayed_burst_outlasts_a_busy_node(live, defaults):
    edges = worlds.manhattan(14_000, closures=6_000).edges
    live.start("sparsifier_node", script=BUSY + SPARSIFIER, env=defaults, period=1000)
    process = replay(live, edges, "--rate", 0, command=[sys.executable, "-c", REPLAY], env=defaults)
    assert outcome_unless_stalled(live, process) == 0 and "not confirmed" not in process.log
    live.arrived(edges)
    assert live.sparsifier["messages_lost"] == 0


def test_so_does_the_example_front_end_on_a_long_drive(live, defaults):
    script = EXAMPLE.read_text().replace("LAP, RADIUS = 40,", "LAP, RADIUS = 4000,")
    live.start("sparsifier_node", script=BUSY + SPARSIFIER, env=defaults, period=1000)
    remap = "--ros-args", "-r", f"__ns:={live.namespace}"
    front_end = live.run([sys.executable, "-c", CAPPED + script, *remap], defaults)
    assert outcome_unless_stalled(live, front_end) == 0
    live.reports(poses=12_000, loop_closures_seen=8_000, messages_lost=0)


@pytest.mark.parametrize(("count", "own_profile"), [(1_068, True), (5_200, False)])
def test_a_late_subscriber_gets_every_admitted_closure(live, defaults, count, own_profile):
    edges = worlds.laps(count // 200 + 2, 100).edges
    closures = edges[edges["closure"]][:count]
    settings = {"irrevocable": True, "budget": count, "screen": False, "period": 1000}
    live.start("sparsifier_node", script=SPARSIFIER, env=own_profile and defaults, **settings)
    live.send(edges[~edges["closure"]])
    live.send(closures)
    # A closure that overtakes its poses counts as pending until the next cycle.
    live.reports(poses=pose_count(edges), loop_closures_seen=count)
    live.cycle()
    assert live.sparsifier["pending"] == 0
    qos = QoSProfile(history=HistoryPolicy.KEEP_ALL, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    heard = live.listen("mac_sparsifier/admitted_loop_closures", Odometry, qos)
    live.until(lambda: len(heard) == count)
    assert sorted((int(m.header.frame_id), int(m.child_frame_id)) for m in heard) == pairs(closures)


def test_an_outbox_keeps_what_a_full_queue_refuses(live, defaults):
    remap = "--ros-args", "-r", f"__ns:={live.namespace}"
    live.run([sys.executable, "-c", NUMBERS + OVERFULL, *remap], defaults)
    assert live.run([sys.executable, "-c", NUMBERS + SLOW, *remap], defaults).wait(60) == 0


def test_a_program_that_embeds_the_node_gets_the_profile_too(live):
    live.start("sparsifier_node", script=ONE_PROCESS, period=1000)
    live.reports(poses=6_001)


def test_replay_fails_if_its_subscriber_was_replaced_on_the_way(live):
    heard = []
    live.node.create_service(Trigger, "~/sparsify_now", lambda _, response: response)
    first = [live.node.create_subscription(Odometry, t, heard.append, 1000) for t in TOPICS]
    process = replay(live, worlds.manhattan(100, closures=0).edges, "--rate", 40)
    live.until(lambda: heard)
    for topic, subscription in zip(TOPICS, first, strict=True):
        live.node.destroy_subscription(subscription)
        live.listen(topic, Odometry, 1000)
    assert process.wait(60) == 1
    assert "may have missed factors" in process.log and "published" not in process.log


def test_replay_waits_for_a_sparsifier_though_a_recorder_listens(live):
    heard, edges = live.listen(TOPICS[0], Odometry, 1000), worlds.manhattan(20).edges
    live.listen(TOPICS[1], Odometry, QoSProfile(depth=9, reliability=ReliabilityPolicy.BEST_EFFORT))
    process = replay(live, edges)
    live.until(lambda: "mac_replay" in live.node.get_node_names())
    live.start("sparsifier_node")
    live.arrived(edges)
    assert process.wait(60) == 0 and "not confirmed" not in process.log
    live.until(lambda: len(heard) == 19)


def test_replay_claims_nothing_for_a_middleware_without_acknowledgements(live):
    zenoh = "import sys, rclpy.utilities as u; u.get_rmw_implementation_identifier = lambda: "
    zenoh += "'rmw_zenoh_cpp'; from mac_ros.cli.main import main; sys.exit(main())"
    live.start("sparsifier_node")
    process = replay(live, worlds.manhattan(20).edges, command=[sys.executable, "-c", zenoh])
    assert process.wait(60) == 0
    assert "not confirmed, as rmw_zenoh_cpp reports no acknowledgements" in process.log
