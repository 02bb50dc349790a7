import resource
import signal
import sys

import numpy as np
import pytest

pytest.importorskip("rclpy")

from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Float64, String
from support.live import ERROR, OK, TOPICS, WARN, decode, factor, pairs
from visualization_msgs.msg import MarkerArray

from mac_ros import select_edges
from mac_ros.evaluation import worlds
from mac_ros.formats.reading import read_recording
from mac_ros.graph.edges import selection_input

EDGES = worlds.manhattan(200).edges
CLOSURES = EDGES[EDGES["closure"]]

EMBEDDED = """
import rclpy
from {module} import {executor}
from mac_ros.nodes.backend_node import BackendNode
from mac_ros.nodes.sparsifier_node import SparsifierNode

rclpy.init()
executor, nodes = {executor}(), [SparsifierNode(), BackendNode()]
for node in nodes:
    executor.add_node(node)
while True:  # without a timeout, the wheels' EventsExecutor serves no timer of any node
    executor.spin_once(1.0)
"""

FAILING = """
import os, sys, time
from mac_ros.nodes.sparsifier_node import main
from mac_ros.online.selector import Selector

def run(*arguments, real=Selector.select):
    if os.path.exists("fail"):
        raise ArithmeticError("a made-up failure")
    if os.path.exists("stall"):
        open("stalled", "w").close()
        time.sleep(600)
    return real(*arguments)

Selector.select = run
sys.exit(main())
"""


def wait_for_reports(live, count):
    goal = len(live.history["mac_sparsifier"]) + count
    live.until(lambda: len(live.history["mac_sparsifier"]) >= goal)


def test_outputs_parameters_pins_and_verdicts(live):
    live.start("sparsifier_node", budget=20, period=0.2, screen=False)
    live.send(CLOSURES)  # before their poses
    live.reports(pending=len(CLOSURES), retained=0)
    live.send(EDGES[~EDGES["closure"]])
    live.reports(poses=200, pending=0, retained=20)
    live.cycle()
    status, retained = live.sparsifier, live.retained()
    assert set(pairs(retained)) <= set(pairs(CLOSURES)) and len(retained) == 20
    assert set(retained["weight"].round(3)) <= set(CLOSURES["weight"].round(3))
    assert 0 < live.latest("mac_sparsifier/lambda2", Float64).data == status["lambda2"]
    assert status["lambda2"] <= status["upper_bound"]

    markers = live.latest("mac_sparsifier/markers", MarkerArray).markers
    lines = {marker.ns: len(marker.points) // 2 for marker in markers if marker.points}
    assert lines == {"odometry": 199, "retained": 20, "dropped": len(CLOSURES) - 20}
    wait_for_reports(live, 2)
    assert live.sparsifier["cycles"] == status["cycles"]  # an idle graph costs no solve

    for name, value, reason in [
        ("budget", -1, "at least 0"),
        ("budget", 2.5, "whole number"),
        ("period", 0.0, "above 0"),
        ("policy", "best", "one of budget"),
        ("state_dir", "elsewhere", "while running"),
    ]:
        answer = live.set(name, value)
        assert not answer.successful and reason in answer.reason
    assert live.set("growth_rate", 0.05).successful and live.set("policy", "growth").successful
    live.reports(budget=10, retained=10)

    pinned = min(set(pairs(CLOSURES)) - set(pairs(live.retained())))
    live.publisher("mac_sparsifier/pin", String).publish(String(data="{} {}".format(*pinned)))
    live.reports(pinned=1, retained=10)
    assert pinned in pairs(live.retained())
    live.publisher("mac_sparsifier/unpin", String).publish(String(data="{} {}".format(*pinned)))
    live.reports(pinned=0)
    live.publisher("mac_sparsifier/pin", String).publish(String(data="17"))
    assert live.says("not two keys") == WARN

    # A back end of the user's own: it asks for the graph and condemns a closure.
    clouds = live.listen("mac_sparsifier/graph", qos=100)
    live.until(lambda: clouds)
    assert live.call("mac_sparsifier/resend_graph").success
    [whole] = live.until(lambda: [decode(c) for c in clouds if "whole" in c.header.frame_id])
    [(id_, *ends)] = whole[whole["closure"] == 1][:1][["id", "from", "to"]].tolist()
    verdict = PointCloud2(height=1, width=1, point_step=24, row_step=24)
    verdict.data = np.array([id_, *ends], "<u8").tobytes()
    verdict.fields = [
        PointField(name=name, offset=8 * k, datatype=PointField.UINT32, count=2)
        for k, name in enumerate(["id", "from", "to"])
    ]
    live.publisher("mac_backend/false_closures", PointCloud2).publish(verdict)
    live.reports(inconsistent=1, retained=10)
    assert tuple(ends) not in pairs(live.retained())


def test_an_idle_node_finishes_once_and_then_stays_idle(live):
    batch = select_edges(*selection_input(EDGES), 4)
    live.start("sparsifier_node", budget=4, period=0.2, screen=False)
    live.send(EDGES)
    live.until(lambda: live.sparsifier["reserve"] == len(CLOSURES) - 4)
    cycles = live.sparsifier["cycles"]
    live.until(lambda: live.sparsifier["cycles"] > cycles)
    assert live.sparsifier["lambda2"] >= 0.9 * batch.lambda2
    assert batch.lambda2 <= live.sparsifier["upper_bound"] <= 1.1 * batch.upper_bound
    wait_for_reports(live, 7)
    assert live.sparsifier["cycles"] == cycles + 1


def test_an_idle_node_reconsiders_what_it_has_rejected(live):
    world = worlds.fooled(worlds.manhattan(200), 0.05)
    live.start("sparsifier_node", budget=1000, period=0.2)
    live.send(world.edges)
    live.reports(inconsistent=len(world.false_ids), retained=len(CLOSURES))
    cycles = live.sparsifier["cycles"]
    live.reports(cycles=cycles + 1, inconsistent=len(world.false_ids), reserve=0)


def test_bad_and_repeated_factors_are_counted_and_harm_nothing(live):
    node = live.start("sparsifier_node", period=0.2)
    odometry, closures = map(live.publisher, TOPICS)
    bad = [
        factor("a1", "a2", (np.nan, 0, 0, 0, 0, 0, 1)),
        factor("a1", "a2", (1, 0, 0, 0, 0, 0, 0)),
        factor("a1", "a1"),
        factor("a1", "a2", covariance=-np.eye(6)),
        factor("a1", 2**64),
        factor("odom", "base_link"),
    ]
    for _ in range(50):
        for message in [factor("odom", "base_link"), *bad, factor("a0", "a1"), factor("a1", "a2")]:
            odometry.publish(message)
        closures.publish(factor("a0", "a2", (2, 0, 0, 0, 0, 0, 1)))
    live.reports(rejected=350, duplicates=147, poses=3, loop_closures_seen=1, retained=1)
    assert pairs(live.retained()) == [(ord("a") << 56, (ord("a") << 56) + 2)]
    assert live.sparsifier["level"] == WARN
    assert "'odom' -> 'base_link'" in node.log and "source:=odometry" in node.log
    assert len(node.log.splitlines()) <= len(bad)


@pytest.mark.parametrize(
    ("module", "executor"),
    [("rclpy.executors", "MultiThreadedExecutor"), ("rclpy.experimental", "EventsExecutor")],
)
def test_services_answer_in_a_users_own_executor(live, module, executor):
    pytest.importorskip(module)
    script = EMBEDDED.format(module=module, executor=executor)
    live.start("sparsifier_node", script=script, budget=15, period=1000)
    assert not live.call("mac_sparsifier/save_graph").success
    live.send(EDGES)
    assert len(live.settle(EDGES)) == 15 and len(live.path()) == 200
    for service in ("mac_sparsifier/solve_full", "mac_sparsifier/resend_graph", "mac_backend/save"):
        assert live.call(service).success
    saved = read_recording(live.call("mac_sparsifier/save_graph").message).edges
    assert pairs(saved[saved["closure"]]) == pairs(live.retained())
    assert live.call("mac_sparsifier/reset").success
    live.reports(poses=0, loop_closures_seen=0, retained=0)
    live.send(EDGES)
    assert len(live.settle(EDGES)) == 15


def test_irrevocable_mode_echoes_closures_while_simulated_time_pauses_and_jumps_back(live):
    parameters = {"policy": "growth", "irrevocable": True, "period": 0.2, "use_sim_time": True}
    live.start("sparsifier_node", "-r", f"/clock:={live.namespace}/clock", **parameters)
    everything = QoSProfile(depth=1000, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    echoed = live.listen("mac_sparsifier/admitted_loop_closures", Odometry, everything)
    clock = Clock()
    ticks = live.publisher(f"{live.namespace}/clock", Clock)
    for seconds, part in zip((500, 20), np.array_split(EDGES, 2), strict=True):
        clock.clock.sec, cycles = seconds, live.sparsifier["cycles"] or 0
        # The node's /clock is best-effort, so say the time until it has heard.
        live.until(lambda: ticks.publish(clock) or live.sparsifier["stamp"] == clock.clock.sec)
        live.send(part)
        live.until(lambda cycles=cycles: live.sparsifier["cycles"] > cycles)
    live.reports(poses=200, retained=20, evictions=0)
    live.until(lambda: len(echoed) == 20)
    ends = sorted((int(message.header.frame_id), int(message.child_frame_id)) for message in echoed)
    assert ends == pairs(live.retained())


def test_warnings_name_what_is_wrong_with_the_input(live):
    node = live.start("sparsifier_node", period=0.2, silence_timeout=0.5)
    assert live.says("odometry_factors has been silent") == WARN
    live.node.create_publisher(Odometry, TOPICS[1], qos_profile_sensor_data)
    assert live.says("mismatched QoS") == WARN
    shallow = live.publisher(TOPICS[0], qos=1)
    live.until(lambda: shallow.publish(factor(0, 1)) or live.sparsifier["poses"] == 2)
    node.send_signal(signal.SIGSTOP)
    for key in range(1, 5000):  # more than the transport holds for a reader that does not read
        shallow.publish(factor(key, key + 1))
    node.send_signal(signal.SIGCONT)
    assert live.says("messages were lost") == WARN
    shallow.publish(factor(6000, 6001))
    assert live.says("gaps") == WARN


def test_a_failed_solve_keeps_the_selection_and_a_long_one_holds_up_nothing(live):
    node = live.start("sparsifier_node", script=FAILING, budget=20, period=0.2, silence_timeout=0)
    live.send(EDGES)
    live.arrived(EDGES)
    live.cycle()
    before = pairs(live.retained())
    (live.folder / "fail").touch()
    assert live.set("budget", 5).successful
    assert live.says("a made-up failure") == ERROR
    assert pairs(live.retained()) == before
    assert live.set("period", 1000).successful
    assert not live.call("mac_sparsifier/sparsify_now").success
    (live.folder / "fail").rename(live.folder / "mended")
    live.cycle()
    live.reports(level=OK, retained=5)

    (live.folder / "stall").touch()
    assert live.set("period", 0.2).successful and live.set("budget", 6).successful
    live.until((live.folder / "stalled").exists)
    live.publisher(TOPICS[0]).publish(factor(199, 200))
    live.reports(poses=201)
    assert node.stop() == 0


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's file size")
def test_a_store_that_is_taken_full_or_damaged_destroys_nothing(live):
    folder = live.folder / "state"
    store = folder / "state.sqlite3"
    node = live.start("sparsifier_node", state_dir=folder, silence_timeout=0)
    live.reports(level=OK)
    rival = live.start("sparsifier_node", "-r", "__node:=rival", state_dir=folder)
    assert rival.wait(60) == 1 and "in use by another sparsifier" in rival.log

    _, most = resource.prlimit(node.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (50_000, most))
    live.send(EDGES)
    assert live.says("Is the disk full?") == ERROR
    live.arrived(EDGES)
    resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (most, most))
    live.reports(level=OK)
    assert node.stop(signal.SIGTERM) == 0

    sound = store.read_bytes()
    store.write_bytes(damaged := sound[: len(sound) // 2])
    refused = live.start("sparsifier_node", state_dir=folder)
    assert refused.wait(60) == 1 and "damaged" in refused.log and "Traceback" not in refused.log
    assert store.read_bytes() == damaged
    store.write_bytes(sound)
    live.start("sparsifier_node", state_dir=folder)
    live.arrived(EDGES)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_volley_of_signals_in_the_middle_of_a_burst_ends_both_nodes_cleanly(live, how):
    nodes = live.start("sparsifier_node", period=0.1), live.start("backend_node")
    live.until(lambda: live.backend["stamp"])
    live.send(worlds.manhattan(1000).edges)
    live.until(lambda: None not in [node.send_signal(how) or node.poll() for node in nodes])
    for node in nodes:
        assert node.returncode == 0 and "Traceback" not in node.log and "ERROR" not in node.log
