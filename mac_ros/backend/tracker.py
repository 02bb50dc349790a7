"""Keep an estimate of every pose up to date, by the cheapest of three steps that serves.

1. The newest poses are fitted to their constraints, while all older ones are held still.
2. If that fails, or the map is in doubt, GTSAM solves the skeleton of the retained closures.
3. After that, and whenever the graph has grown by a quarter, all poses are refined.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.backend.growth import Growth
from mac_ros.backend.pieces import Pieces
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.solver import Solver
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.least_squares import LeastSquares, linearised, squared
from mac_ros.estimation.noise import NoiseModel
from mac_ros.estimation.reckoning import Reckoning
from mac_ros.estimation.refinement import Refined, Refinement
from mac_ros.estimation.window import fit_window
from mac_ros.graph.links import with_room
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.graph.skeleton import Skeleton
from mac_ros.selection.rounding import evenly_spaced

_OVERLAP = 8  # poses that are fitted again with the next window, so that its start can give way
# Poses in the longest window, which takes a few milliseconds. A closure that comes later than that
# waits for a refinement. Fixes always get it, since it takes many to show a heading.
_LONGEST = 500
_BURST = 1500  # new constraints, beyond which a window's factor may turn dense
_AGREEMENT = 4.0  # times the usual χ², up to which a window agrees with the map
_MUTED = 100.0  # χ² at which the kernel leaves a closure a twelfth of its weight
_SOME = 100  # constraints of each further kind in a skeleton; more cost GTSAM's time
_MESH = 100  # nodes spread along the odometry, which keep each chain's bend small
_ROUGH_STEPS = 4  # of a refinement that is not the last
_ROUGH_GAIN = 0.02  # share of the cost; a refinement will finish what a step that gains less leaves

Retained = Callable[[], KeyArray]  # gives the ids of the retained closures, when they are needed


class Job(NamedTuple):
    """A refinement that may run on any thread, and the state of the tracker that it starts from."""

    run: Callable[[], Refined]
    final: bool
    version: int
    revision: int
    serial: int


class Tracker:
    def __init__(self, graph: PoseGraph, settings: BackendSettings, version: int = 0) -> None:
        self._graph = graph
        self._settings = settings
        self._noise = NoiseModel()
        self.poses: FloatArray = np.zeros((0, *graph.group.identity.shape))  # by row
        self._room: FloatArray = self.poses  # of which `poses` is the start
        self._fitted = 0  # rows that a window has covered
        self._serial = 0  # of the first constraint that is not yet taken in
        self._revision = 0  # counts the changes of the optimum
        self._optimal_revision = 0  # the one that the poses are the optimum of
        self._growth = Growth(graph)
        self.pieces = Pieces(graph)
        self.version = version  # counts the changes that moved all poses
        self.doubted = False  # the map may be in the wrong basin, until the skeleton is solved
        self.cost = 0.0
        self.converged = True

    @property
    def noise(self) -> NoiseModel:
        self._noise = self._noise.covering(self._graph.odometry)
        return self._noise

    @property
    def optimal(self) -> bool:
        return self._revision == self._optimal_revision

    def learn(self, noise: NoiseModel) -> None:
        """Under another bias, a loop may be wound the wrong way round."""
        if not np.array_equal(noise.bias[noise.by_track], self.noise.bias[self.noise.by_track]):
            self.doubted = True
        if noise.sensors() != self.noise.sensors():
            self._revision += 1
        self._noise = noise

    def note_removal(self, supporting: bool) -> None:
        """Some of the graph's measurements have gone. The map rested on `supporting` ones."""
        self.doubted |= supporting
        self._revision += 1
        self.pieces.note_removal()

    def note_failure(self) -> None:
        """An update has ended half way."""
        self.doubted = True

    def note_pins(self, pinned: KeyArray) -> bool:
        """Gives whether these differ from the graph's. One that the kernel mutes shakes the map."""
        before = self._graph.constraints.pinned
        if np.array_equal(pinned, before):
            return False
        if not self.doubted:
            self.doubted = bool((self.chi2(np.setdiff1d(pinned, before)) > _MUTED).any())
        self._revision += 1
        return True

    def chi2(self, ids: KeyArray) -> FloatArray:
        """Of these closures, at the estimate."""
        factors = self.noise.constraints(self._graph, self._graph.constraints.find(ids))
        return squared(linearised(self._graph.group, factors, self.poses).residual)

    def update(self, retained: Retained) -> bool:
        """Take in what the graph has gained or lost. Gives whether the map was started afresh."""
        constraints = self._graph.constraints
        fresh = constraints.since(self._serial)
        self._serial = constraints.added
        self.doubted |= self.pieces.update(fresh, len(self.poses))
        self._reckon()
        if not (self.doubted or len(fresh)):
            return False
        self._revision += 1
        return self._take_in(fresh, retained)

    def refinement(self, final: bool) -> Job | None:
        """The one that is due. A `final` one goes on until it converges."""
        if self.optimal or self.doubted or not (final or self._growth.due):
            return None
        self._growth.restart(self.poses)
        starts = [self.poses.copy()]
        steps = self._settings.max_iterations if final else _ROUGH_STEPS
        graph, noise, kernel = self._graph.frozen(), self.noise, self._settings.robust_kernel

        def run() -> Refined:
            return Refinement(graph, noise, kernel).run(starts, steps, rough=not final)

        return Job(run, final, self.version, self._revision, self._serial)

    def adopt(self, job: Job, refined: Refined, retained: Retained) -> None:
        """Poses that came meanwhile move with the last refined one, and are fitted again."""
        if job.version != self.version:
            return
        odometry, count = self._graph.odometry, len(refined.poses)
        poses = np.concatenate([refined.poses, self.poses[count:]])
        for rows in odometry.runs_from(count):
            before = odometry.previous[rows[:1]]
            poses[rows] = poses[before] @ odometry.group.inverse(self.poses[before]) @ poses[rows]
        self._move_all(poses)
        self._fitted = min(self._fitted, count)
        self.cost = refined.cost
        self.converged = refined.converged or not job.final
        if job.final:
            self._optimal_revision = job.revision
        fresh = self._graph.constraints.since(job.serial)
        if len(fresh):
            self._take_in(fresh, retained)

    def skeleton_constraints(self, retained: KeyArray, others: int) -> IndexArray:
        """The retained, the ties, some of the `others`, and whatever else holds pieces together."""
        constraints = self._graph.constraints
        chosen = [
            constraints.find(retained),
            np.flatnonzero(~constraints.is_closure),
            _some(np.flatnonzero(constraints.locates()), max(others, _SOME)),
            _some(np.flatnonzero(constraints.is_tilt()), max(others, _SOME)),
            _some(np.flatnonzero(~constraints.is_tilt()), others),
            self.pieces.joins(),
        ]
        return np.unique(np.concatenate(chosen))

    def _take_in(self, fresh: IndexArray, retained: Retained) -> bool:
        was_doubted = self.doubted
        self.doubted = True  # and stays so, if a step fails
        afresh = False
        if was_doubted or len(fresh) > _BURST or not self._fit_newest(fresh):
            newest = _some(fresh[~self._graph.constraints.is_tilt(fresh)], _SOME)
            afresh = self._solve_skeleton(retained(), newest, check=was_doubted)
        self.doubted = False
        self._growth.note(fresh, self.poses)
        return afresh

    def _move_all(self, poses: FloatArray) -> None:
        """A new array, so that the old one stays as it is for those who read it."""
        self.poses = self._room = poses
        self.version += 1

    def _reckon(self) -> None:
        """Dead reckoning for the new poses."""
        odometry, first = self._graph.odometry, len(self.poses)
        self._room = with_room(self._room, odometry.length)
        self.poses = self._room[: odometry.length]
        self.poses[first:] = odometry.group.identity
        for rows in odometry.runs_from(first):
            steps = self.noise.steps(odometry, rows)
            self.poses[rows] = odometry.group.accumulated(self.poses[steps.i[0]], steps.i_T_j)

    def _fit_newest(self, fresh: IndexArray) -> bool:
        """Gives whether the newest poses alone can satisfy these constraints."""
        graph, constraints = self._graph, self._graph.constraints
        later = np.maximum(constraints.i[fresh], constraints.j[fresh])
        first = self._fitted - _LONGEST
        if not constraints.locates(fresh).any():
            first = int(later.min(initial=self._fitted, where=later > first)) - _OVERLAP
        first = max(first, 0)
        # Constraints come roughly in order, and a pose seldom has more than the overlap.
        near = np.arange(max(fresh[0] - _OVERLAP * (self._fitted - first), 0), fresh[0])
        near = near[np.maximum(constraints.i[near], constraints.j[near]) >= first]
        used = np.concatenate([near, fresh])
        kernel, held = self._settings.robust_kernel, self.pieces.held_rows
        window = fit_window(graph, self.noise, kernel, self.poses, first, used, held)

        usual = max(2 * self.cost / max(len(constraints) - len(fresh), 1), graph.group.dof)
        tilt = constraints.is_tilt(used)  # it closes no loop, so it has no say on the map
        cost = window.cost - kernel.cost(window.chi2[tilt], tilt[tilt])
        strained = 2 * cost > _AGREEMENT * usual * (np.count_nonzero(~tilt) + 1)
        voting = ~tilt[len(near) :]
        muted = window.chi2[len(near) :][voting] > _MUTED
        outvoted = 2 * muted.sum() < len(muted) and not muted[later[voting] < first].any()
        if voting.any() and (strained or not outvoted):
            return False
        self.poses[first:] = window.poses
        self._fitted = max(int(later.max()) + 1, self._fitted)
        self.cost += window.cost * len(fresh) / len(used)
        return True

    def _solve_skeleton(self, retained: KeyArray, fresh: IndexArray, check: bool) -> bool:
        """Gives whether the solution came from a chordal guess. `check` tries more of those."""
        graph, constraints = self._graph, self._graph.constraints
        others = _SOME if len(retained) < _SOME else 0
        used = np.union1d(self.skeleton_constraints(retained, others), fresh)
        factors = self.noise.constraints(graph, used)
        reckoning = Reckoning(graph.odometry, self.noise)
        skeleton = Skeleton(graph.odometry, factors.i, factors.j).meshed(_MESH)
        chains = reckoning.chains(*skeleton.chain_ends())[0]
        problem = LeastSquares.on(skeleton, chains.joined(factors))

        no_chain = np.zeros(len(chains.i), bool)
        robust = np.append(no_chain, constraints.robust(used))
        is_fresh = np.append(no_chain, np.isin(used, fresh))
        whole = len(used) == len(constraints)
        solver = Solver(problem, robust, self._settings, 1e-4 if whole else _ROUGH_GAIN)
        # Until something has been fitted, all pieces lie at the origin, which is no start.
        unplaced = not self._fitted and len(self.pieces.joins())
        starts = [] if unplaced else [self.poses[skeleton.rows]]
        minimum = solver.minimum(starts, is_fresh, check)

        estimate = Estimate(skeleton, reckoning, minimum.poses)
        self._move_all(estimate.at(np.arange(graph.odometry.length)))
        self._fitted = int(factors.j.max(initial=0))
        self.cost = minimum.cost * len(constraints) / max(len(used), 1)
        self.converged = minimum.converged
        if not whole:  # the map has lost what the other constraints taught it
            self._growth.make_due()
        return minimum.afresh


def _some(indices: IndexArray, count: int) -> IndexArray:
    return indices[evenly_spaced(len(indices), min(count, len(indices)))]
