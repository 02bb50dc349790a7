"""Both nodes' memory and CPU in a fixed map, over time: python -m benchmarks.localization."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseStamped

from benchmarks.node_load import cpu_seconds
from mac_ros.cli.output import print_table
from mac_ros.nodes.messages import make_message
from mac_ros.sources.fields import read_stamp

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
from support.drives import circle, closure, flat, odom, stamp_of
from support.live import Live

RADIUS, LAP, MAPPED = 20.0, 200, 1000  # each message is a keyframe, 0.63 m after the last
CYCLE, CLOSING, ROWS, DAY = 50, 5, 6, 864_000  # in keyframes; a day has that many stamps
SIGMAS, BIAS, FALSE_SHARE = np.array([0.02, 0.02, 0.002]), 5e-4, 0.05
SETTINGS = {"default_sigma_translation": 0.02, "default_sigma_rotation": 0.002, "period": 1000}


def megabytes(pid: int) -> float:
    status = dict(line.split(":") for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(status["VmRSS"].split()[0]) / 1024


def drive(live: Live, first: int, count: int):
    """Laps with closures to the map's first. Yields the position's error after each cycle."""
    rng, odom_T_body, poses = np.random.default_rng(first), np.eye(4), []
    live.node.create_subscription(PoseStamped, "mac_backend/pose", poses.append, 10)
    step = np.linalg.inv(circle(0, RADIUS)) @ circle(1, RADIUS)
    for tick in range(first, first + count):
        live.publisher("odom").publish(odom(tick, odom_T_body, make=make_message)[3])
        if tick >= LAP and tick % CLOSING == 0:
            seen = flat(*rng.normal([5 * (rng.random() < FALSE_SHARE), 0, 0], SIGMAS))
            message = closure(tick % LAP, tick, seen, make=make_message)[3]
            live.publisher("loop_closures").publish(message)
        odom_T_body = odom_T_body @ step @ flat(*rng.normal([0, 0, BIAS], SIGMAS))
        if (tick + 1) % CYCLE == 0:
            while not (poses and read_stamp(poses[-1].header.stamp) == stamp_of(tick)):
                live.call("mac_sparsifier/sparsify_now")
                for _ in range(20):
                    live.spin(0.01)
            position, poses[:] = poses[-1].pose.position, []
            yield np.hypot(*(circle(tick, RADIUS)[:2, 3] - [position.x, position.y]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keyframes", type=int, default=30_000)
    count, rows = parser.parse_args().keyframes // ROWS // CYCLE, []
    with tempfile.TemporaryDirectory() as folder:
        settings = SETTINGS | {"source": "odometry", "state_dir": Path(folder, "map")}
        with Live(Path(folder)) as live:
            live.start("sparsifier_node", **settings), live.start("backend_node")
            live.until(lambda: live.sparsifier["stamp"])
            list(drive(live, 0, MAPPED))
        with Live(Path(folder)) as live:
            sparsifier = live.start("sparsifier_node", mode="localization", **settings)
            pids = sparsifier.pid, live.start("backend_node").pid
            live.until(lambda: live.sparsifier["stamp"])
            errors = drive(live, DAY, ROWS * count * CYCLE)
            for row in range(1, ROWS + 1):
                before = np.array([cpu_seconds(pid) for pid in pids])
                error = np.sqrt(np.mean([next(errors) ** 2 for _ in range(count)]))
                cpu = 1e3 * ([cpu_seconds(pid) for pid in pids] - before) / (count * CYCLE)
                rows.append([row * count * CYCLE, *map(megabytes, pids), *cpu, error])
    memory, cpu = (
        [f"{node} ({unit})" for node in ("sparsifier", "back end")]
        for unit in ("MB", "ms a keyframe")
    )
    print_table(rows, ("keyframes", *memory, *cpu, "error (m)"))


if __name__ == "__main__":
    main()
