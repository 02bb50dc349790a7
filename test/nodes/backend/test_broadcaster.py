"""The transforms go on whatever the back end does, and end with it."""

import os
import signal
import sys
import time
from pathlib import Path

import pytest

pytest.importorskip("rclpy")

from rosgraph_msgs.msg import Clock
from support import drives, stacks
from support.generated import generated_message
from support.live import ERROR, WARN
from support.live_stacks import send, start

from mac_ros.evaluation import worlds
from mac_ros.sources import fields

EDGES = worlds.manhattan(10).edges
BROADCASTER = "mac_backend_tf"

# In a domain, a namespace and a tree that only its arguments name. Its fork outlives it.
EMBEDDED = """
import os, sys, rclpy
from rclpy.executors import SingleThreadedExecutor
from mac_ros.nodes.backend_node import BackendNode

context = rclpy.Context()
domain = int(os.environ["ROS_DOMAIN_ID"])
os.environ["ROS_DOMAIN_ID"] = "no number"
rclpy.init(args=["--ros-args", "--enclave", "/robot"], context=context, domain_id=domain)
node = BackendNode(context=context, namespace=sys.argv[1], cli_args=["--ros-args", "-r", "/tf:=tf"])
if not os.fork():
    open("fork_may_end").read()
    os._exit(0)
executor = SingleThreadedExecutor(context=context)
executor.add_node(node)
executor.spin()
"""


def broadcaster_of(process):
    children = Path(f"/proc/{process.pid}/task").glob("*/children")
    ids = [int(word) for path in children for word in path.read_text().split()]
    [pid] = [pid for pid in ids if BROADCASTER in Path(f"/proc/{pid}/cmdline").read_text()]
    return pid


def has_ended(pid):
    try:
        return not Path(f"/proc/{pid}/cmdline").read_text()  # a zombie has none
    except OSError:
        return True


def wait_for_new(live, transforms, count=1):
    """Until so many have come that were sent after this call. They are dated 0.1 s ahead."""
    since = time.time_ns() + 10**8
    live.until(lambda: sum(fields.read_stamp(t.header.stamp) > since for t in transforms) >= count)


def test_it_goes_on_while_the_back_end_stands_still_and_ends_when_that_is_killed(live):
    transforms = live.transforms()
    live.start("sparsifier_node", period=0.2)
    backend = live.start("backend_node")
    live.send(EDGES)
    wait_for_new(live, transforms)

    os.kill(broadcaster_of(backend), signal.SIGKILL)
    assert live.says("broadcasts /tf ended with -9", "mac_backend") == ERROR
    wait_for_new(live, transforms)
    live.until(lambda: live.backend["level"] != ERROR)

    broadcaster = broadcaster_of(backend)
    backend.send_signal(signal.SIGSTOP)
    wait_for_new(live, transforms, 10)
    backend.kill()
    live.until(lambda: has_ended(broadcaster))
    assert "Traceback" not in backend.log


def test_it_follows_an_embedded_node_and_ends_with_it(live):
    transforms = live.transforms(f"{live.namespace}/tf")
    os.mkfifo(live.folder / "fork_may_end")
    live.start("sparsifier_node", period=0.2)
    program = live.run([sys.executable, "-c", EMBEDDED, live.namespace])
    try:
        live.send(EDGES)
        wait_for_new(live, transforms)
        nodes = live.node.get_node_names_and_namespaces_with_enclaves
        live.until(lambda: (BROADCASTER, live.namespace, "/robot") in nodes())
        broadcaster = broadcaster_of(program)
        program.kill()
        live.until(lambda: has_ended(broadcaster))
    finally:
        os.close(os.open(live.folder / "fork_may_end", os.O_WRONLY | os.O_NONBLOCK))


def test_it_is_turned_on_and_off_while_the_node_runs(live):
    transforms = live.transforms()
    live.start("sparsifier_node", period=1000)
    backend = live.start("backend_node", publish_tf=False, map_frame="site", odom_frame="wheels")
    live.send(EDGES)
    live.settle(EDGES)
    assert not transforms and not live.node.count_publishers("/tf")

    assert live.set("publish_tf", True, "mac_backend").successful
    wait_for_new(live, transforms, 3)
    assert {(t.header.frame_id, t.child_frame_id) for t in transforms} == {("site", "wheels")}

    assert live.set("publish_tf", False, "mac_backend").successful
    live.cycle()  # up to the next diagnostics, by when the last transform has come
    live.solved()
    since = time.time_ns() + 10**8
    live.cycle()
    assert fields.read_stamp(transforms[-1].header.stamp) < since
    broadcaster = broadcaster_of(backend)
    assert backend.stop() == 0 and has_ended(broadcaster)


def test_it_is_dated_ahead_of_a_simulated_clock_that_may_go_back(live):
    transforms, clock = live.transforms(), Clock()
    live.start("sparsifier_node", period=0.2)
    live.start("backend_node", use_sim_time=True)
    live.send(EDGES)
    ticks, clock.clock.sec = live.publisher("/clock", Clock), 50

    def dated(nanoseconds):
        ticks.publish(clock)
        return [fields.read_stamp(t.header.stamp) for t in transforms[-1:]] == [nanoseconds]

    live.until(lambda: dated(50_100_000_000))
    assert not live.set("transform_tolerance", -1.0, "mac_backend").successful
    assert live.set("transform_tolerance", 1.5, "mac_backend").successful
    live.until(lambda: dated(51_500_000_000))
    clock.clock.sec = 20
    live.until(lambda: dated(21_500_000_000))


def test_odometry_in_the_map_frame_is_named(live):
    message = drives.odom(0, drives.flat(1), make=generated_message)
    message[3].header.frame_id = "map"
    start(live, stacks.Case("odometry", None, None))
    live.start("backend_node")
    send(live, [message])
    assert live.says("'map' is also map_frame", "mac_backend") == WARN
