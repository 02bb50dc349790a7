import numpy as np
import pytest
from support.online import ids, play

from mac_ros import Sparsifier
from mac_ros.evaluation import worlds
from mac_ros.formats.reading import read_recording
from mac_ros.graph import poses
from mac_ros.graph.edges import arrival_order, make_edges

WORLDS = {
    "streets": worlds.manhattan(1500),
    "grid": worlds.grid3d(9),
    "sessions": worlds.sessions(3, 600),
}


def screened(edges, cycles):
    budget = int(edges["closure"].sum()) // 10
    sparsifier = Sparsifier(budget=budget)
    assert play(sparsifier, edges, cycles)[-1].status.retained == budget
    return ids(sparsifier.retained()), {rejection.id for rejection in sparsifier.rejections()}


def assert_not_fooled(clean, run_length, cycles):
    edges, false = worlds.with_false_closures(clean, 0.05, run_length, seed=1)
    retained, rejected = screened(edges, cycles)
    assert len(retained & set(false.tolist())) <= 0.02 * len(retained)
    assert len(rejected - set(false.tolist())) <= 0.01 * clean["closure"].sum()


@pytest.mark.parametrize("cycles", [1, 12])
@pytest.mark.parametrize("run_length", [1, 6])
@pytest.mark.parametrize("name", WORLDS)
def test_false_closures_win_no_budget(name, run_length, cycles):
    assert_not_fooled(WORLDS[name].edges, run_length, cycles)


@pytest.mark.parametrize("run_length", [1, 6])
@pytest.mark.parametrize("name", ["intel", "sphere2500"])
def test_nor_on_public_graphs(benchmark_graphs, name, run_length):
    assert_not_fooled(read_recording(benchmark_graphs / f"{name}.g2o").edges, run_length, 20)


@pytest.mark.parametrize("name", ["intel", "kitti_05", "ais2klinik", "torus3D", "smallGrid3D"])
def test_clean_public_graphs_pass(benchmark_graphs, name):
    edges = read_recording(benchmark_graphs / f"{name}.g2o").edges
    assert len(screened(edges[arrival_order(edges)], 10)[1]) <= 0.01 * edges["closure"].sum()


def test_without_the_screen_they_do():
    world, sparsifier = worlds.fooled(WORLDS["streets"], 0.05), Sparsifier(budget=150, screen=False)
    play(sparsifier, world.edges)
    assert np.isin(sparsifier.retained()["id"], world.false_ids).mean() > 2 * 0.05


@pytest.mark.parametrize("misstated", [1, 0.1, 10])
def test_noise_stated_wrongly_by_a_factor_is_no_reason_to_reject(misstated):
    edges = WORLDS["streets"].edges
    information = edges["information"] / misstated**2
    edges = make_edges(
        edges["source"], edges["target"], edges["pose"], information, edges["closure"]
    )
    assert len(screened(edges, 12)[1]) <= 15


def test_a_true_closure_after_long_biased_drift_gets_in():
    sparsifier, count = Sparsifier(budget=100), 2000
    turn, covariance = 2 * np.pi / count, np.diag([0.05, 0.05, 0.005]) ** 2
    for k in range(count):
        sparsifier.add_odometry(k, k + 1, (1.01, 0, turn + 2e-4), covariance)
    step = poses.from_planar(np.array([1, 0, turn]))
    for k in range(0, 60, 2):  # exact short loops, which make the noise look smaller than it is
        sparsifier.add_loop_closure(k, k + 2, poses.compose(step, step), covariance)
    sparsifier.cycle()
    sparsifier.add_loop_closure(0, count, (0, 0, 0), covariance)  # over 100 m from dead reckoning
    assert sparsifier.cycle().added["target"].tolist() == [count]


@pytest.mark.parametrize("length", [1, 3])
def test_a_false_first_join_gives_way_to_the_true_ones(length):
    world = worlds.sessions(2, 300)
    edges, keys, truth = world.edges, world.truth.keys, world.truth.poses
    crossing = edges["source"] >> np.uint64(48) != edges["target"] >> np.uint64(48)
    here, there = 20 + np.arange(length), 450 + np.arange(length)
    moved = poses.compose(poses.from_planar(np.array([30, -20, 2.0])), truth[there])
    information = edges["information"][:length]
    false = make_edges(
        keys[here], keys[there], poses.between(truth[here], moved), information, True
    )
    sparsifier = Sparsifier(budget=40)
    sparsifier.add(np.concatenate([edges[~crossing], false]))
    assert sparsifier.cycle().status.components == 1
    sparsifier.add(edges[crossing])
    sparsifier.cycle()
    assert {rejection.id for rejection in sparsifier.rejections()} == ids(false)
    assert "from where the rest of the graph puts it" in sparsifier.rejections()[0].reason
