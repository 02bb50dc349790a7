"""Localisation from native factors, through all that the node does but its topics."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from support import stacks
from support.bags import feed
from support.drives import circle, flat, matrix_of, stamp_of

from mac_ros import Sparsifier
from mac_ros.backend.estimator import Estimator
from mac_ros.errors import MacRosError
from mac_ros.formats.bags.definitions import blank_message
from mac_ros.graph.absolute import position_edge
from mac_ros.maps import recent_poses
from mac_ros.maps.localization import Localization
from mac_ros.maps.session_ties import placement_of
from mac_ros.nodes.settings import SparsifierNodeSettings
from mac_ros.online.node_sparsifier import NodeSparsifier
from mac_ros.sources import make_source

MAPPED = 50


def truth(key, climb):
    pose = circle(4 * key, 10)
    pose[2, 3] = climb * np.sin(key * 2 * np.pi / MAPPED)
    return pose


def settings_of(folder):
    return SparsifierNodeSettings(mode="localization", state_dir=str(folder))


@pytest.mark.parametrize("climb", [0, 1])
def test_a_front_end_that_goes_on_counting_is_tracked_in_a_window(tmp_path, monkeypatch, climb):
    def between(a, b):
        return np.linalg.inv(truth(a, climb)) @ truth(b, climb)

    def factor(a, b, topic="loop_closure_factors", turn=0.0):
        motion = between(a, b) @ flat(*rng.normal([0, 0, turn], [0.01, 0.01, 0.002]))
        stated = np.diag([1e-4] * 3 + [4e-6] * 3) * [1, 1, climb, climb, climb, 1]
        message = stacks.odometry_message(
            blank_message, str(a), str(b), stamp_of(b), motion, stated
        )
        return topic, None, 0, message

    rng = np.random.default_rng(0)
    monkeypatch.setattr(recent_poses, "STEPS", 20)
    with Sparsifier(state_dir=str(tmp_path)) as mapper:
        for key in range(MAPPED - 1):
            mapper.add_odometry(key, key + 1, between(key, key + 1))
    source, sparsifier, estimator = (
        make_source(settings_of(tmp_path)),
        NodeSparsifier(),
        Estimator(),
    )
    localization, spreads = Localization(settings_of(tmp_path), source), []
    localization.give_map(sparsifier)
    for key in range(MAPPED + 9, 260, 10):  # with closures either way round, and at last none
        turn = 0.003 * (key < 160)
        messages = [factor(k, k + 1, "odometry_factors", turn) for k in range(key - 10, key)]
        messages += [factor(key % MAPPED, key), factor(key - 5, (key - 5) % MAPPED)] * (key < 160)
        update = localization.admit(feed(source, messages))
        assert not sparsifier.add(update.added) and not update.refusals
        estimator.follow(sparsifier.cycle())
        localization.cut(sparsifier, nullcontext())
        newest = localization.keyframe.key
        assert estimator.anchor(newest) == 0 and estimator.report.poses <= MAPPED + 41
        if key < 160:
            assert matrix_of(estimator.pose(newest)) == pytest.approx(truth(key, climb), abs=0.1)
        spreads.append(np.trace(estimator.covariance(newest)[3:, 3:]))
    assert np.all(np.diff(spreads[-7:]) > 0)  # only a closure that was carried along is left
    for key, pose in enumerate(estimator.trajectory().poses[:MAPPED]):
        assert matrix_of(pose) == pytest.approx(truth(key, climb), abs=1e-6)
    [refusal] = localization.admit(feed(source, [factor(3, 103)])).refusals
    assert "has left the latest" in refusal.cause


def test_a_folder_without_a_map_or_with_a_running_mapper_is_refused(tmp_path):
    def refusal():
        with pytest.raises(MacRosError) as error:
            Localization(settings_of(tmp_path), make_source(settings_of(tmp_path)))
        return str(error.value)

    assert "holds no map" in refusal() and not list(tmp_path.iterdir())
    with Sparsifier(state_dir=str(tmp_path)):
        assert "in use" in refusal()
    assert "holds no map" in refusal()
    (tmp_path / "state.sqlite3").write_bytes(b"x" * 5000)
    assert f"{tmp_path}/state.sqlite3 is damaged" in refusal()


@pytest.mark.parametrize("carried", [True, False])
def test_a_carried_robot_is_found_again_and_random_matches_move_none(tmp_path, carried):
    def between(a, b):
        return np.linalg.inv(truth(a, 0)) @ truth(b, 0)

    def factor(a, b, motion, topic):
        noisy = motion @ flat(*rng.normal(0, [0.01, 0.01, 0.002]))
        stated = np.diag([1e-4, 1e-4, 0, 0, 0, 4e-6])
        message = stacks.odometry_message(blank_message, str(a), str(b), stamp_of(b), noisy, stated)
        return topic, None, 0, message

    rng = np.random.default_rng(0)
    with Sparsifier(state_dir=str(tmp_path)) as mapper:
        for key in range(MAPPED - 1):
            mapper.add_odometry(key, key + 1, between(key, key + 1))
    source, sparsifier = make_source(settings_of(tmp_path)), NodeSparsifier()
    localization, estimator = Localization(settings_of(tmp_path), source), Estimator()
    localization.give_map(sparsifier)
    for key in range(102, 180, 2):
        messages = [factor(k, k + 1, between(0, 1), "odometry_factors") for k in (key - 2, key - 1)]
        shift = 0 if key < 146 else 15 if carried else rng.integers(5, 45)
        messages.append(factor((key + shift) % MAPPED, key, np.eye(4), "loop_closure_factors"))
        sparsifier.add(localization.admit(feed(source, messages)).added)
        estimator.follow(sparsifier.cycle())
        localization.cut(sparsifier, nullcontext())
    found = matrix_of(estimator.pose(localization.keyframe.key))
    assert found == pytest.approx(truth(key + 15 if carried else key, 0), abs=0.5)


def test_a_robot_that_fixes_have_placed_stays_placed_when_they_leave(tmp_path, monkeypatch):
    def between(a, b):
        return np.linalg.inv(truth(a, 0)) @ truth(b, 0)

    def step(key):
        noisy = between(0, 1) @ flat(*rng.normal(0, [0.01, 0.01, 0.002]))
        stated = np.diag([1e-4, 1e-4, 0, 0, 0, 4e-6])
        ends = str(key - 1), str(key)
        message = stacks.odometry_message(blank_message, *ends, stamp_of(key), noisy, stated)
        return "odometry_factors", None, 0, message

    rng, spread = np.random.default_rng(0), 0.01 * np.eye(2)
    monkeypatch.setattr(recent_poses, "STEPS", 20)
    with Sparsifier(state_dir=str(tmp_path)) as mapper:
        for key in range(MAPPED - 1):
            mapper.add_odometry(key, key + 1, between(key, key + 1))
            mapper.add_position(key, truth(key, 0)[:2, 3], spread)
    source, sparsifier = make_source(settings_of(tmp_path)), NodeSparsifier()
    localization, estimator = Localization(settings_of(tmp_path), source), Estimator()
    localization.give_map(sparsifier)
    sigmas = []
    for last in range(125, 260, 5):
        keys = range(last - 4, last + 1)
        update = feed(source, [step(key) for key in keys])
        if last <= 150:
            places = [truth(key, 0)[:2, 3] + rng.normal(0, 0.1, 2) for key in keys]
            fixes = [position_edge(*each, spread) for each in zip(keys, places, strict=True)]
            update = replace(update, absolute=np.concatenate(fixes))
        sparsifier.add(localization.admit(update).added)
        estimator.follow(sparsifier.cycle())
        newest = localization.keyframe.key
        if last >= 150:
            assert placement_of(sparsifier.published, newest) != "lost"
            sigmas.append(np.sqrt(np.trace(estimator.covariance(newest)[:2, :2])))
            error = np.linalg.norm(estimator.pose(newest)[:2] - truth(last, 0)[:2, 3])
            assert error < 3 * sigmas[-1]
        localization.cut(sparsifier, nullcontext())
    assert estimator.report.poses <= MAPPED + 36
    assert 2 * sigmas[0] < sigmas[-1] < 1
