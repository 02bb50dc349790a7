"""Estimator.follow, against one GTSAM solve of all closures."""

import pickle

import numpy as np
import pytest
from support.batch_oracle import farthest, gtsam_optimum
from support.online import batches, ids

from benchmarks import faulty
from mac_ros import Sparsifier
from mac_ros.backend.estimator import Estimator
from mac_ros.backend.settings import BackendSettings
from mac_ros.estimation.evidence import Evidence
from mac_ros.estimation.noise import SensorNoise
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory

SCALE = BackendSettings().kernel_scale
WORLDS = {
    "2d": worlds.manhattan(600, 900),
    "3d": worlds.grid3d(6),
    "team": worlds.sessions(3, 200),
}


def followed(sparsifier, edges, cycles=20, estimator=None):
    estimator = estimator or Estimator()
    for batch in batches(edges, cycles):
        sparsifier.add(batch)
        estimator.follow(sparsifier.cycle())
    return estimator


def assert_optimal(estimator, edges, truth):
    assert farthest(estimator.trajectory(), gtsam_optimum(edges, truth, SCALE)[0]) < 0.005


@pytest.mark.parametrize("name", WORLDS)
def test_the_trajectory_is_the_optimum_of_all_closures(name):
    world, sparsifier = WORLDS[name], Sparsifier(budget=15, reserve=0.2)
    estimator = followed(sparsifier, world.edges)
    assert sparsifier.status().evictions > 0 and ids(estimator.edges()) == ids(sparsifier.graph())
    assert estimator.report.closures == 15
    assert estimator.report.evidence == sparsifier.status().evidence
    assert estimator.report.evidence == world.edges["closure"].sum() - 15
    assert_optimal(estimator, world.edges, world.truth)


def test_withdrawn_and_rejected_edges_leave_no_trace():
    world, sparsifier = WORLDS["2d"], Sparsifier(budget=15, reserve=0.2)
    estimator, edges = followed(sparsifier, world.edges), world.edges
    closures, step = edges["id"][edges["closure"]], edges["id"][~edges["closure"]][300:301]
    sparsifier.withdraw(np.concatenate([closures[::3], step]))
    sparsifier.reject(closures[1::3])
    estimator.follow(sparsifier.cycle())
    gone = np.concatenate([closures[::3], closures[1::3], step])
    assert_optimal(estimator, edges[~np.isin(edges["id"], gone)], world.truth)


@pytest.mark.parametrize("kept", [False, True], ids=["new back end", "same back end"])
def test_dropped_closures_survive_a_restart(tmp_path, kept):
    world, settings = WORLDS["2d"], {"budget": 15, "reserve": 0.2, "state_dir": str(tmp_path)}
    early, late = batches(world.edges, 2)
    with Sparsifier(**settings) as first:
        estimator = followed(first, early, 10)
    with Sparsifier(**settings) as second:
        second.add(late)
        estimator = estimator if kept else Estimator()
        estimator.follow(second.cycle())
    assert_optimal(estimator, world.edges, world.truth)


def test_missed_and_repeated_cycles_do_no_harm():
    world, sparsifier, estimator = WORLDS["team"], Sparsifier(budget=15), Estimator()
    for count, batch in enumerate(batches(world.edges, 12)):
        sparsifier.add(batch)
        cycle = sparsifier.cycle()
        for _ in range(count % 3):
            estimator.follow(cycle)
    assert_optimal(estimator, world.edges, world.truth)


def test_a_cycle_can_be_sent_to_another_process():
    world, sparsifier, estimator = WORLDS["3d"], Sparsifier(budget=15), Estimator()
    for batch in batches(world.edges, 3):
        sparsifier.add(batch)
        estimator.follow(pickle.loads(pickle.dumps(sparsifier.cycle())))
    assert_optimal(estimator, world.edges, world.truth)


def test_without_dropped_closures_the_map_is_that_of_the_retained():
    world, sparsifier = WORLDS["2d"], Sparsifier(budget=15, reserve=0.2, dropped_per_pose=0)
    estimator = followed(sparsifier, world.edges)
    assert estimator.report.evidence == sparsifier.status().evidence == 0
    assert_optimal(estimator, sparsifier.graph(), world.truth)


def test_crowded_places_are_thinned_first():
    world, sparsifier = WORLDS["2d"], Sparsifier(budget=5, reserve=0, dropped_per_pose=0.5)
    estimator = followed(sparsifier, world.edges)
    held, closures = estimator.snapshot().evidence(), world.edges[world.edges["closure"]]
    assert 0.45 * 600 <= len(held) - 5 == sparsifier.status().evidence <= 0.5 * 600
    tied, tiable = (len(np.union1d(each["source"], each["target"])) for each in (held, closures))
    sample = np.random.default_rng(0).choice(closures, len(held), replace=False)
    assert len(np.union1d(sample["source"], sample["target"])) < tied <= tiable
    odometry = world.edges[~world.edges["closure"]]
    assert_optimal(estimator, np.concatenate([odometry, held]), world.truth)


def test_the_newest_pose_uses_the_closures_that_are_not_retained():
    world, errors = worlds.manhattan(1500, 4500), {}
    for per_pose in (0, 8):
        sparsifier, estimator = Sparsifier(budget=15, dropped_per_pose=per_pose), Estimator()
        missed = []
        for batch in batches(world.edges, 60):
            sparsifier.add(batch)
            estimator.follow(sparsifier.cycle())
            if batch["closure"][-1]:  # how far the newest pose is from where it has been before
                ends = np.array(batch[["source", "target"]][-1].tolist(), np.uint64)
                seen = poses.between(*map(estimator.pose, ends.tolist()))
                missed.append(np.linalg.norm((seen - poses.between(*world.truth.at(ends)))[:2]))
        errors[per_pose] = np.sqrt(np.mean(np.square(missed)))
    assert errors[8] < 0.07 < errors[0] / 3


def test_a_refinement_on_another_thread_takes_later_poses_along():
    world, sparsifier, estimator = WORLDS["2d"], Sparsifier(budget=15), Estimator()
    estimator.refines = False
    *early, last = batches(world.edges, 20)
    followed(sparsifier, np.concatenate(early), 19, estimator)
    job = estimator.refinement(final=True)
    followed(sparsifier, last, 1, estimator)
    estimator.adopt(job, job.run())
    optimum = gtsam_optimum(world.edges, world.truth, SCALE)[0]
    assert np.linalg.norm(estimator.pose(599)[:3] - optimum[-1]) < 0.05 and estimator.rough


def test_a_bias_that_is_learnt_late_unwinds_a_loop():
    """Odometry gains over half a turn in a lap, so without the bias the lap turns twice."""
    world = worlds.laps(2, 200)
    used = ~world.edges["closure"] | (world.edges["source"] < 20)
    edges, estimator = faulty.biased(world, 4.5 / 200).edges[used], Estimator()
    none, sound = edges["id"][:0], gtsam_optimum(world.edges[used], world.truth, SCALE)[0]
    estimator.take(edges, none, Evidence(edges[edges["closure"]], none, ()))
    assert farthest(estimator.trajectory(), sound) > 20
    noise = (SensorNoise("odometry", heading_per_metre=4.5 / 200),)
    estimator.take(edges[:0], none, Evidence(edges[:0], none, noise))
    assert farthest(estimator.trajectory(), sound) < 1


def test_the_map_is_wound_anew_as_soon_as_another_bias_is_learnt():
    """With a whole turn more in each lap, all closures fit in heading, on a map that is wrong."""
    world, estimator = faulty.biased(faulty.round_a_block(4, 400, 0), -0.055), Estimator()
    edges, none = world.edges, world.edges["id"][:0]

    def errors_after(part, bias):
        noise = SensorNoise("odometry", rotation=3, rotation_in_turns=3, heading_per_metre=bias)
        retained = ~part["closure"] | (np.arange(len(part)) % 8 == 0)
        estimator.take(part[retained], none, Evidence(part[part["closure"]], none, (noise,)))
        keys = world.truth.keys[: estimator.report.poses]
        live = Trajectory(keys, np.array([estimator.pose(key) for key in keys.tolist()]))
        return trajectory_errors(live, world.truth).ate_rmse

    assert [errors_after(part, -0.055 + 2 * np.pi / 80) for part in batches(edges, 4)][-1] > 1
    assert errors_after(edges[:0], -0.055) < 0.2


def test_a_pinned_closure_counts_as_in_plain_least_squares():
    """Along a line, ten steps of 1 cm noise and one closure share the 2 m that they differ by."""
    sparsifier, estimator = Sparsifier(screen=False), Estimator()
    for key in range(10):
        sparsifier.add_odometry(key, key + 1, (1, 0, 0), np.eye(3) * 1e-4)
    sparsifier.add_loop_closure(0, 10, (8, 0, 0), np.eye(3) * 1e-4)
    estimator.follow(sparsifier.cycle())
    assert estimator.trajectory().poses[10, 0] > 9.5  # the kernel mutes it
    sparsifier.pin(0, 10)
    estimator.follow(sparsifier.cycle())
    assert estimator.trajectory().poses[10, 0] == pytest.approx(8 + 2 / 11, abs=1e-4)
