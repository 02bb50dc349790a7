import numpy as np
import pytest
from support.batch_oracle import farthest, gtsam_optimum

from mac_ros.backend.settings import BackendSettings
from mac_ros.errors import InputError
from mac_ros.evaluation import worlds
from mac_ros.evaluation.playback import run_online
from mac_ros.formats.recording import Recording
from mac_ros.online.settings import SparsifierSettings
from mac_ros.sources.source import Update

WORLD = worlds.manhattan(450)
SETTINGS = SparsifierSettings(budget=40)


def bag(seconds, withdrawn=None):
    chunks = np.array_split(WORLD.edges, len(seconds))
    log = [Update(c, time=int((50 + t) * 1e9)) for c, t in zip(chunks, seconds, strict=True)]
    if withdrawn is not None:
        log.append(Update(withdrawn=withdrawn, time=log[-1].time + 10**10))
    return Recording(WORLD.edges, log=log)


def test_a_file_has_a_cycle_every_so_many_poses_and_one_at_the_end():
    taken = []
    run = run_online(Recording(WORLD.edges), SETTINGS, progress=taken.append)
    assert [step.status.poses for step in run.history] == [100, 200, 300, 400, 450]
    assert sum(taken) == len(WORLD.edges)
    assert run.graph["closure"].sum() == run.status.retained == 40
    assert run.trajectory is None


def test_the_history_holds_only_figures_that_were_measured():
    whole, brief = (run_online(Recording(WORLD.edges), SETTINGS, course=c) for c in (True, False))
    for run in (whole, brief):
        last = vars(run.history[-1].status)
        assert last == {name: getattr(run.status, name) for name in last}
    assert whole.history[-1].status.lambda2 > 0
    assert not hasattr(brief.history[-1].status, "lambda2")


def test_the_order_of_a_file_does_not_matter():
    shuffled = np.random.default_rng(0).permutation(WORLD.edges)
    first, second = (run_online(Recording(edges), SETTINGS) for edges in (WORLD.edges, shuffled))
    assert set(first.graph["id"]) == set(second.graph["id"])


def test_a_bag_follows_its_clock_and_skips_idle_ticks():
    recording = bag([0, 0.4, 1.2, 1.9, 7.5])
    assert [step.time for step in run_online(recording, SETTINGS).history] == [1, 2, 8]
    assert [step.time for step in run_online(recording, SETTINGS, period=5).history] == [5, 10]
    assert run_online(recording, SETTINGS, every=300).time_unit == "poses"


def test_what_a_bag_withdraws_leaves_the_graph():
    graph = run_online(bag([0, 1]), SETTINGS).graph
    retained = graph["id"][graph["closure"]]
    assert not np.isin(retained, run_online(bag([0, 1], retained), SETTINGS).graph["id"]).any()


def test_verdicts_evict_false_closures_and_their_places_are_refilled():
    world, backend = worlds.fooled(WORLD, 0.05), BackendSettings()
    unscreened = SparsifierSettings(budget=40, method="madow", screen=False)
    fooled = run_online(Recording(world.edges), unscreened)
    assert np.isin(fooled.graph["id"], world.false_ids).sum() > 5
    run = run_online(Recording(world.edges), unscreened, backend=backend)
    assert not np.isin(run.graph["id"], world.false_ids).any()
    assert run.status.retained == 40
    assert {rejection.id for rejection in run.rejections} <= set(world.false_ids.tolist())
    believed = world.edges[~np.isin(world.edges["id"], [each.id for each in run.rejections])]
    positions, _ = gtsam_optimum(believed, world.truth, backend.kernel_scale)
    assert farthest(run.trajectory, positions) < 0.01


def test_ends_although_an_irrevocable_closure_is_condemned():
    world = worlds.fooled(WORLD, 0.05)
    settings = SparsifierSettings(budget=40, screen=False, irrevocable=True)
    run = run_online(Recording(world.edges), settings, backend=BackendSettings())
    assert run.status.poses == 450


@pytest.mark.parametrize(
    "pace", [{"every": 0}, {"period": 1.0}, {"period": float("nan")}, {"every": 5, "period": 1.0}]
)
def test_a_pace_that_cannot_be_followed_is_refused(pace):
    with pytest.raises(InputError, match=r"--every|--period"):
        run_online(Recording(WORLD.edges), SETTINGS, **pace)
