"""The running nodes under a burst, a steady stream and kill -9: is anything lost or late?"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.cases import parser_for
from mac_ros import Sparsifier
from mac_ros.cli.output import print_table
from mac_ros.evaluation import worlds
from mac_ros.formats.reading import read_recording
from mac_ros.graph.edges import Edges, arrival_order

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
from support.live import TOPICS, Live, factor_of, pose_count

RATE = 500  # factors a second
NODES = "mac_sparsifier", "mac_backend"


def send(live: Live, edges: Edges, rate: float) -> np.ndarray:
    """Gives the time at which each factor was published."""
    publishers = [live.publisher(topic) for topic in TOPICS]
    messages, times = [factor_of(edge) for edge in edges], []
    started = time.monotonic()
    for k, closure in enumerate(edges["closure"].tolist()):
        while (early := started + k / rate - time.monotonic()) > 0:
            live.spin(early)
        publishers[closure].publish(messages[k])
        times.append(time.monotonic())
    return np.array(times)


def load(edges: Edges, rate: float, folder: Path) -> list:
    """Factors, those lost, seconds until all were in, and each node's longest silence."""
    closures = int(edges["closure"].sum())
    with Live(folder) as live:
        live.start("sparsifier_node", budget=closures // 5, state_dir=folder / live.namespace[1:])
        live.start("backend_node")
        live.until(lambda: all(live.history[node] for node in NODES))
        times = send(live, edges, rate)

        def missing() -> int:
            status = live.sparsifier
            return int(
                pose_count(edges) + closures - status["poses"] - status["loop_closures_seen"]
            )

        live.until(lambda: not missing() or time.monotonic() > times[-1] + 50)
        lost, seconds = missing(), time.monotonic() - times[0]
        if not lost:
            live.settle(edges)
        gaps = [np.diff([report["stamp"] for report in live.history[n]]).max() for n in NODES]
        return [len(edges), lost, seconds, live.sparsifier["cycles"], *gaps]


def kills(edges: Edges, count: int, folder: Path) -> list[float]:
    """For each kill, the age in seconds of the oldest input that the store lacks."""
    rng, state, ages = np.random.default_rng(0), folder / "killed", []
    done = 0
    for _ in range(count):
        with Live(folder) as live:
            node = live.start("sparsifier_node", budget=500, state_dir=state)
            part = edges[done : done + int(RATE * rng.uniform(0.3, 3.0))]
            times = send(live, part, RATE)
            node.kill()
            killed_at = time.monotonic()
            node.wait()
        with Sparsifier(state_dir=str(state)) as restarted:
            status = restarted.status()
        # Each topic arrives in order, so a count tells which factors of it are there.
        sent, oldest = edges[: done + len(part)], len(part)
        for closure, held in ((False, status.poses - 1), (True, status.loop_closures_seen)):
            lacking = np.flatnonzero(sent["closure"] == closure)[max(held, 0) :]
            oldest = lacking.min(initial=done + oldest) - done
        assert oldest >= 0, "input from before the previous restart is gone"
        ages.append(killed_at - times[oldest] if oldest < len(part) else 0.0)
        done += oldest  # the front end carries on from there
    return ages


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--seconds", type=int, default=60, help="Length of the stream.")
    parser.add_argument("--kills", type=int, default=20)
    args = parser.parse_args()
    city = read_recording(args.graphs / "city10000.g2o").edges
    stream = worlds.manhattan(RATE * args.seconds // 2 + 1).edges
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [
            ["city10000 in one burst", *load(city[arrival_order(city)], np.inf, folder)],
            [f"{RATE} a second for {args.seconds} s", *load(stream, RATE, folder)],
        ]
        gaps = [f"{node} diagnostics gap (s)" for node in NODES]
        print_table(rows, ["load", "factors", "lost", "all in (s)", "cycles", *gaps])
        ages = kills(worlds.manhattan(RATE * 2 * args.kills).edges, args.kills, folder)
    print(
        f"\n{args.kills} kills at {RATE} factors a second: the oldest input lost was "
        f"{max(ages):.2f} s old (median {np.median(ages):.2f} s)"
    )


if __name__ == "__main__":
    main()
