import numpy as np
import pytest
from support.loops import planar_edges, ring
from support.streets import noisy_in_turns, slipped, with_wild_matches

from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.solver import solve
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.formats.reading import read_recording
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import make_edges
from mac_ros.outliers.offline import find_outliers

TOWN = worlds.manhattan(800, 400)


def error_of(verdict, truth):
    solution = solve(verdict.edges[~verdict.false], BackendSettings(kernel="none"))
    return trajectory_errors(solution.trajectory, truth).ate_rmse


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_falls_in_the_turns_refuses_no_true_closure(seed):
    assert not find_outliers(noisy_in_turns(seed), 5).false.any()


@pytest.mark.parametrize("places", [5, 60])
def test_wild_matches_do_not_raise_the_noise_that_is_believed(places):
    """With sixty, most of the closures are false."""
    world = worlds.manhattan(1500, 150, visits=4)
    edges, false = with_wild_matches(world, places, 0)
    verdict = find_outliers(edges, 5)
    assert not verdict.stretches and np.isin(edges["id"][verdict.false], false).all()
    assert error_of(verdict, world.truth) < 1.2 * error_of(
        find_outliers(world.edges, 5), world.truth
    )


@pytest.mark.parametrize("kind", ["odometry", "closures", "both"])
@pytest.mark.parametrize("misstated", [0.1, 0.33, 10])
def test_stated_noise_may_be_off_tenfold(kind, misstated):
    edges = worlds.fooled(TOWN, 0.03).edges
    chosen = {"odometry": ~edges["closure"], "closures": edges["closure"], "both": edges["id"] > 0}
    false = np.isin(edges["id"], worlds.fooled(TOWN, 0.03).false_ids)
    information = edges["information"] / np.where(chosen[kind], misstated**2, 1)[:, None, None]
    edges = make_edges(
        edges["source"], edges["target"], edges["pose"], information, edges["closure"]
    )
    verdict = find_outliers(edges, 5)
    assert (verdict.false & ~false).sum() <= 4 and (false & ~verdict.false).sum() <= 1


@pytest.mark.parametrize("slip", [(0, 0, 0.6), (3, 0, 0), (1, -1, -0.4)])
@pytest.mark.parametrize("world", [worlds.laps(3, 80), TOWN], ids=["laps", "town"])
def test_a_wheel_slip_is_blamed_on_the_odometry(world, slip):
    verdict = find_outliers(slipped(world, 150 if world is TOWN else 40, slip), 5)
    assert verdict.false.sum() <= 0.01 * world.edges["closure"].sum()
    [stretch] = verdict.stretches
    assert stretch.first <= (150 if world is TOWN else 40) < stretch.last
    assert error_of(verdict, world.truth) < 0.1 + 1.5 * error_of(
        find_outliers(world.edges, 5), world.truth
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_run_of_false_closures_loosens_no_odometry(seed):
    world = worlds.fooled(TOWN, 0.06, 8, seed)
    verdict = find_outliers(world.edges, 5)
    assert not verdict.stretches and set(world.edges["id"][verdict.false]) <= set(world.false_ids)
    assert error_of(verdict, TOWN.truth) < 1.25 * error_of(find_outliers(TOWN.edges, 5), TOWN.truth)


def test_a_pinned_closure_is_believed_and_a_repeated_one_is_no_second_witness():
    edges, _ = ring(100)
    false = planar_edges([10], [60], [0, 0, 0], True)
    edges = np.concatenate([edges, *[false] * 30])
    verdict = find_outliers(edges, 5)
    assert verdict.false.sum() == 30 and len(verdict.rejections) == 1
    assert not find_outliers(edges, 5, edges["id"] == false["id"]).false[-1]


@pytest.mark.parametrize(
    ("name", "truth", "limit"),
    [
        ("bicocca_300", "bicocca", 1.34),
        ("bovisa06", "bovisa06", 6.7),
        ("ringcity", "ringcity", 1.37),
    ],
)
def test_real_front_ends(benchmark_graphs, name, truth, limit):
    """The limits are 1.3 times the error of GNC."""
    if not (folder := benchmark_graphs / "false_closures").exists():
        pytest.skip("the benchmark graphs lack false_closures/")
    keys, *positions = np.loadtxt(folder / f"{truth}_truth.txt").T
    rows = np.column_stack([*positions, np.zeros((len(keys), 4)), np.ones(len(keys))])
    verdict = find_outliers(read_recording(folder / f"{name}.g2o").edges, 5)
    assert error_of(verdict, Trajectory(keys.astype(np.uint64), rows)) < limit
    assert name != "ringcity" or verdict.false.sum() <= 9
