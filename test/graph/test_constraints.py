import numpy as np

from mac_ros.evaluation import worlds
from mac_ros.graph.pose_graph import PoseGraph


def test_ids_are_found_as_constraints_come_and_go_and_in_a_frozen_copy():
    edges, rng = worlds.laps(2, 20).edges, np.random.default_rng(0)
    graph = PoseGraph.of(edges[~edges["closure"]])
    closures = np.repeat(edges[edges["closure"]][:1], 6000)
    closures["id"] = rng.integers(2**64, size=len(closures), dtype=np.uint64)
    for part in np.split(closures, 10):
        frozen = graph.constraints.frozen()
        graph.add(part)
        graph.remove_closures(rng.choice(len(graph.constraints), 50, replace=False))
        wanted = rng.choice(closures["id"], 500)
        for constraints in (graph.constraints, frozen):
            expected = np.flatnonzero(np.isin(constraints.ids, wanted))
            np.testing.assert_array_equal(constraints.find(wanted), expected)
