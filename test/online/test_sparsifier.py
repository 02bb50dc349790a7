import threading
from contextlib import suppress
from itertools import product

import numpy as np
import pytest
from support.online import batches, ids, play
from support.spectra import dense_lambda2

from mac_ros import MacRosError, Sparsifier, select_edges
from mac_ros.evaluation import worlds
from mac_ros.graph.edges import selection_input
from mac_ros.graph.odometry import Odometry
from mac_ros.online.published import Published
from mac_ros.online.selector import Selector
from mac_ros.selection.settings import METHODS

EDGES = worlds.manhattan(500).edges
ODOMETRY, CLOSURES = EDGES[~EDGES["closure"]], EDGES[EDGES["closure"]]


def true_lambda2(graph):
    return dense_lambda2(*selection_input(graph), range(graph["closure"].sum()))


def test_cycles_add_up_to_the_graph_and_end_above_the_paper_in_hindsight():
    sparsifier, held = Sparsifier(policy="growth", growth_rate=0.1), set()
    for cycle in play(sparsifier, EDGES):
        assert ids(cycle.removed) <= held and not ids(cycle.added) & held
        held = held - ids(cycle.removed) | ids(cycle.added)
        assert cycle.status.retained <= cycle.status.poses // 10
    status, hindsight = sparsifier.status(), select_edges(*selection_input(EDGES), 50)
    assert held == ids(sparsifier.graph())
    assert status.lambda2 == pytest.approx(true_lambda2(sparsifier.graph()))
    papers = [select_edges(*selection_input(EDGES), 50, "madow", seed).lambda2 for seed in range(5)]
    assert status.lambda2 > np.median(papers) and status.upper_bound >= hindsight.lambda2
    assert (status.retained, status.rejected) == (50, 0) and status.evictions <= 75


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ({"budget": 0}, 0),
        ({"budget": 9999}, 500),
        ({"policy": "growth", "growth_rate": 2, "growth_exponent": 0.5}, 44),
        ({"policy": "fraction", "fraction": 0.29}, 145),
        ({"budget": 30, "reserve": 0}, 30),
        ({"budget": 30, "full_solve_every": 3}, 30),
        *(({"budget": 30, "method": method}, 30) for method in METHODS),
    ],
)
def test_a_policy_is_met_exactly(settings, kept):
    assert play(Sparsifier(**settings), EDGES)[-1].status.retained == kept


def test_the_connectivity_policy_holds_its_share_with_few_edges():
    sparsifier = Sparsifier(policy="connectivity", connectivity=0.8)
    play(sparsifier, EDGES)
    assert true_lambda2(sparsifier.graph()) >= 0.8 * true_lambda2(EDGES)
    fewer = select_edges(*selection_input(EDGES), int(0.6 * sparsifier.status().retained))
    assert fewer.lambda2 < 0.8 * true_lambda2(EDGES)


def test_an_idle_graph_costs_no_solve_and_a_repeat_counts_once():
    sparsifier = Sparsifier(budget=20, reserve=0)
    before = play(sparsifier, EDGES)[-1].status
    sparsifier.add(EDGES)
    after = sparsifier.cycle().status
    assert (after.cycles, after.loop_closures_seen) == (before.cycles, 500)
    assert after.duplicates == len(EDGES)


def test_closures_wait_for_their_poses():
    sparsifier = Sparsifier(budget=20)
    sparsifier.add(CLOSURES)
    assert sparsifier.cycle().status.pending == 500
    sparsifier.add(ODOMETRY[::-1])
    status = sparsifier.cycle().status
    assert (status.pending, status.retained, status.poses) == (0, 20, 500)


def test_the_reserve_is_bounded_and_refills_a_raised_budget():
    sparsifier = Sparsifier(budget=20, reserve=0.2)
    assert max(cycle.status.reserve for cycle in play(sparsifier, EDGES)) == 50
    sparsifier.configure(budget=60)
    assert sparsifier.cycle().status.retained == 60


@pytest.mark.parametrize("method", ["mac", "madow"])
def test_irrevocable_mode_never_evicts(method):
    sparsifier = Sparsifier(policy="growth", irrevocable=True, method=method)
    cycles = play(sparsifier, EDGES, 25)
    assert cycles[-1].status.lambda2 == pytest.approx(true_lambda2(sparsifier.graph()))
    sparsifier.reject(sparsifier.retained()["id"])
    sparsifier.configure(growth_rate=0.01)
    cycles.append(sparsifier.cycle(full=True))
    assert not any(len(cycle.removed) for cycle in cycles) and cycles[-1].status.retained == 50


def test_a_pin_holds_against_budget_and_verdict_until_it_is_lifted():
    sparsifier, pinned = Sparsifier(budget=1), CLOSURES[:2]
    for edge in pinned:
        sparsifier.pin(edge["target"], edge["source"])
    play(sparsifier, EDGES)
    sparsifier.reject(pinned["id"])
    assert sparsifier.cycle().status.pinned == 2 and ids(sparsifier.retained()) == ids(pinned)
    sparsifier.pin(pinned["source"][0], pinned["target"][0], False)
    assert ids(sparsifier.cycle().removed) == ids(pinned[:1])


def test_a_verdict_evicts_for_good_and_refills():
    sparsifier = Sparsifier(budget=20)
    play(sparsifier, EDGES)
    false = sparsifier.retained()[:3]
    sparsifier.reject(false["id"], "looks wrong")
    cycle = sparsifier.cycle()
    assert ids(false) <= ids(cycle.removed) and cycle.status.retained == 20
    assert [rejection.reason for rejection in cycle.rejections] == ["looks wrong"] * 3
    sparsifier.add(false)
    assert not sparsifier.dirty and sparsifier.status().rejected == 3


def test_withdrawn_poses_take_their_closures_along_and_may_return():
    sparsifier = Sparsifier(budget=40)
    play(sparsifier, EDGES)
    sparsifier.withdraw(ODOMETRY["id"][300:])
    status = sparsifier.cycle().status
    assert status.poses == 301 and status.pending == (CLOSURES["target"] > 300).sum()
    assert sparsifier.graph()["target"].max() == 300
    sparsifier.add(ODOMETRY[300:])
    assert sparsifier.cycle().status.lambda2 == pytest.approx(true_lambda2(sparsifier.graph()))


@pytest.mark.parametrize("irrevocable", [False, True])
def test_sessions_are_apart_until_joined_and_then_by_two_closures(irrevocable):
    edges = worlds.sessions(2, 200).edges
    crossing = edges["source"] >> np.uint64(48) != edges["target"] >> np.uint64(48)
    sparsifier = Sparsifier(budget=6, irrevocable=irrevocable)
    status = play(sparsifier, edges[~crossing])[-1].status
    assert (status.components, status.lambda2, status.odometry_gaps) == (2, 0, 0)
    assert min(status.component_lambda2) > 0
    sparsifier.configure(budget=8 if irrevocable else 2)
    sparsifier.add(edges[crossing])
    assert sparsifier.cycle().status.components == 1
    assert len(ids(sparsifier.retained()) & ids(edges[crossing])) == 2


def test_a_gap_in_odometry_is_counted():
    assert play(Sparsifier(), np.delete(ODOMETRY, [100, 300]))[-1].status.odometry_gaps == 2


def test_limits_refuse_clearly():
    sparsifier = Sparsifier(max_poses=100, max_pending=5)
    assert "max_poses (100)" in str(sparsifier.add(ODOMETRY)[0])
    assert "max_pending (5)" in str(sparsifier.add(CLOSURES[-9:])[0])
    status = sparsifier.cycle().status
    assert (status.poses, status.pending, status.invalid) == (100, 5, 400 + 4)


def test_factors_by_hand_and_bad_settings():
    sparsifier = Sparsifier(budget=1)
    sparsifier.add_odometry("a0", "a1", (1, 0, 0), np.eye(3))
    sparsifier.add_odometry("a1", "a2", np.eye(4), np.eye(3))
    sparsifier.add_loop_closure("a0", "a2", (1, 0, 0, 0, 0, 0, 1), np.eye(3))
    with pytest.raises(MacRosError, match="a0 -> a2: its pose holds NaN"):
        sparsifier.add_loop_closure("a0", "a2", (np.nan, 0, 0))
    for change, cause in (
        ({"budget": -1}, "at least 0"),
        ({"dimension": "3d"}, "while running"),
        ({"budgett": 1}, "no setting"),
    ):
        with pytest.raises(MacRosError, match=cause):
            sparsifier.configure(**change)
    status = sparsifier.cycle().status
    assert (status.lambda2, status.invalid, status.budget) == (pytest.approx(3), 1, 1)


def fail_after(patch, owner, name):
    """So that the step's work is done, and lost."""
    real = getattr(owner, name)

    def failing(*arguments):
        real(*arguments)
        raise MemoryError

    patch.setattr(owner, name, failing)


STEPS = (Odometry, "add"), (Selector, "select"), (Published, "since")


@pytest.mark.parametrize("step", STEPS, ids=lambda step: step[1])
def test_a_failed_cycle_keeps_the_selection_and_loses_no_input(monkeypatch, step):
    sparsifier, (first, second) = Sparsifier(budget=20), batches(EDGES, 2)
    sparsifier.add(second[second["closure"]])  # these wait
    play(sparsifier, first)
    before, (withdrawn, rejected) = (
        ids(sparsifier.graph()),
        sparsifier.retained()["id"][:2].tolist(),
    )
    sparsifier.add(second)
    sparsifier.withdraw(withdrawn)
    sparsifier.reject(rejected)
    with monkeypatch.context() as patch, pytest.raises(MacRosError, match="selection failed"):
        fail_after(patch, *step)
        sparsifier.cycle()
    assert ids(sparsifier.graph()) == before and sparsifier.dirty
    cycle = sparsifier.cycle()
    assert before - ids(cycle.removed) | ids(cycle.added) == ids(sparsifier.graph()) > ids(ODOMETRY)
    assert ids(cycle.evidence.added) == ids(second[second["closure"]])
    assert set(cycle.evidence.retracted.tolist()) == {withdrawn, rejected}
    assert [rejection.id for rejection in cycle.rejections] == [rejected]


JUNK = (
    None,
    -1,
    2**64,
    0.5,
    np.nan,
    "x",
    b"x",
    [[1], [1, 2]],
    {1: 2},
    object(),
    np.ones(2),
    EDGES[:2],
)
CALLS = {
    "add_odometry": (1, 2, (1, 0, 0), np.eye(3)),
    "add_loop_closure": (0, 2, (2, 0, 0), np.eye(3)),
    "add_position": (0, (0, 0), np.eye(2)),
    "add_pose": (0, (0, 0, 0), np.eye(3)),
    "add": (ODOMETRY[:1],),
    "withdraw": ([1],),
    "reject": (CLOSURES["id"][:1], "why"),
    "pin": (0, 2, True),
    "cycle": (False,),
}


@pytest.mark.parametrize("name", CALLS)
def test_any_argument_works_or_is_refused_and_harms_nothing(tmp_path, name):
    with Sparsifier(state_dir=str(tmp_path), screen=False) as sparsifier:
        sparsifier.add(np.concatenate([ODOMETRY[:2], CLOSURES[:1]]))
        for position, junk in product(range(len(CALLS[name])), JUNK):
            arguments = [*CALLS[name][:position], junk, *CALLS[name][position + 1 :]]
            with suppress(MacRosError):
                getattr(sparsifier, name)(*arguments)
        assert sparsifier.cycle().status.poses == 3
    with Sparsifier(state_dir=str(tmp_path)) as again:
        assert ids(again.graph()) == ids(sparsifier.graph())


def test_ids_may_come_in_any_collection_but_never_as_floats():
    sparsifier, steps = Sparsifier(), ODOMETRY["id"][:5].tolist()
    sparsifier.add(ODOMETRY[:6])
    for given in (steps[0], {steps[1]}, iter(steps[2:3]), [np.uint64(steps[3]), steps[4], 1]):
        sparsifier.withdraw(given)
    with pytest.raises(MacRosError, match="integers"):
        sparsifier.withdraw(ODOMETRY["id"].astype(float))
    assert ids(sparsifier.cycle().added) == ids(ODOMETRY[5:6])


def test_input_and_status_do_not_wait_for_a_cycle(monkeypatch):
    sparsifier, (first, second) = Sparsifier(budget=20), batches(EDGES, 2)
    solving, go_on, run = threading.Event(), threading.Event(), Selector.select

    def held_up(*arguments):
        solving.set()
        assert go_on.wait(30)
        return run(*arguments)

    monkeypatch.setattr(Selector, "select", held_up)
    sparsifier.add(first)
    (thread := threading.Thread(target=sparsifier.cycle)).start()
    assert solving.wait(30)
    sparsifier.add(second)
    assert sparsifier.status().poses == 500 and thread.is_alive()
    go_on.set()
    thread.join()
    assert sparsifier.cycle().status.lambda2 == pytest.approx(true_lambda2(sparsifier.graph()))


@pytest.mark.parametrize("seed", range(24))
def test_any_sequence_of_calls_keeps_the_books(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    world = worlds.sessions(2, 25, seed=seed) if seed % 2 else worlds.grid3d(3, seed)
    edges, held = worlds.fooled(world, 0.1 * (seed % 2), seed=seed).edges, set()
    counted = set()
    sparsifier = Sparsifier(
        dropped_per_pose=[8, 0.1, 0][seed % 3],
        policy=rng.choice(["budget", "growth", "fraction", "connectivity"]),
        method=rng.choice([*METHODS, "mac", "mac", "mac"]),
        budget=rng.integers(12),
        reserve=rng.choice([0, 0.02, -1]),
        irrevocable=bool(rng.random() < 0.3),
    )
    for _ in range(8):
        sparsifier.add(rng.choice(edges, rng.integers(len(edges))))
        sparsifier.withdraw(rng.choice(edges["id"], rng.integers(4)))
        sparsifier.reject(rng.choice(edges["id"], rng.integers(2)))
        if rng.random() < 0.2:
            sparsifier.pin(*rng.choice(edges)[["source", "target"]].tolist())
        if rng.random() < 0.2:
            with monkeypatch.context() as patch, pytest.raises(MacRosError):
                fail_after(patch, Selector, "select")
                sparsifier.cycle(full=True)
        cycle = sparsifier.cycle(full=rng.random() < 0.2)
        counted = counted - set(cycle.evidence.retracted.tolist()) | ids(cycle.evidence.added)
        assert counted == ids(cycle.whole()[1].added)
        assert len(counted) == cycle.status.retained + cycle.status.evidence or seed % 3 == 2
        held = held - ids(cycle.removed) | ids(cycle.added)
        graph = sparsifier.graph()
        status = cycle.status
        assert held == ids(graph) and status.retained == graph["closure"].sum()
        assert sparsifier.settings.irrevocable or status.retained <= max(
            status.budget, status.pinned
        )
        if len(graph):
            assert status.lambda2 == pytest.approx(true_lambda2(graph), rel=1e-5)
