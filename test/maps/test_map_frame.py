"""The map frame behind a real source, sparsifier and estimator. None of this needs ROS."""

import tempfile
from contextlib import closing

import numpy as np
import pytest
import yaml
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import runs
from support.bags import feed, source_of
from support.drives import TICK, closure, flat, lost, matrix_of, odom, stamp_of
from support.loops import planar_edges

from mac_ros.backend.estimator import Estimator
from mac_ros.estimation.evidence import Evidence
from mac_ros.graph.absolute import pose_edge, position_edge
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.edges import no_edges
from mac_ros.graph.placement import Start
from mac_ros.maps.map_files import save_map
from mac_ros.maps.map_frame import MapFrame
from mac_ros.online.node_sparsifier import NodeSparsifier
from mac_ros.sources.source import Keyframe

B = 2**48


def chain(first, last):
    keys = np.arange(first, last + 1, dtype=np.uint64)
    return planar_edges(keys[:-1], keys[1:], [[1, 0, 0.1]] * (last - first), False)


def along(steps):
    return np.linalg.matrix_power(flat(1, 0, 0.1), steps)


def link(source, target, x):
    ends = np.array([[source], [target]], np.uint64)
    return planar_edges(*ends, [[x, 0, 0]], True)


class Backend:
    def __init__(self, watch=lambda estimator: estimator):
        self.estimator = Estimator()
        self.estimator.refines = False
        self.frame = MapFrame(watch(self.estimator))

    def take(self, added=(), removed=(), keyframe=None, starts=(), whole=False, evidence=None):
        """Gives map_T_body, having checked that the path holds it too."""
        added, removed = (np.concatenate([no_edges(), *tables]) for tables in (added, removed))
        self.frame.change(whole, added, removed["id"], keyframe, starts, evidence)
        self.frame.solve()
        if job := self.estimator.refinement():
            self.estimator.adopt(job, job.run())
            self.frame.moved()
        pose, path = self.frame.correction.map_T_body, self.frame.view().trajectory
        if len(path.keys) and (keyframe is None or keyframe.key in path.keys.tolist()):
            assert np.linalg.norm(path.poses[:, :3] - pose[:3], axis=1).min() < 1e-3
        return matrix_of(pose)

    @property
    def map_T_odom(self):
        return matrix_of(self.frame.correction.map_T_odom)


def same(a, b):
    np.testing.assert_allclose(a, b, atol=1e-4)


def test_factors_start_at_the_origin_and_go_on_over_a_gap_until_it_is_filled():
    backend = Backend()
    for added, steps in [(chain(0, 5), 5), (chain(7, 9), 7), (chain(5, 7), 9), (chain(9, 12), 12)]:
        same(backend.take([added]), along(steps))
        same(backend.map_T_odom, np.eye(4))


def test_factors_with_a_start_are_reckoned_from_it():
    backend, tilted = Backend(), runs.matrix([4, 1, 2, 0, 0.3, 0])
    same(backend.take([chain(0, 5)], starts=[Start(0, 1, runs.row(tilted))]), tilted @ along(5))
    same(backend.map_T_odom, np.eye(4))


def test_a_robot_whose_only_closure_goes_stays_put_and_the_first_never_moves():
    backend, joint = Backend(), link(0, B, 7)
    same(backend.take([chain(0, 3), chain(B, B + 2)]), along(2))
    same(backend.take([joint]), flat(7) @ along(2))
    same(backend.take([chain(B + 2, B + 3)], [joint]), flat(7) @ along(3))
    same(backend.take([link(0, B, 8)]), flat(8) @ along(3))


def test_a_session_hangs_on_the_guess_whenever_no_closure_corrects_it():
    backend, joint = Backend(), link(0, B, 7)
    starts = [Start(0, 1, runs.row(flat(2, 2))), Start(B, 2, runs.row(flat(0.3)), 3)]
    keyframe = Keyframe(B + 2, runs.row(along(2)), 3, "odom")
    guessed = flat(2, 2) @ along(3) @ flat(0.3) @ along(2)
    same(backend.take([chain(0, 3), chain(B, B + 2)], [], keyframe, starts), guessed)
    same(backend.take([joint], [], keyframe), flat(9, 2) @ along(2))
    same(backend.take([], [joint], keyframe), guessed)


def test_the_map_stays_when_a_stack_forgets_its_oldest_poses_or_all_of_them():
    def keyframe(key, pose):
        return Keyframe(key, runs.row(pose), 1, "")

    backend, start = Backend(), flat(4, 1, 2)
    newest = keyframe(9, start @ along(8))
    backend.take([chain(1, 9)], [], newest, [Start(1, 1, runs.row(start))])
    for added, removed in [([], [chain(1, 4)]), ([], [chain(4, 6)]), ([chain(3, 6)], [])]:
        same(backend.take(added, removed, newest), start @ along(8))
    same(backend.take([chain(20, 21)], [chain(3, 9)], keyframe(21, along(1))), start @ along(8))
    same(backend.take([chain(21, 22)], [], keyframe(22, along(2))), start @ along(9))


def believed(*added, retracted=None):
    ids = (no_edges() if retracted is None else retracted)["id"]
    return Evidence(np.concatenate([no_edges(), *added]), ids, ())


def fix(key, local_T_body):
    return position_edge(key, local_T_body[:2, 3], 0.25 * np.eye(2))


def test_a_dropped_closure_joins_two_robots_until_it_is_retracted():
    backend, wrong, joint = Backend(), link(0, B, 3), link(0, B, 7)
    backend.take([chain(0, 3), chain(B, B + 2)], evidence=believed())
    assert backend.frame.covariance(B + 2)[0, 0] >= 1e6
    backend.frame.change(False, no_edges(), wrong["id"][:0], None, (), believed(wrong))
    same(backend.take(evidence=believed(joint, retracted=wrong)), flat(7) @ along(2))
    same(matrix_of(backend.frame.corrections["0"].map_T_odom), np.eye(4))
    same(matrix_of(backend.frame.corrections["1"].map_T_odom), flat(7))
    assert backend.frame.covariance(B + 2)[0, 0] < 1
    same(backend.take(evidence=believed(retracted=joint)), flat(7) @ along(2))


def test_a_guess_for_a_second_robot_does_not_make_it_a_session_of_the_first():
    backend = Backend()
    backend.take([chain(0, 3), chain(B, B + 2)], starts=[Start(B, 0, runs.row(flat(7)), 0)])
    same(matrix_of(backend.frame.corrections["1"].map_T_odom), flat(7))
    alone, keyframe = Backend(), Keyframe(B + 2, runs.row(along(2)), 3, "odom")
    alone.take([chain(0, 3), chain(B, B + 2)], [], keyframe, [Start(B, 0, runs.row(flat(7)), 0)])
    assert not alone.frame.corrections  # as in localization, where no other start is kept


def test_the_map_stays_still_while_fixes_find_its_place_on_the_earth(tmp_path):
    backend, local_T_map = Backend(), flat(4e5, 5e6, 2.8)
    backend.take([chain(0, 3)], evidence=believed())
    assert backend.frame.local_T_map is None
    for key in range(4, 25):
        evidence = believed(fix(key, local_T_map @ along(key)))
        pose = backend.take([chain(key - 1, key)], evidence=evidence)
        np.testing.assert_allclose(pose, along(key), atol=0.01)
        assert key > 5 or not backend.frame.located.oriented
    assert backend.frame.located.oriented
    *_, place = save_map(backend.frame.view(), None, lambda ending: tmp_path / f"map{ending}")
    for found in (backend.frame.local_T_map, yaml.safe_load(place.read_text())["earth_T_map"]):
        np.testing.assert_allclose(matrix_of(found), local_T_map, rtol=0, atol=0.01)


def test_a_session_keeps_its_guess_until_fixes_show_its_heading():
    backend, local_T_map, true = Backend(), flat(100, 50, -2), flat(9, 9, 1)
    prior = pose_edge(0, runs.row(local_T_map), None, NoiseSettings())
    starts = [Start(0, 1, runs.row(np.eye(4))), Start(B, 2, runs.row(flat(0.3)), 3)]
    first, *others = (fix(B + k, local_T_map @ true @ along(k)) for k in range(21))
    pose = backend.take(
        [chain(0, 3), chain(B, B + 20)], [], None, starts, True, believed(prior, first)
    )
    same(pose, along(3) @ flat(0.3) @ along(20))
    np.testing.assert_allclose(
        backend.take(evidence=believed(*others)), true @ along(20), atol=0.01
    )
    np.testing.assert_allclose(matrix_of(backend.frame.local_T_map), local_T_map, atol=0.01)
    assert not backend.frame.corrections  # the sessions are of one robot


def test_the_covariance_is_along_the_axes_of_the_map():
    plain, turned = Backend(), Backend()
    plain.take([chain(0, 9)])
    turned.take([chain(0, 9)], starts=[Start(0, 1, runs.row(flat(5, 5, np.pi / 2)))])
    (xx, xy), (_, yy) = plain.frame.covariance(9)[:2, :2]
    np.testing.assert_allclose(turned.frame.covariance(9)[:2, :2], [[yy, -xy], [-xy, xx]])


def test_a_cycle_asks_the_estimator_for_no_whole_graph():
    asked = []

    class Watched:
        def __init__(self, estimator):
            self.estimator = estimator

        def __getattr__(self, name):
            asked.append(name)
            return getattr(self.estimator, name)

    backend = Backend(Watched)
    backend.take([chain(0, 50)])
    asked.clear()
    backend.frame.change(False, chain(50, 52), no_edges()["id"], None)
    backend.frame.solve()
    same(matrix_of(backend.frame.correction.map_T_body), along(52))
    assert set(asked) == {"take", "pose", "anchor"} and len(asked) < 10


class Robot:
    """What the two nodes do, without their topics."""

    def __init__(self, folder):
        self._folder = folder
        self._start()

    def restart(self):
        self.close()
        self._start()

    def close(self):
        self.sparsifier.close()

    def cycle(self, messages):
        """Gives whether closures came or went."""
        source, sent = self.source, len(self.source.starts)
        update = feed(source, messages)
        self.sparsifier.receive(update.added, update.withdrawn, 0, source.state(), update.journal)
        cycle = self.sparsifier.cycle()
        keyframe, starts = source.latest_keyframe, source.starts[sent:]
        self.backend.take([cycle.added], [cycle.removed], keyframe, starts, False, cycle.evidence)
        return cycle.added["closure"].any() or len(cycle.removed)

    def _start(self):
        self.sparsifier = NodeSparsifier(budget=100, state_dir=self._folder)
        self.source, self.backend = source_of("odometry"), Backend()
        state, held, journal = self.sparsifier.source_state()
        self.source.restore(state or {}, held, journal)
        if keyframe := self.source.latest_keyframe:
            graph, evidence = self.sparsifier.published.whole()
            self.backend.take([graph], [], keyframe, self.source.starts, True, evidence)


FAULTS = "dropout", "zero", "early", "late", "lost", "reset", "restart"
EPISODE = 30  # ticks, with one fault in each
DRIFT = 2e-4  # radians a tick by which the odometry veers


def simulate(speed, bend, pitch, episodes):
    """The truth at each tick, and for each the messages, with None for a restart of the nodes."""
    body = runs.matrix([0, 0, 0, 0, pitch, 0])
    true = odometry = flat(20, -7, 1)
    truth, ticks, heard = [], [], []
    for tick in range(EPISODE * (len(episodes) + 2)):
        episode, phase = divmod(tick, EPISODE)
        fault, at, length = episodes[episode - 1] if 0 < episode <= len(episodes) else ("", 0, 0)
        step = flat(speed / 10 * (1 + 0.3 * np.sin(tick / 25)), 0, bend * np.cos(tick / 40))
        true, odometry = true @ step, odometry @ step @ flat(0, 0, DRIFT)
        odometry = np.eye(4) if (fault, phase) == ("reset", at) else odometry
        messages = [odom(tick, odometry @ body)]
        if fault in ("dropout", "lost") and at <= phase < at + length:
            messages = [lost(tick)] * (fault == "lost")
        elif fault in ("zero", "early", "late") and phase == at:
            stamps = {
                "zero": 0,
                "early": stamp_of(tick - length**3),
                "late": stamp_of(tick + 2 + length**3),
            }
            messages = [odom(tick, odometry @ body, stamp=stamps[fault])]
        else:
            heard.append(tick)
        truth.append(true @ body)
        if phase == EPISODE - 1 and episode % 2:
            seen = heard[tick // 7]
            messages.append(closure(seen, tick, np.linalg.inv(truth[seen]) @ truth[tick]))
        ticks.append(messages + [None] * ((fault, phase) == ("restart", at)))
    return truth, ticks


@settings(max_examples=15, phases=[Phase.generate])
@given(
    speed=st.floats(0.5, 15),
    bend=st.floats(-0.03, 0.03),
    pitch=st.sampled_from([0, 0.3]),
    episodes=st.lists(
        st.tuples(st.sampled_from(FAULTS), st.integers(0, 9), st.integers(1, 15)),
        min_size=3,
        max_size=8,
    ),
)
def test_the_map_pose_stays_near_the_truth_and_only_closures_move_it(speed, bend, pitch, episodes):
    truth, ticks = simulate(speed, bend, pitch, episodes)
    with tempfile.TemporaryDirectory() as folder, closing(Robot(folder)) as robot:
        messages, before = [], (np.eye(4), np.eye(4))
        for tick, arrivals in enumerate(ticks):
            messages += filter(None, arrivals)
            if tick % 5 and None not in arrivals:
                continue
            corrected, messages = robot.cycle(messages), []
            if None in arrivals:
                robot.restart()
            keyframe = robot.source.latest_keyframe
            map_T_body = robot.backend.map_T_odom @ matrix_of(keyframe.odom_T_body)
            true = truth[(keyframe.stamp - runs.START) // TICK]
            error = runs.vector(np.linalg.inv(true) @ map_T_body)
            # The odometry's own drift, and a reset's guess to within a hundredth of a radian.
            resets = sum(fault == "reset" for fault, _, _ in episodes)
            driven, veered = 0.13 * speed * tick, DRIFT * tick + 0.01 * resets
            assert np.linalg.norm(error[:3]) <= 0.02 + driven * veered
            assert np.linalg.norm(error[3:]) <= 1e-3 + veered
            assert map_T_body[2] == pytest.approx(true[2], abs=1e-3)  # level, and on the ground
            if tick and not corrected:
                moved, truly = (
                    np.linalg.inv(a) @ b for a, b in zip(before, (map_T_body, true), strict=True)
                )
                jump = runs.vector(np.linalg.inv(truly) @ moved)
                assert np.linalg.norm(jump[:3]) < 0.03 * speed and np.linalg.norm(jump[3:]) < 0.02
            before = map_T_body, true
        breaks = sum(fault in ("lost", "reset") for fault, _, _ in episodes)
        assert len(robot.source.starts) == 1 + breaks
        assert robot.sparsifier.status().retained >= (len(episodes) + 1) // 2
