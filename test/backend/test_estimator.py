import numpy as np
import pytest
from support.batch_oracle import farthest, gtsam_optimum
from support.loops import planar_edges, ring, thinned

from mac_ros.backend.estimator import Estimator
from mac_ros.backend.settings import BackendSettings
from mac_ros.errors import InputError
from mac_ros.evaluation import worlds
from mac_ros.formats.reading import read_recording
from mac_ros.geometry import poses
from mac_ros.graph.edges import arrival_order, is_planar, make_edges, no_edges
from mac_ros.graph.keys import track_of

SCALE = BackendSettings().kernel_scale


@pytest.mark.parametrize("world", [worlds.manhattan(400), worlds.grid3d(5)], ids=["2d", "3d"])
def test_agrees_with_a_batch_solve_after_many_updates_and_evictions(world):
    estimator, rng, modes = Estimator(), np.random.default_rng(0), []
    for chunk in np.array_split(world.edges, 80):
        held = estimator.edges()
        evicted = rng.permutation(held["id"][held["closure"]])[:2]
        modes.append(estimator.update(chunk, evicted).mode)
        assert not np.isin(evicted, estimator.edges()["id"]).any()
    positions, cost = gtsam_optimum(estimator.edges(), world.truth, SCALE)
    assert modes.count("incremental") > 60
    assert farthest(estimator.trajectory(), positions) < 0.01
    assert estimator.report.cost == pytest.approx(cost, rel=1e-3)


def test_intel_with_a_fifth_of_its_closures_agrees_with_plain_least_squares(benchmark_graphs):
    recording = read_recording(benchmark_graphs / "intel.g2o")
    edges = thinned(recording.edges[arrival_order(recording.edges)], 5)
    estimator = Estimator()
    for chunk in np.array_split(edges, 100):
        estimator.update(chunk)
    assert estimator.report.closures == 157
    assert farthest(estimator.trajectory(), gtsam_optimum(edges, recording.vertices)[0]) < 0.01


def test_an_evicted_closure_leaves_no_trace():
    edges, truth = ring(60)
    estimator = Estimator(BackendSettings(kernel="none"))
    estimator.update(edges)
    wrong = planar_edges([10], [12], [2.5, 0.2, 0.3], True)
    estimator.update(wrong)
    assert farthest(estimator.trajectory(), truth.poses[:, :3]) > 0.1
    assert estimator.update(no_edges(), wrong["id"]).mode == "incremental"
    assert farthest(estimator.trajectory(), truth.poses[:, :3]) < 0.005


def test_many_closures_at_once_are_solved_in_batch():
    edges = worlds.manhattan(200).edges
    estimator = Estimator()
    estimator.update(edges[~edges["closure"]])
    assert estimator.update(edges[edges["closure"]]).mode == "batch"


def test_components_merge_and_split():
    world = worlds.sessions(2, 150)
    joins = track_of(world.edges["source"]) != track_of(world.edges["target"])
    estimator = Estimator()
    assert estimator.update(world.edges[~joins]).components == 2
    apart = estimator.trajectory()
    assert estimator.update(world.edges[joins]).components == 1
    assert (
        farthest(estimator.trajectory(), gtsam_optimum(world.edges, world.truth, SCALE)[0]) < 0.01
    )
    assert estimator.update(no_edges(), world.edges["id"][joins]).components == 2
    assert farthest(estimator.trajectory(), apart.poses[:, :3]) < 0.01


def test_edges_may_come_in_any_order():
    world = worlds.manhattan(150)
    estimator = Estimator()
    for chunk in np.array_split(np.random.default_rng(1).permutation(world.edges), 25):
        estimator.update(chunk)
    assert (
        farthest(estimator.trajectory(), gtsam_optimum(world.edges, world.truth, SCALE)[0]) < 0.01
    )


def test_a_graph_turns_spatial_and_back():
    edges, truth = ring(30)
    climb = make_edges([29], [30], np.array([[0, 0, 2.0, 0, 0, 0, 1]]), np.eye(6)[None], False)
    estimator = Estimator()
    estimator.update(edges)
    estimator.update(climb)
    assert not is_planar(estimator.edges()).any()
    np.testing.assert_allclose(estimator.trajectory().poses[-1, 2], 2, atol=1e-6)
    estimator.update(no_edges(), climb["id"])
    assert is_planar(estimator.edges()).all()
    assert farthest(estimator.trajectory(), truth.poses[:, :3]) < 1e-6


def test_a_loop_closes_despite_the_kernel_after_long_drift():
    edges, truth = ring(2000)
    bias = poses.from_planar(np.array([0, 0, 1.5 / 2000]))  # 86° in all, 3.4 standard deviations
    edges["pose"][:-1] = poses.compose(edges["pose"][:-1], bias)
    estimator = Estimator()
    estimator.update(edges[:-1])
    assert farthest(estimator.trajectory(), truth.poses[:, :3]) > 100
    estimator.update(edges[-1:])
    assert farthest(estimator.trajectory(), gtsam_optimum(edges, truth, SCALE)[0]) < 0.01


def test_solves_a_graph_that_is_all_but_singular():
    edges, _ = ring(30)
    vague = make_edges([29], [30], poses.IDENTITY[None], 1e-30 * np.eye(3)[None], False)
    firm = planar_edges(np.arange(30, 70), np.arange(31, 71), [[1, 0, 0.1]] * 40, False)
    beyond = planar_edges([30], [32], [1 + np.cos(0.1), np.sin(0.1), 0.2], True)
    estimator = Estimator()
    estimator.update(edges)
    report = estimator.update(np.concatenate([vague, firm, beyond]))
    assert (report.converged, report.poses) == (True, 71)
    assert report.cost == pytest.approx(0, abs=1e-6)
    report = estimator.update(planar_edges([29], [30], [0.1, 0, 0], False))
    assert (report.mode, report.recoveries) == ("incremental", 0)
    assert report.cost == pytest.approx(0, abs=1e-6)


def test_repeats_and_unknown_ids_change_nothing_and_replace_holds_just_its_edges():
    edges, _ = ring(20)
    estimator = Estimator()
    report = estimator.update(np.concatenate([edges, edges]))
    assert estimator.update(edges, [12345]) is report
    assert len(estimator.edges()) == 20
    assert estimator.replace(edges[5:9]).poses == 5
    assert estimator.replace(no_edges()).poses == 0
    assert estimator.replace(edges).closures == 1


def test_settings_may_be_keywords_which_overrule_the_positional():
    estimator = Estimator(BackendSettings(kernel="huber", kernel_scale=2), kernel_scale=5)
    assert estimator.settings.robust_kernel == ("huber", 5)
    with pytest.raises(InputError, match="no setting 'kernal'"):
        Estimator(kernal="none")
