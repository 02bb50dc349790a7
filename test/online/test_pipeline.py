import numpy as np
import pytest
from support.online import batches, ids, play
from support.streets import noisy_in_turns, slipped, with_wild_matches

from mac_ros import Sparsifier
from mac_ros.backend.estimator import Estimator
from mac_ros.backend.settings import BackendSettings
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.evaluation.playback import run_online
from mac_ros.formats.reading import read_recording
from mac_ros.formats.recording import Recording
from mac_ros.geometry import poses
from mac_ros.graph.edges import arrival_order, make_edges
from mac_ros.online.settings import SparsifierSettings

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


def test_a_large_noisy_3d_map_lets_no_false_closure_pass(benchmark_graphs):
    clean = read_recording(benchmark_graphs / "torus3D.g2o").edges
    edges, false = worlds.with_false_closures(clean, 0.05, 8)
    assert screened(edges[arrival_order(edges)], 5)[1] >= set(false.tolist())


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


def test_noise_that_falls_in_the_turns_refuses_no_true_closure():
    assert not screened(noisy_in_turns(3), 20)[1]


@pytest.mark.parametrize("screen", [True, False])
def test_closures_across_a_wheel_slip_get_in_once_there_are_enough(screen):
    """Without the screen, it is the back end's verdict that must come round."""
    world = worlds.laps(3, 80)
    sparsifier, estimator, loosened = Sparsifier(screen=screen), Estimator(), []
    for batch in batches(slipped(world, 40, (0, 0, 0.8)), 48):
        sparsifier.add(batch)
        cycle = sparsifier.cycle()
        loosened += cycle.loosened
        estimator.update(cycle.added, cycle.removed["id"])
        sparsifier.reject(estimator.false_closures())
    assert trajectory_errors(estimator.trajectory(), world.truth).ate_rmse < 0.5
    if screen:
        assert (sparsifier.status().rejected, sparsifier.status().loosened) == (0, 1)
        assert loosened[0].first <= 40 < loosened[0].last and "loosened" in str(loosened[0])


def test_loosened_odometry_is_a_new_edge_that_either_id_withdraws():
    edges, sparsifier, held = slipped(worlds.laps(3, 80), 40, (0, 0, 0.8)), Sparsifier(), set()
    for cycle in play(sparsifier, edges):
        assert not ids(cycle.added) & held and ids(cycle.removed) <= held
        held = (held | ids(cycle.added)) - ids(cycle.removed)
    graph = sparsifier.graph()
    loose = graph[~np.isin(graph["id"], edges["id"])]
    assert held == ids(graph) and 40 in loose["source"]
    given = edges[~edges["closure"] & (edges["source"] == loose["source"][-1])]
    sparsifier.withdraw([loose["id"][0], given["id"][0]])
    assert ids(sparsifier.cycle().removed) == ids(loose[[0, -1]])


def test_loosened_odometry_stays_so_after_a_restart(tmp_path):
    with Sparsifier(state_dir=str(tmp_path)) as sparsifier:
        play(sparsifier, slipped(worlds.laps(3, 80), 40, (0, 0, 0.8)))
        before = np.sort(sparsifier.graph(), order="id")
    with Sparsifier(state_dir=str(tmp_path)) as sparsifier:
        assert sparsifier.cycle().status.loosened == 1
        np.testing.assert_array_equal(np.sort(sparsifier.graph(), order="id"), before)


def test_wild_matches_on_a_long_sparse_graph_win_no_budget():
    edges, false = with_wild_matches(worlds.manhattan(5000, 100, visits=2), 15, 0)
    run = run_online(Recording(edges), SparsifierSettings(budget=30), backend=BackendSettings())
    assert np.isin(run.graph["id"], false).sum() <= 1
