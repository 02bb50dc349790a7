"""Faults of real robots, through the whole loop. benchmarks/trials.py runs more of them."""

import numpy as np
import pytest
from support.online import batches, play

from benchmarks import faulty, trials
from benchmarks.streams import cycles_of, ours
from mac_ros import Sparsifier
from mac_ros.backend.estimator import Estimator
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.formats.reading import read_recording
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import arrival_order, make_edges
from mac_ros.graph.keys import parse_key

TOWN = trials.town(7)


def learnt(edges, **settings):
    status = play(Sparsifier(budget=30, **settings), edges, 15)[-1].status
    return status, {(each.sensor, each.first_key): each for each in status.noise}


@pytest.mark.parametrize("kind", [kind for kind in trials.KINDS if kind != "half false"])
def test_never_much_worse_than_plain_gtsam(kind):
    error, plain, without_the_fault, *_ = trials.trial(kind, 5, gnc=False)
    assert error < 1.5 * max(plain, without_the_fault)
    assert error < 1.3 * without_the_fault or kind.startswith(("long", "team, one", "kid", "heavy"))


@pytest.mark.parametrize(("odometry", "closures"), [(0.01, 1), (100, 1), (1, 0.01), (1, 100)])
def test_the_noise_is_learnt_a_hundredfold_either_way(odometry, closures):
    status, noise = learnt(faulty.misstated(TOWN, odometry, closures).edges)
    for sensor, stated in (("odometry", odometry), ("closures", closures)):
        factors = np.array([noise[sensor, 0].translation, noise[sensor, 0].rotation]) * stated
        assert (np.abs(np.log(factors)) < np.log(1.6)).all()
    assert status.rejected == 0 and len(status.advice) == 2
    assert all("default_sigma_" in text for text in status.advice)


def test_honest_noise_stays_as_stated_and_draws_no_warning():
    status, noise = learnt(TOWN.edges)
    assert not status.advice and {each.translation for each in noise.values()} == {1}


def test_the_warning_names_the_setting_and_its_value():
    status, _ = learnt(faulty.misstated(TOWN, 0.1, 1).edges, default_sigma_rotation=0.001)
    [text] = [text for text in status.advice if "rotation" in text]
    value = float(text.split("set default_sigma_rotation to ")[1].split()[0])
    assert "the odometry" in text and value == pytest.approx(worlds.SIGMAS[5], rel=0.3)


def test_each_robot_has_its_own_noise():
    _, noise = learnt(faulty.with_a_noisy_robot(trials.team(0), 8, 0).edges)
    a, b, c = (noise["odometry", parse_key(f"{robot}0")].translation for robot in "abc")
    assert a == b == 1 and c == pytest.approx(8, rel=0.25)


def test_the_bias_is_learnt_for_each_metre_and_for_each_turn():
    edges = faulty.biased(TOWN, 0.01).edges
    steps, motion = ~edges["closure"], poses.to_planar(edges["pose"])
    motion[steps, 2] *= 1.05
    edges["pose"] = poses.from_planar(motion)
    status, noise = learnt(edges)
    assert noise["odometry", 0].heading_per_metre == pytest.approx(0.01, abs=0.002)
    assert noise["odometry", 0].heading_per_radian == pytest.approx(0.05, abs=0.01)
    assert status.rejected == 0 and "heading bias" in status.advice[0]


@pytest.mark.parametrize("dimension", ["2d", "3d"])
@pytest.mark.parametrize("bias", [0.003, 0.01])
def test_a_bias_on_a_circle_rejects_nothing(dimension, bias):
    """There a bias by the metre and one by the radian look alike, and all closures are one run."""
    for seed in range(3):
        rng, sparsifier = np.random.default_rng(seed), Sparsifier(dimension=dimension)
        step = np.array([20 / 36, 0.0485, 2 * np.pi / 36 + bias * 20 / 36])
        for k in range(1, 144):
            sparsifier.add_odometry(k - 1, k, step + rng.normal(0, [0.012, 0, 0.005]))
            if k >= 36 and k % 2 == 0:
                claim = rng.normal(0, [0.02, 0.02, 0])
                sparsifier.add_loop_closure(k - 36, k, claim, np.diag([4e-4, 4e-4, 1e-4]))
            if k % 9 == 0:
                sparsifier.cycle()
        assert sparsifier.cycle().status.rejected == 0


def test_loosened_odometry_is_restored_when_its_closures_go():
    world = worlds.laps(2, 80)
    edges = faulty.slipped(world, 40, (0, 0, 0.8)).edges
    sparsifier, estimator = Sparsifier(), Estimator()
    for cycle in play(sparsifier, edges):
        estimator.follow(cycle)
    assert sparsifier.status().loosened == 1
    sparsifier.withdraw(edges["id"][edges["closure"]])
    # These say that the odometry was right after all.
    reckoned = Estimator()
    reckoned.update(edges[~edges["closure"]])
    path, i = reckoned.trajectory().poses, np.arange(5, 75, 2)
    information = edges["information"][:1].repeat(len(i), 0)
    sparsifier.add(make_edges(i, i + 20, poses.between(path[i], path[i + 20]), information, True))
    estimator.follow(cycle := sparsifier.cycle(full=True))
    assert (cycle.status.loosened, cycle.status.rejected) == (0, 0)
    assert np.isin(edges["id"][~edges["closure"]], estimator.edges()["id"]).all()


@pytest.mark.parametrize("kind", ["neighbours", "first of neighbours", "landmark"])
def test_a_false_edge_that_only_its_ids_made_odometry_is_loosened(kind):
    edges, truth = TOWN.edges, TOWN.truth.poses
    information = edges["information"][:1]
    wrong = poses.from_planar(np.array([[6.0, -4, 1.5]]))
    if kind == "landmark":
        seers = np.arange(40, 600, 70)
        seen = poses.between(truth[seers], truth[300])
        more = make_edges(seers, [1000] * 8, seen, information.repeat(8, 0), True)
        false = make_edges([590], [1000], wrong, information, False)
        edges = np.concatenate([edges, more, false])
    else:
        false = make_edges([250], [251], wrong, information, False)
        edges = np.concatenate([false, edges] if kind.startswith("first") else [edges, false])
    later = np.maximum(edges["source"], edges["target"])
    edges = edges[arrival_order(edges) if kind == "landmark" else later.argsort(kind="stable")]
    sparsifier, estimator = Sparsifier(budget=30), Estimator()
    for batch in batches(edges, 10):
        sparsifier.add(batch)
        estimator.follow(cycle := sparsifier.cycle())
    assert (cycle.status.loosened, cycle.status.rejected) == (1, 0)
    assert trajectory_errors(estimator.trajectory(), TOWN.truth).ate_rmse < 0.15
    if kind == "landmark":
        landmark = poses.between(estimator.pose(300), estimator.pose(1000))
        assert np.linalg.norm(landmark[:2]) < 0.2


def test_a_kidnapping_by_half_a_turn_is_a_slip():
    """Noise then puts the closures' residuals on both sides of ±π."""
    status, _ = learnt(faulty.slipped(TOWN, 300, (12, -9, np.pi)).edges)
    assert (status.loosened, status.rejected) == (1, 0)


def test_a_slip_is_placed_better_once_closures_lie_beside_it():
    cycles = play(Sparsifier(), faulty.slipped(worlds.laps(2, 80), 40, (0, 0, 0.8)).edges)
    first, *_, last = (stretch for cycle in cycles for stretch in cycle.loosened)
    assert first.last - first.first > 5 and (last.first, last.last) == (40, 41)


@pytest.mark.parametrize("seed", range(3))
def test_a_false_run_on_long_loops_is_no_slip(seed):
    """With a dozen true closures, little but the odometry speaks against it."""
    status, _ = learnt(faulty.with_look_alikes(trials.loops(seed), 2, 10, seed).edges)
    assert status.loosened == 0 and status.rejected >= 10


def test_closures_that_are_all_false_leave_the_bias_within_reason():
    for seed in range(2):
        world = worlds.fooled(faulty.long_loops(3000, 12, seed), 3.0, 1, seed)
        _, noise = learnt(faulty.misstated(world, 30, 1).edges)
        odometry = noise["odometry", 0]
        assert max(abs(odometry.heading_per_metre), abs(odometry.heading_per_radian)) <= 0.3


@pytest.mark.parametrize(
    ("graph", "truth", "every", "limit"),
    [
        ("laser/intel_wheel", "laser/intel_wheel", 20, 0.3),
        ("false_closures/bicocca_300", "false_closures/bicocca", 10_000, 1.34),
    ],
)
def test_real_runs_through_the_whole_loop(benchmark_graphs, graph, truth, every, limit):
    if not (path := benchmark_graphs / f"{graph}.g2o").exists():
        pytest.skip(f"the benchmark graphs lack {graph}.g2o")
    found = ours(cycles_of(read_recording(path).edges, every), budget=100).trajectory
    keys, x, y = np.loadtxt(benchmark_graphs / f"{truth}_truth.txt")[:, :3].T
    known = Trajectory(keys.astype(np.uint64), poses.from_planar(np.column_stack([x, y, 0 * x])))
    assert trajectory_errors(found, known).ate_rmse < limit


def test_a_heading_slip_in_the_first_lap_is_found_under_a_margin_of_safety():
    """Only one run of closures crosses it, and the noise is being learnt meanwhile."""
    sparsifier, rng, turn = Sparsifier(), np.random.default_rng(0), 2 * np.pi / 60
    for k in range(1, 181):
        step = 5 * np.sin(turn), 5 * (1 - np.cos(turn)), turn + 0.5 * (k == 30)
        sparsifier.add_odometry(k - 1, k, rng.normal(step, [0.02, 0.02, 0.005]))
        if k >= 60 and k % 2 == 0:
            sparsifier.add_loop_closure(k - 60, k, rng.normal(0, [0.02, 0.02, 0.005]))
        if k % 10 == 0:
            status = sparsifier.cycle().status
    assert (status.loosened, status.rejected) == (1, 0)


@pytest.mark.parametrize("seed", range(4))
def test_a_stated_margin_is_left_to_the_heavy_tails(seed):
    """One step is off by thirty times as much as the others, but by only three stated sigmas."""
    world = faulty.slipped(faulty.round_a_block(4, 60, seed), 200, (1.5, 0, 0))
    assert ours(cycles_of(faulty.misstated(world, 10, 10).edges, 20)).status.rejected == 0


def test_one_loop_is_no_reason_for_a_bias_in_the_turns(benchmark_graphs):
    """Either kind closes the first loop of this drive, but that one would bend it by metres."""
    edges = read_recording(benchmark_graphs / "kitti_05.g2o").edges
    edges = edges[np.maximum(edges["source"], edges["target"]) < 1900]
    odometry = ours(cycles_of(edges, 20)).status.noise[-1]
    assert odometry.heading_per_radian == 0 != odometry.heading_per_metre


def test_a_slip_is_found_where_the_stated_noise_is_far_too_large(benchmark_graphs):
    if not (path := benchmark_graphs / "laser/karto_killian.g2o").exists():
        pytest.skip("the benchmark graphs lack laser/karto_killian.g2o")
    edges = read_recording(path).edges
    world = faulty.slipped(worlds.World(edges, None, edges["id"][:0]), 880, (0, 0, 0.7))
    status = ours(cycles_of(world.edges, 20)).status
    assert status.loosened == 1 and status.rejected < 10


@pytest.mark.parametrize("step", [122, 127, 132])
def test_a_kidnapping_is_spread_over_the_steps_that_no_closure_tells_apart(step):
    edges = faulty.slipped(faulty.round_a_block(4, 400, 0), step, (9, 0, 2)).edges
    unseen = sum((edges[end] > 120) & (edges[end] < 135) for end in ("source", "target")) > 0
    cycles = play(Sparsifier(), edges[~(edges["closure"] & unseen)])
    *_, last = (stretch for cycle in cycles for stretch in cycle.loosened)
    assert last.first <= step < last.last
