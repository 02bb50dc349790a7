"""Two robots, the sparsifier and the back end, each on a host of its own.

Run as a script, this file is a robot's front end or the observer beside the back end.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy")

from support.live import TOPICS, Live, pairs
from support.network import Network, obstacle

from mac_ros.evaluation import worlds
from mac_ros.formats.reading import read_recording
from mac_ros.graph.keys import track_of
from mac_ros.nodes.dds_profile import DEDICATED, shipped_profile

EDGES = worlds.sessions(2, 1000).edges
BUDGET = 80
ROOT = Path(__file__).resolve().parents[1]


def front_end(live, robot):
    """Sends a third of its factors before the partition, a third in it and a third after it."""
    owner = track_of(np.maximum(EDGES["source"], EDGES["target"]))
    parts = np.array_split(EDGES[owner == np.unique(owner)[robot]], 3)
    for topic in TOPICS:
        live.publisher(topic)
    for part, cue in zip(parts, ("start", "partitioned", "healed"), strict=True):
        live.until(Path(cue).exists, timeout=120)
        live.send(part)
        Path(f"{cue}_{robot}").touch()
    live.until(lambda: False, timeout=600)  # a publisher resends only while it lives


def observer(live):
    live.until(lambda: (live.backend["poses"] or 0) > 0 and live.sparsifier["poses"])
    Path("connected").touch()
    live.until(Path("healed").exists, timeout=120)
    retained = live.settle(EDGES)
    held = read_recording(live.call("mac_backend/save").message.split()[1]).edges
    assert len(retained) == BUDGET and live.sparsifier["messages_lost"] == 0
    assert pairs(held[held["closure"]]) == pairs(retained)
    assert pairs(held[~held["closure"]]) == pairs(EDGES[~EDGES["closure"]])


def test_nothing_is_lost_to_packet_loss_or_a_partition(live):
    if os.environ.get("ROS_DISTRO") == "humble":
        pytest.skip("Humble has no ROS_STATIC_PEERS")
    if reason := obstacle():
        pytest.skip(reason)
    with Network(["robot0", "robot1", "sparsifier", "backend"], loss_percent=5) as network:
        env = network.environment

        def play(host, role):
            command = [*network.prefix(host), sys.executable, __file__, live.namespace, role]
            return live.run(
                command, env | lossy_link | {"PYTHONPATH": f"{ROOT}:{ROOT / 'test'}:{inherited}"}
            )

        def wait_for(*cues):
            live.until(lambda: all((live.folder / cue).exists() for cue in cues))

        profile = str(shipped_profile(DEDICATED))  # which the nodes must find by themselves
        lossy_link = {f"{v}_DEFAULT_PROFILES_FILE": profile for v in ("FASTRTPS", "FASTDDS")}
        inherited = os.environ.get("PYTHONPATH", "")
        live.start("sparsifier_node", prefix=network.prefix("sparsifier"), env=env, budget=BUDGET)
        live.start("backend_node", prefix=network.prefix("backend"), env=env)
        play("robot0", "0"), play("robot1", "1")
        watcher = play("backend", "observer")
        (live.folder / "start").touch()
        wait_for("connected", "start_0", "start_1")
        network.partition()
        (live.folder / "partitioned").touch()
        time.sleep(10)
        wait_for("partitioned_0", "partitioned_1")
        network.heal()
        (live.folder / "healed").touch()
        assert watcher.wait(180) == 0, watcher.log
        assert network.packets_lost > 20
        assert network.datagrams_split("sparsifier") == network.datagrams_split("backend") == 0


if __name__ == "__main__":
    with Live(Path.cwd(), namespace=sys.argv[1]) as session:
        observer(session) if sys.argv[2] == "observer" else front_end(session, int(sys.argv[2]))
