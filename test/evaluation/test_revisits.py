import numpy as np
import pytest
from support.loops import planar_edges

from mac_ros.evaluation import worlds
from mac_ros.evaluation.revisits import fit_better_inverted, revisit_gap
from mac_ros.formats.reading import read_recording
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory


def inverted(edges):
    edges, closure = edges.copy(), edges["closure"]
    edges["pose"][closure] = poses.inverse(edges["pose"][closure])
    return edges


def turned_round(edges):
    """The same measurements, with every other closure stated from its second pose."""
    edges, rows = edges.copy(), np.flatnonzero(edges["closure"])[::2]
    edges["source"][rows], edges["target"][rows] = edges["target"][rows], edges["source"][rows]
    edges["pose"][rows] = poses.inverse(edges["pose"][rows])
    return edges


def test_the_gap_is_how_far_apart_a_wall_is_drawn_on_two_visits():
    along, keys = np.tile(np.arange(50.0), 2), np.arange(100, dtype=np.uint64)
    drawn = poses.from_planar(np.column_stack([along, 0.3 * (keys >= 50), np.ones(100)]))
    closures = planar_edges(keys[:50], keys[50:], [[0, 0, 0]] * 50, True)
    assert revisit_gap(closures, Trajectory(keys, drawn)) == pytest.approx(0.3)
    assert revisit_gap(closures[:0], Trajectory(keys, drawn)) is None


@pytest.mark.parametrize(
    "world",
    [worlds.fooled(worlds.manhattan(400), 0.3), worlds.sessions(3, 150), worlds.grid3d(4)],
    ids=["false closures", "sessions", "3d"],
)
def test_inverted_closures_are_told_from_sound_ones(world):
    for edges in (world.edges, turned_round(world.edges)):
        assert not fit_better_inverted(edges)
        assert fit_better_inverted(inverted(edges))


def test_closures_that_are_their_own_inverse_but_for_noise_raise_no_alarm():
    assert not any(fit_better_inverted(worlds.laps(2, 30, seed).edges) for seed in range(30))


@pytest.mark.parametrize("name", ["intel", "ais2klinik", "sphere2500"])
def test_the_direction_of_public_graphs_is_known(benchmark_graphs, name):
    edges = read_recording(benchmark_graphs / f"{name}.g2o").edges
    assert not fit_better_inverted(edges) and fit_better_inverted(inverted(edges))
