"""The longest pause of map → odom under the heaviest load: python -m benchmarks.transform.

A dense 3D graph comes in, every topic has a subscriber, and the services are called in turn.
A process of its own listens to /tf, and looks the present moment up as tf2 would.
"""

import argparse
import itertools
import multiprocessing
import sys
import tempfile
import time
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import rclpy
from rclpy.signals import SignalHandlerOptions
from rclpy.time import Time
from rosgraph_msgs.msg import Clock

from mac_ros.cli.output import print_table
from mac_ros.evaluation import worlds
from mac_ros.nodes.messages import message_type
from mac_ros.nodes.polling import Polled

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
from support.domain import reserve_domain
from support.live import Live, pose_count

TOLERANCE = 0.1  # the default transform_tolerance
LOOK_UP = 0.001  # seconds of real time between look-ups, and between steps of /clock
SERVICES = (
    "mac_backend/save",
    "mac_backend/resend_poses",
    "mac_sparsifier/save_graph",
    "mac_sparsifier/resend_graph",
    "mac_sparsifier/sparsify_now",
)


def listen(speed: float, parent: Connection) -> None:
    """From the first transform until it is told to stop. With a speed, it also drives /clock."""
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)  # so that SIGTERM ends it
    node = rclpy.create_node("listener")
    ticks = node.create_publisher(Clock, "/clock", 1)
    arrivals, stamps, failures = [], [], []

    def take(message) -> None:
        stamp = Time.from_msg(message.transforms[0].header.stamp).nanoseconds / 1e9
        if stamp > 2 * TOLERANCE:  # or else /clock has not reached the broadcaster yet
            arrivals.append(time.monotonic())
            stamps.append(stamp)

    group = Polled()
    kind = message_type("tf2_msgs/msg/TFMessage")
    node.create_subscription(kind, "/tf", take, 100, callback_group=group)
    begun, simulated = time.monotonic(), 0.0
    while not parent.poll(LOOK_UP):
        group.poll()
        if stamps:
            failures.append(stamps[-1] < (simulated if speed else time.time()))
        if speed:
            simulated = speed * (time.monotonic() - begun)
            ticks.publish(Clock(clock=Time(seconds=simulated).to_msg()))
    parent.send((np.diff(arrivals).max(), sum(failures), len(failures)))
    rclpy.try_shutdown()


def subscribe_to_all(live: Live) -> None:
    for name in ("mac_sparsifier", "mac_backend"):
        live.until(lambda n=name: (n, live.namespace) in live.node.get_node_names_and_namespaces())
        topics = live.node.get_publisher_names_and_types_by_node(name, live.namespace)
        for topic, [kind] in topics:
            live.node.create_subscription(message_type(kind), topic, len, 1, raw=True)


def measure(side: int, speed: float) -> list:
    edges = worlds.grid3d(side).edges
    with tempfile.TemporaryDirectory() as folder, Live(Path(folder)) as live:
        ours, theirs = multiprocessing.Pipe()
        spawn = multiprocessing.get_context("spawn")
        listener = spawn.Process(target=listen, args=(speed, theirs), daemon=True)
        listener.start()
        live.start("sparsifier_node", budget=len(edges) // 10, use_sim_time=bool(speed))
        live.start("backend_node", use_sim_time=bool(speed))
        live.until(lambda: live.sparsifier["level"] is not None and live.backend["poses"] == 0)
        subscribe_to_all(live)
        sent = 0
        for part, service in zip(np.array_split(edges, 20), itertools.cycle(SERVICES)):
            live.send(part)
            sent += len(part)
            live.until(lambda n=sent: live.backend["poses"] == pose_count(edges[:n]), timeout=600)
            assert live.call(service).success
        live.until(lambda: live.backend["refined"] == "True", timeout=600)
        ours.send("stop")
        pause, failed, looked_up = ours.recv()
        listener.join()
    clock = f"/clock at {speed:g} times real time" if speed else "real time"
    return [clock, pose_count(edges), pause, pause * (speed or 1) / TOLERANCE, failed, looked_up]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=22, help="of the lattice; 22 is 10,648 poses")
    parser.add_argument("--speeds", type=float, nargs="+", default=[0, 5], help="0 for real time")
    args = parser.parse_args()
    with reserve_domain():  # /tf and /clock have no namespace
        rows = [measure(args.side, speed) for speed in args.speeds]
    columns = "longest pause (real s)", "over the tolerance", "failed look-ups", "of"
    print_table(rows, ("clock", "poses", *columns))


if __name__ == "__main__":
    main()
