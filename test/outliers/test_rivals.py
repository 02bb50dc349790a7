"""Wrong hypotheses that confirm themselves, and that a rival has to overturn as a whole."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import faulty, trials
from benchmarks.streams import cycles_of, ours
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.graph.edges import arrival_order


def played(world):
    run = ours(cycles_of(world.edges, 20), budget=50)
    return run.status, trajectory_errors(run.trajectory, world.truth).ate_rmse


def with_false_runs_first(world, poses, runs, seed):
    """They agree exactly with the odometry, as matches do that are tracked from one false one."""
    edges = world.edges
    early = np.maximum(edges["source"], edges["target"]) < poses
    model = np.concatenate([edges[early & ~edges["closure"]], edges[edges["closure"]][:8]])
    both, ids = worlds.with_false_closures(model, runs, 8, seed)
    edges = np.concatenate([edges[~(early & edges["closure"])], both[np.isin(both["id"], ids)]])
    return replace(world, edges=edges[arrival_order(edges)], false_ids=ids)


@pytest.mark.parametrize(("stated", "seed"), [(1, 1), (10, 0)])
def test_false_runs_that_came_first_give_way(stated, seed):
    world = with_false_runs_first(faulty.misstated(trials.town(seed), stated, stated), 200, 2, seed)
    status, error = played(world)
    assert (status.rejected, status.loosened) == (16, 0) and error < 0.2


@pytest.mark.parametrize(("turns", "seed"), [(-0.7, 0), (0.6, 1)])
def test_a_bias_of_over_half_a_turn_a_lap_is_not_taken_for_its_alias(turns, seed):
    """In heading alone, the laps close just as well with a smaller bias the other way."""
    world, bias = faulty.round_a_block(4, 60, seed), turns * 2 * np.pi / 80
    status, error = played(faulty.biased(worlds.fooled(world, 0.1, 1, seed), bias))
    assert status.noise[-1].heading_per_metre == pytest.approx(bias, rel=0.1) and error < 0.3
