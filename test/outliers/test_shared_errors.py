"""Errors that last, or that several measurements share, through the whole loop."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy.signal import lfilter

from mac_ros import Sparsifier
from mac_ros.backend.estimator import Estimator

STEP, LOOP = np.array([0.03, 0.03, 0.005]), np.array([0.05, 0.05, 0.01])


@dataclass
class Drive:
    """A planar run: each step's true length and turn, and what the sensors make of that."""

    lengths: np.ndarray
    turns: np.ndarray
    roughness: np.ndarray | float = 1.0  # on each step's noise
    closures: list = field(default_factory=list)  # from, to, measurement, sigmas
    fixes: dict = field(default_factory=dict)  # by key: a position that states 1.5 m
    seed: int = 0

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        headings = 2 + np.append(0, np.cumsum(self.turns))
        places = np.append(0, np.cumsum(self.lengths * np.exp(1j * headings[:-1])))
        self.truth = np.column_stack([places.real, places.imag])
        noise = self.rng.normal(0, STEP, (len(self.turns), 3)) * np.c_[self.roughness]
        self.steps = np.column_stack([self.lengths, 0 * self.turns, self.turns]) + noise

    def locate(self, errors):
        self.fixes = dict(enumerate(self.truth + errors))
        return self

    def play(self, every=25, watch=lambda key: None, **settings):
        sparsifier, self.estimator = Sparsifier(**settings), Estimator()
        self.most_rejected = 0
        for key, step in enumerate(self.steps, 1):
            sparsifier.add_odometry(key - 1, key, step, np.diag(STEP**2))
            for i, j, measured, sigmas in self.closures:
                if j == key:
                    sparsifier.add_loop_closure(i, j, measured, np.diag(np.square(sigmas)))
            if key in self.fixes:
                sparsifier.add_position(key, self.fixes[key], 1.5**2 * np.eye(2))
            if key % every == 0:
                self.estimator.follow(sparsifier.cycle())
                self.most_rejected = max(self.most_rejected, sparsifier.status().rejected)
                watch(key)
        self.estimator.follow(sparsifier.cycle(full=True))
        self.status, self.map = sparsifier.status(), self.estimator.trajectory().poses[:, :2]
        sparsifier.close()
        return self

    def error(self):
        return np.sqrt(np.mean(np.sum((self.map - self.truth) ** 2, axis=1)))

    def distortion(self, apart):
        """Of the distances between poses so many steps apart."""
        mapped, true = (np.hypot(*(p[apart:] - p[:-apart]).T) for p in (self.map, self.truth))
        return np.sqrt(np.mean((mapped - true) ** 2))


def streets(count=500, **more):
    return Drive(np.ones(count), np.where(np.arange(count) % 120 == 70, np.pi / 2, 0), **more)


def ring(moves, lap=60, **more):
    return Drive(moves * 1.0, moves * 2 * np.pi / lap, **more)


def close_revisits(drive, places, noise=1.0):
    for j in range(20, len(places), 2):
        earlier = np.flatnonzero(places[: j - 19] == places[j])
        if len(earlier):
            error = drive.rng.normal(0, LOOP) * np.broadcast_to(noise, len(places))[j]
            drive.closures.append((int(drive.rng.choice(earlier)), j, error, LOOP))
    return drive


def wandering(drive, memory=100):
    keep = np.exp(-1 / memory)
    white = drive.rng.normal(0, 1.5 * np.sqrt(1 - keep**2), (len(drive.truth) + 500, 2))
    return lfilter([1], [1, -keep], white, axis=0)[500:]


@pytest.mark.parametrize("seed", range(2))
def test_a_wandering_receiver_neither_bends_the_map_nor_narrows_the_covariance(seed):
    drive = streets(seed=seed)
    drive.locate(wandering(drive)).play()
    assert drive.distortion(20) < 1.5 * STEP[0] * np.sqrt(20)
    assert not drive.status.advice and drive.status.noise[1].shared_with > 3
    assert 1.2 < np.sqrt(drive.estimator.covariance(500)[0, 0]) < 4


def test_the_wander_survives_a_restart(tmp_path):
    drive = streets(200)
    drive.locate(wandering(drive, 30)).play(state_dir=str(tmp_path))
    with Sparsifier(state_dir=str(tmp_path)) as restarted:
        assert restarted.status().noise == drive.status.noise
    assert drive.status.noise[1].slow_share > 0.9


def test_white_fixes_all_count():
    drive = streets()
    drive.locate(drive.rng.normal(0, 1.5, (501, 2))).play()
    assert drive.status.noise[1].shared_with == drive.status.noise[1].slow_share == 0
    assert drive.error() < 0.5


@pytest.mark.parametrize(("first", "last"), [(1, 60), (150, 330)], ids=["at first", "for long"])
def test_fixes_that_lie_to_one_side_are_rejected_and_tear_nothing(first, last):
    drive = streets(600)
    errors = drive.rng.normal(0, 1.5, (601, 2))
    errors[first:last] += 15, 20
    drive.locate(errors).play()
    assert (drive.status.rejected, drive.status.loosened) == (last - first, 0)
    assert drive.error() < 1.5


def test_a_frozen_receiver_is_rejected():
    drive = streets()
    drive.locate(drive.rng.normal(0, 1.5, (501, 2)))
    drive.fixes.update(dict.fromkeys(range(200, 350), drive.fixes[200]))
    drive.play()
    assert drive.status.rejected > 135 and not drive.status.loosened and drive.error() < 1.2


def test_after_a_long_stand_with_a_held_fix_the_fixes_turn_the_newest_pose():
    moves = np.repeat([0.0, 1.0], [1200, 60])
    drive, misses = Drive(moves, 0 * moves, roughness=0.01 + moves), []
    errors = drive.rng.normal(0, 1.5, (1261, 2))
    errors[:1200] = 1, -1

    def watch(key):
        misses.append(np.linalg.norm(drive.estimator.pose(key)[:2] - drive.truth[key]))

    drive.fixes = {key: drive.truth[key] + errors[key] for key in range(0, 1261, 2)}
    drive.play(10, watch)
    assert drive.most_rejected == 0 and max(misses) < 4


def test_a_jump_in_altitude_leaves_east_and_north():
    sparsifier, estimator, rng = Sparsifier(), Estimator(), np.random.default_rng(0)
    for key in range(1, 201):  # the wheels are 5% too large, so only the fixes give the length
        sparsifier.add_odometry(
            key - 1, key, [1.05, 0, 0, 0, 0, 0, 1], np.diag([0.01] * 3 + [1e-6] * 3)
        )
        altitude = 200.0 if key > 150 else 0.0
        sparsifier.add_position(key, rng.normal([key, 0, altitude], 0.3), 0.09 * np.eye(3))
        if key % 20 == 0:
            estimator.follow(sparsifier.cycle())
    east, north, up = estimator.trajectory().poses[-1, :3]
    assert sparsifier.status().rejected == 0
    assert abs(east - 200) < 1 and abs(north) < 0.5 and abs(up) < 3


def test_standing_teaches_nothing_about_driving():
    moves = np.repeat([0, 1], [400, 150])
    places, quiet = np.append(0, moves.cumsum()) % 60, np.append(0.1, 0.1 + 0.9 * moves)
    drive = close_revisits(ring(moves, roughness=0.01 + moves), places, quiet).play(10)
    assert drive.most_rejected == 0 and not drive.status.advice


def test_a_rough_floor_locks_no_closure_out():
    moves = np.ones(400)
    drive = ring(moves, roughness=np.where(np.arange(400) > 280, 8, 1))
    assert close_revisits(drive, np.arange(401) % 60).play(5).most_rejected <= 6  # of 60


def test_closures_that_only_name_a_place_do_not_shrink_the_map():
    drive = ring(np.ones(300))
    for place in range(2, 58, 3):
        visits = place + 60 * np.arange(5) + drive.rng.integers(-1, 2, 5)
        pairs = [(a, b) for a in visits.tolist() for b in visits.tolist() if a < b]
        drive.closures += [(a, b, (0, 0, 0), (1, 1, 0.3)) for a, b in pairs]
    drive.play(50)
    assert drive.distortion(30) < 0.3 and not drive.status.advice


def test_a_distant_view_does_not_stop_the_robot():
    drive = streets(360)
    for j in (*range(45, 65, 2), *range(150, 170, 2), *range(270, 290, 2)):
        claim = drive.rng.normal(0, [0.3, 0.3, 0.05])
        drive.closures.append((j - int(drive.rng.integers(15, 25)), j, claim, (0.4, 0.4, 0.1)))
    drive.play()
    assert (drive.status.rejected, drive.status.loosened) == (30, 0)


def test_a_kidnapping_on_a_ring_is_no_bias_of_a_whole_turn():
    keys = np.arange(601)
    places = (keys + np.where(keys > 300, 100, 0)) % 200
    status = close_revisits(ring(np.ones(600), 200), places).play().status
    assert status.loosened == 1 and abs(status.noise[-1].heading_per_metre) < 1e-3


def test_a_tie_between_two_maps_is_told_until_a_closure_settles_it():
    sparsifier, noise = Sparsifier(), np.diag(LOOP**2)
    for key in range(40):
        sparsifier.add_odometry(f"a{key}", f"a{key + 1}", (1, 0, 0), np.diag(STEP**2))
        sparsifier.add_odometry(f"b{key}", f"b{key + 1}", (1, 0, 0), np.diag(STEP**2))
    sparsifier.add_loop_closure("a5", "b5", (0, 1, 0), noise)
    sparsifier.add_loop_closure("a5", "b30", (0, 1, 0), noise)
    [text] = sparsifier.cycle(full=True).status.advice
    assert "another map" in text
    for key in (15, 25, 35):
        sparsifier.add_loop_closure(f"a{key}", f"b{key}", (0, 1, 0), noise)
    status = sparsifier.cycle(full=True).status
    assert not status.advice and status.rejected == 1


@pytest.mark.parametrize("together", [False, True], ids=["sessions", "robots"])
def test_sessions_share_one_calibration_and_robots_do_not(together):
    sparsifier, rng = Sparsifier(), np.random.default_rng(0)
    moments = [(track, key) for track in (0, 1 << 48) for key in range(1, 181)]
    for track, key in sorted(moments, key=lambda moment: moment[1]) if together else moments:
        step = rng.normal([1, 0, 2 * np.pi / 60 + 0.01], STEP)
        sparsifier.add_odometry(track + key - 1, track + key, step, np.diag(STEP**2))
        if key >= 60 and key % 3 == 0 and track == 0:
            sparsifier.add_loop_closure(key - 60, key, rng.normal(0, LOOP), np.diag(LOOP**2))
    estimator = Estimator()
    estimator.follow(cycle := sparsifier.cycle(full=True))
    assert len(cycle.status.noise) == (4 if together else 3)
    lap = np.linalg.norm(estimator.pose((1 << 48) + 60)[:2])  # which no closure helps to close
    assert lap > 3 if together else lap < 1.5


def second_visit(first_key, turn, seed=0):
    """A ring with fixes, and then a drive that starts so many radians round it. Gives each cycle's
    rejections and the error of its newest pose."""
    rng, sparsifier, estimator = np.random.default_rng(seed), Sparsifier(), Estimator()
    each = 2 * np.pi / 200
    step = 20 * np.sin(each), 20 * (1 - np.cos(each)), each
    keys = np.append(np.arange(400), first_key + np.arange(40)).tolist()
    angles = np.append(each * np.arange(400), turn + each * np.arange(40))
    places = 20 * np.column_stack([np.sin(angles), 1 - np.cos(angles)])
    results = []
    for count, (key, place) in enumerate(zip(keys, places, strict=True)):
        if key - 1 in keys:
            sparsifier.add_odometry(key - 1, key, rng.normal(step, STEP), np.diag(STEP**2))
        if count % 5 == 0:
            sparsifier.add_position(key, rng.normal(place, 0.05), 0.05**2 * np.eye(2))
        if count >= 399 and count % 10 == 9:
            estimator.follow(cycle := sparsifier.cycle())
            results.append((cycle.status.rejected, np.linalg.norm(estimator.pose(key)[:2] - place)))
    return np.array(results).T


@pytest.mark.parametrize("turn", [2.2, 3.1])
def test_four_fixes_turn_a_new_session_however_it_lies(turn):
    rejected, errors = second_visit(1 << 48, turn)
    assert not rejected[2:].any() and errors[2:].max() < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_a_few_fixes_after_a_kidnapping_do_not_condemn_all_earlier_ones(seed):
    rejected, _ = second_visit(400, 2.2, seed)
    assert rejected.max() <= 8


@pytest.mark.parametrize("turn", [1.0, 2.5, 3.1])
def test_fixes_turn_a_robot_whose_heading_has_slipped(turn):
    drive = Drive(np.ones(360), np.where(np.arange(360) % 50 == 49, np.pi / 2, 0))
    drive.steps[310, 2] += turn
    drive.locate(drive.rng.normal(0, 1.5, (361, 2))).play(every=10)
    assert np.linalg.norm(drive.estimator.pose(360)[:2] - drive.truth[360]) < 2


def test_odometry_that_repeats_the_steps_does_not_make_them_look_exact():
    sparsifier, rng = Sparsifier(), np.random.default_rng(0)
    steps = rng.normal([1, 0, 2 * np.pi / 60], STEP, (400, 3))
    for key in range(2, 400):
        (x, y, turn), (ahead, aside, more) = steps[key - 1], steps[key]
        both = x + 1j * y + np.exp(1j * turn) * (ahead + 1j * aside)
        sparsifier.add_odometry(key - 1, key, steps[key], np.diag(STEP**2))
        if key > 2:
            motion = both.real, both.imag, turn + more
            sparsifier.add_odometry(key - 2, key, motion, np.diag(2 * STEP**2))
        if key > 60 and key % 2 == 0:
            sparsifier.add_loop_closure(key - 60, key, rng.normal(0, LOOP), np.diag(LOOP**2))
        if key % 20 == 19:
            status = sparsifier.cycle().status
    closures, _, odometry = status.noise
    assert status.rejected == 0 and closures.translation < 1.5
    assert min(odometry.translation, odometry.rotation) > 0.5
