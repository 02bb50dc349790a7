"""Forgetting as a front end meets it, through Sparsifier, Estimator and state_dir."""

import random
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from scipy.spatial import cKDTree
from support.command import environment
from support.online import ids, play

from mac_ros import MacRosError, Sparsifier
from mac_ros.backend.estimator import Estimator
from mac_ros.backend.solver import solve
from mac_ros.evaluation import worlds
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.evaluation.town import Town
from mac_ros.geometry import poses
from mac_ros.geometry.groups import PLANE
from mac_ros.graph.edges import concatenated, index_poses, make_edges
from mac_ros.graph.stamps import pose_stamps

SETTINGS = {"place_size": 1.5, "settle_after": 60, "budget": 40}
SIGMAS = np.diag([0.05, 0.05, 0.01]) ** 2


class FrontEnd:
    """It deletes what is released, in a town of 51 spots."""

    def __init__(self, sparsifier, **town):
        self.sparsifier, self.estimator = sparsifier, Estimator()
        self.town, self.sent, self.released = Town(2, longest_delay=200, **town), [], []

    def live(self, days):
        for _ in range(days):
            for edges in self.town.day(120, 40):
                assert not self.sparsifier.add(edges)
                self.sent.append(edges)
                self.cycle()
        return self

    def cycle(self):
        cycle = self.sparsifier.cycle()
        self.estimator.follow(cycle)
        self.town.delete(cycle.released)
        self.released += cycle.released.tolist()
        assert np.isin(cycle.released, self.held()).all()  # a pose is released before it goes
        return cycle

    def held(self):
        return index_poses(self.sparsifier.graph())[0]

    def between(self, source, target):
        truth = self.town.truth(np.array([source, target], np.uint64)).poses
        return poses.between(*truth)


@pytest.mark.parametrize("axes", [PLANE, np.arange(6)], ids=["2d", "3d"])
def test_a_map_of_few_poses_is_nearly_as_good_and_no_surer(axes):
    front_end = FrontEnd(Sparsifier(**SETTINGS), axes=axes).live(8)
    town, status = front_end.town, front_end.sparsifier.status()
    assert status.poses < 220 and status.components == 1 and status.retained == 40
    assert 0 < status.lambda2 <= status.upper_bound

    sent = concatenated(front_end.sent)
    every = solve(sent[[id_ not in town.false_ids for id_ in sent["id"].tolist()]]).trajectory
    ours = front_end.estimator.trajectory()
    truth = town.truth(ours.keys)
    assert trajectory_errors(ours, truth).ate_rmse < 1.5 * trajectory_errors(every, truth).ate_rmse
    assert ours.keys[0] == 0 and np.abs(ours.poses - every.at(ours.keys))[:, :3].max() < 0.4
    errors = (ours.poses - poses.between(truth.poses[0], truth.poses))[1:, :2]
    variances = [front_end.estimator.covariance(key).diagonal()[:2] for key in ours.keys[1:]]
    assert (errors**2 / variances).mean() < 2

    scans = front_end.sparsifier.scans()
    assert scans.tolist() == town.scans()
    nearest = cKDTree(town.truth(scans).poses[:, :3]).query(town.truth(every.keys).poses[:, :3])[0]
    assert nearest.max() <= SETTINGS["place_size"]
    dated = pose_stamps(sent, ours.keys)
    assert (pose_stamps(front_end.sparsifier.graph(), ours.keys) == dated).all()


def test_a_forgotten_pose_can_be_named_for_a_while(tmp_path):
    with Sparsifier(**SETTINGS, state_dir=str(tmp_path)) as sparsifier:
        front_end = FrontEnd(sparsifier).live(3)
    gone, newest = np.setdiff1d(front_end.released, front_end.held()).tolist(), 2 << 48 | 119
    front_end.sparsifier = sparsifier = Sparsifier(**SETTINGS, state_dir=str(tmp_path))
    front_end.estimator = Estimator()
    front_end.cycle()
    for key in gone:
        assert np.abs(front_end.estimator.pose(key) - front_end.between(0, key))[:2].max() < 0.4

    before = sparsifier.status()
    sparsifier.add_loop_closure(gone[0], newest, front_end.between(gone[0], newest), SIGMAS)
    false = poses.compose(front_end.between(gone[1], newest), poses.from_planar(np.r_[4.0, 0, 1]))
    sparsifier.add_loop_closure(gone[1], newest, false, SIGMAS)
    cycle = front_end.cycle()
    assert len(cycle.evidence.added) == len(cycle.rejections) == 1 and not cycle.status.pending
    assert cycle.status.loop_closures_seen == before.loop_closures_seen + 2

    assert not sparsifier.add(front_end.sent[0]) and not sparsifier.dirty  # known as repeats
    front_end.live(6)
    with pytest.raises(MacRosError, match="forgotten too long ago"):
        sparsifier.add_loop_closure(gone[0], 0, (1, 0, 0))
    with pytest.raises(MacRosError, match="has been forgotten"):
        sparsifier.add_odometry(gone[0], 0, (1, 0, 0))
    with pytest.raises(MacRosError, match="no pose"):
        front_end.estimator.pose(gone[0])
    sparsifier.close()


def test_the_front_end_protects_and_deletes():
    front_end = FrontEnd(Sparsifier(**SETTINGS), false_share=0).live(1)
    sparsifier, docks = front_end.sparsifier, [(1 << 48) + k for k in range(30, 34)]
    for key in docks:
        sparsifier.protect(key)
    pinned = 1 << 48 | 50, 1 << 48 | 90
    sparsifier.pin(*pinned)
    front_end.live(2)
    sparsifier.add_loop_closure(*pinned, front_end.between(*pinned), SIGMAS)
    with pytest.raises(MacRosError, match="protect a newer one"):
        sparsifier.protect(front_end.released[0])

    deleted = np.arange(2 << 48, 2 << 48 | 120, dtype=np.uint64)
    deleted = deleted[np.isin(deleted, sparsifier.scans())][-60:]
    for key in deleted:
        sparsifier.release(key)
    front_end.town.delete(deleted)
    front_end.live(3)
    assert np.isin([*docks, *pinned], sparsifier.scans()).all()
    assert sparsifier.status().pinned == 1
    assert np.isin(deleted, front_end.held()).mean() < 0.2
    assert not np.isin(deleted, front_end.released).any()
    assert sparsifier.scans().tolist() == front_end.town.scans()


def test_what_nothing_has_checked_is_left_as_it_came():
    """A lap that is not yet closed, and a session that hangs on one closure."""
    laps = worlds.laps(6, 60)
    steps = np.arange(1 << 48, 1 << 48 | 100)
    ahead = np.tile(poses.from_planar(np.r_[1.0, 0, 0]), (99, 1))
    information = np.tile(np.linalg.inv(SIGMAS), (99, 1, 1))
    away = make_edges(steps[:-1], steps[1:], ahead, information, False)
    join = make_edges([5], steps[:1], ahead[:1], information[:1], True)
    sparsifier = Sparsifier(**SETTINGS | {"place_size": 3, "budget": 1000})
    sparsifier.add(concatenated([away, join]))
    play(sparsifier, laps.edges, 9)
    graph = sparsifier.graph()
    assert ids(away) | ids(join) <= ids(graph)
    assert sparsifier.status().poses < 100 + 360  # while the laps lose some


def test_cameras_keep_both_directions():
    there_and_back = np.tile(np.r_[np.arange(10.0), np.arange(9.0, -1, -1)], 12)
    heading = np.pi * (np.arange(240) // 10 % 2)
    truth = poses.from_planar(np.column_stack([there_and_back, 0 * heading, heading]))
    truth = poses.Trajectory(np.arange(240, dtype=np.uint64), truth)
    edges = worlds.measure(truth, 0.5, 400, PLANE, np.random.default_rng(0)).edges
    sparsifier = Sparsifier(**SETTINGS, place_angle=1.0)
    play(sparsifier, edges, 8)
    old = sparsifier.scans()[sparsifier.scans() < 100].astype(int)
    assert len(old) < 20
    for direction in (0, np.pi):
        spots = there_and_back[old[heading[old] == direction]]
        assert np.abs(np.arange(10)[:, None] - spots).min(axis=1).max() <= 1


def test_what_cannot_be_forgotten_is_refused(tmp_path):
    with pytest.raises(MacRosError, match="irrevocable"):
        Sparsifier(place_size=1, irrevocable=True)
    with pytest.raises(MacRosError, match="need place_size 0"):
        Sparsifier(place_size=1).add_position(0, (0, 0), np.eye(2))
    with Sparsifier(state_dir=str(tmp_path)) as sparsifier:
        sparsifier.add_position(0, (0, 0), np.eye(2))
    with pytest.raises(MacRosError, match="holds fixes"):
        Sparsifier(place_size=1, state_dir=str(tmp_path))


def test_a_store_changes_its_format_with_the_first_merger(tmp_path):
    def version():
        with closing(sqlite3.connect(tmp_path / "state.sqlite3")) as db:
            return db.execute("PRAGMA user_version").fetchone()[0]

    with Sparsifier(state_dir=str(tmp_path), budget=40) as sparsifier:
        front_end = FrontEnd(sparsifier).live(4)
    assert version() == 2 and not front_end.released
    with Sparsifier(**SETTINGS, state_dir=str(tmp_path)) as front_end.sparsifier:
        front_end.live(1)
        graph, scans = front_end.sparsifier.graph(), front_end.sparsifier.scans()
    assert version() == 3 and len(front_end.held()) < 260

    with Sparsifier(state_dir=str(tmp_path), budget=40) as front_end.sparsifier:
        assert ids(front_end.sparsifier.graph()) == ids(graph)
        assert (front_end.sparsifier.scans() == scans).all()
        held = len(front_end.held())
        assert len(front_end.live(1).held()) == held + 120
        with pytest.raises(MacRosError, match="cannot be withdrawn"):
            front_end.sparsifier.withdraw(graph["id"])
        front_end.sparsifier.reset()
    assert version() == 2


WRITER = """
import sys
import numpy as np
from mac_ros import Sparsifier
from mac_ros.evaluation import worlds

edges = worlds.laps(40, 30).edges
later = np.maximum(edges["source"], edges["target"])
sparsifier = Sparsifier(state_dir=sys.argv[1], place_size=2, settle_after=20)
for first in range(int(sys.argv[2]), 1200, 10):
    sparsifier.add(edges[(first <= later) & (later < first + 10)])
    print(first + 10, flush=True)
    sparsifier.cycle()
"""


def test_a_kill_leaves_a_whole_map(tmp_path):
    """Every cycle of the writer is a merger."""
    rng, truth, sent = random.Random(0), worlds.laps(40, 30).truth, 0
    for _ in range(3):
        command = [sys.executable, "-c", WRITER, tmp_path, str(sent)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment()) as writer:
            lines = [writer.stdout.readline() for _ in range(10)]
            with pytest.raises(subprocess.TimeoutExpired):
                writer.wait(rng.uniform(0, 0.1))
            writer.kill()
            sent = int([*lines, *writer.stdout][-1])
        with Sparsifier(state_dir=str(tmp_path)) as sparsifier:
            estimator = Estimator()
            status = estimator.follow(sparsifier.cycle())
            assert status.components == 1 and status.poses < 90 and not sparsifier.status().pending
            assert sent - 1 in sparsifier.scans()
            assert trajectory_errors(estimator.trajectory(), truth).ate_rmse < 0.1
