"""The cost of a whole graph of 20,000 edges sent again: python -m benchmarks.republishing."""

import time

import numpy as np

from mac_ros.cli.output import print_table
from mac_ros.evaluation import worlds
from mac_ros.formats.bags.definitions import blank_message, known_types
from mac_ros.sources import make_source
from mac_ros.sources.pose_graph_tools import POSE_GRAPH, encode_pose_graph
from mac_ros.sources.settings import SourceSettings

ROUNDS = 5


def main() -> None:
    world, store = worlds.manhattan(10_001, 10_000), known_types()
    whole = encode_pose_graph(world.edges, world.truth, blank_message)
    data = store.serialize_cdr(whole, POSE_GRAPH)
    seconds = []
    for _ in range(ROUNDS):
        source = make_source(SourceSettings(source="pose_graph_tools"))
        marks = [time.perf_counter()]
        message = store.deserialize_cdr(data, POSE_GRAPH)
        marks.append(time.perf_counter())
        for _ in range(2):
            source.receive(source.topics()[-1], message)
            source.drain()
            marks.append(time.perf_counter())
        seconds.append(np.diff(marks))
    decoding, first, again = np.median(seconds, axis=0)
    print_table(
        [("every edge new", first, first / decoding), ("sent again", again, again / decoding)],
        header=(f"PoseGraph of {len(world.edges):,} edges", "seconds", "over decoding it"),
    )


if __name__ == "__main__":
    main()
