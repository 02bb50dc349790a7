import numpy as np
import pytest
from support.online import batches, ids, play
from support.spectra import dense_trace

from mac_ros import Sparsifier, fewest_edges
from mac_ros.evaluation import worlds
from mac_ros.geometry import poses
from mac_ros.graph.edges import arrival_order, make_edges, selection_input

TOWN = worlds.manhattan(1000).edges


def dense_sigma(graph):
    trace = dense_trace(*selection_input(graph), range(graph["closure"].sum()))
    return np.sqrt(trace / ((~graph["closure"]).sum() + 1))


def with_second_predecessors(edges):
    steps = edges[~edges["closure"]]
    first, second = steps[:-1], steps[1:]
    motion = poses.compose(first["pose"], second["pose"])
    more = make_edges(first["source"], second["target"], motion, first["information"], False)
    edges = np.concatenate([edges, more])
    return edges[arrival_order(edges)]


@pytest.mark.parametrize("odometry", [np.copy, with_second_predecessors])
def test_a_closure_that_ends_a_stretch_of_dead_reckoning_is_admitted_at_once(odometry):
    edges, sparsifier = odometry(worlds.manhattan(4000).edges), Sparsifier(budget=200)
    play(sparsifier, edges[edges["target"] < 3900])
    sparsifier.cycle(full=True)
    play(sparsifier, edges[(edges["target"] >= 3900) & ~edges["closure"]])
    sparsifier.add(closure := edges[edges["closure"]][-1:])
    cycle = sparsifier.cycle()
    assert ids(cycle.added) == ids(closure) and len(cycle.removed) == 1


def test_old_closures_are_reconsidered_more_rarely_as_the_run_goes_on():
    sparsifier, revisions = Sparsifier(budget=100, screen=False), []
    for batch in batches(worlds.manhattan(16_000, 4000, visits=100).edges, 400):
        sparsifier.add(batch)
        revisions.append(not ids(sparsifier.cycle().added) <= ids(batch))
    assert 0 < np.mean(revisions[200:]) < np.mean(revisions[50:100])


def test_a_short_session_joins_a_full_budget_without_old_closures_being_reconsidered():
    sparsifier, rng = Sparsifier(budget=200, screen=False), np.random.default_rng(0)
    revisions = []
    for session in range(80):
        first = session << 48
        for pose in range(19):
            sparsifier.add_odometry(first + pose, first + pose + 1, (1, 0, 0))
        for pose in range(0, 20, 4) if session else ():
            earlier = int(rng.integers(session)) << 48
            sparsifier.add_loop_closure(earlier + pose, first + pose, (0, 0, 0))
        cycle = sparsifier.cycle()
        assert cycle.status.components == 1 and cycle.status.retained == min(5 * session, 200)
        revisions.append(np.any(cycle.added["target"][cycle.added["closure"]] < first))
    assert 0 < np.mean(revisions[45:]) < 0.4


def test_large_maps_that_meet_get_more_closures_than_their_joins():
    edges = worlds.sessions(2, 600).edges
    crossing = edges["source"] >> np.uint64(48) != edges["target"] >> np.uint64(48)
    sparsifier = Sparsifier(budget=60, screen=False)
    play(sparsifier, edges[~crossing])
    sparsifier.add(meeting := edges[crossing][::40][:8])
    assert len(ids(sparsifier.cycle().added) & ids(meeting)) > 4


@pytest.mark.parametrize("target", [0.02, 0.04])
def test_the_uncertainty_policy_meets_its_target_with_few_closures(target):
    sparsifier = Sparsifier(policy="uncertainty", heading_sigma=target)
    status = play(sparsifier, TOWN, 25)[-1].status
    assert dense_sigma(sparsifier.graph()) <= 1.02 * target and not status.best_heading_sigma
    in_hindsight = fewest_edges(*selection_input(TOWN), heading_sigma=target)
    assert status.retained == status.budget <= 1.1 * len(in_hindsight.indices) + 1


def test_a_target_out_of_reach_is_reported_and_the_budget_holds():
    sparsifier = Sparsifier(policy="uncertainty", heading_sigma=0.001, budget=30, reserve=-1)
    village = worlds.manhattan(400).edges
    cycles = play(sparsifier, village, 5)
    assert max(cycle.status.retained for cycle in cycles) == 30
    assert cycles[-1].status.best_heading_sigma == pytest.approx(dense_sigma(village), rel=0.02)
    sparsifier.configure(heading_sigma=0.05)
    assert not sparsifier.cycle().status.best_heading_sigma
