"""The nodes' CPU at ten poses a second, early and late: python -m benchmarks.node_load."""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.endurance import cycles, drive
from mac_ros.cli.output import print_table
from mac_ros.graph.edges import arrival_order

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
from support.live import TOPICS, Live, factor_of

MOMENTS, RATE, SECONDS, BUDGET = (3000, 30_000), 10, 40, 300


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def main() -> None:
    edges = np.concatenate([part for _, part in cycles(*drive(MOMENTS[-1] + RATE * SECONDS))])
    edges, rows, sent = edges[arrival_order(edges)], [], 0
    with tempfile.TemporaryDirectory() as folder, Live(Path(folder)) as live:
        nodes = live.start("sparsifier_node", budget=BUDGET), live.start("backend_node")
        publishers = [live.publisher(topic) for topic in TOPICS]
        for moment in MOMENTS:
            first, last = np.searchsorted(edges["target"], [moment, moment + RATE * SECONDS])
            for end in [*range(sent + 2000, first, 2000), first]:
                for edge in edges[sent:end]:
                    publishers[int(edge["closure"])].publish(factor_of(edge))
                live.settle(edges[: (sent := end)])
            before, started = [cpu_seconds(node.pid) for node in nodes], time.monotonic()
            for edge in edges[first:last]:
                while (
                    early := started + (int(edge["target"]) - moment) / RATE - time.monotonic()
                ) > 0:
                    live.spin(early)
                publishers[int(edge["closure"])].publish(factor_of(edge))
            used = np.array([cpu_seconds(node.pid) for node in nodes]) - before
            rows.append([moment, *used / (time.monotonic() - started)])
            sent = last
    print_table(rows, ("poses", "sparsifier (cores)", "back end (cores)"))
    print(f"Late over early: {sum(rows[1][1:]) / sum(rows[0][1:]):.2f}")


if __name__ == "__main__":
    main()
