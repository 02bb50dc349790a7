"""Solve a changing graph on its skeleton: only its new nodes, all by iSAM2, or all in batch."""

from contextlib import suppress

import gtsam
import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray
from mac_ros.backend import batch, gtsam_objects, kernel
from mac_ros.backend.contraction import Contraction
from mac_ros.backend.isam import Isam
from mac_ros.backend.least_squares import LeastSquares
from mac_ros.backend.settings import BackendSettings
from mac_ros.errors import SolveError
from mac_ros.skeleton.pose_graph import PoseGraph
from mac_ros.skeleton.skeleton import Estimate, no_estimate

_LARGE_TURN = 1.5  # radians of error from which a descent may close a loop the wrong way round
_FEW_CLOSURES = 10  # new at once, which iSAM2 takes whatever it holds
_URGENT = 4.0  # excess of a bend that cannot wait for the next solve
_TURNOVER = 16  # factors that iSAM2 may have seen for each that it holds, before it starts anew
_KNOT_LIFE = 2  # changes of closures for each node, after which the knots are found anew
_ROUNDING = 1e-3  # of a cost
# Well-chosen closures tie everything to everything, so each makes iSAM2 redo a dense root.
_LARGE = 250  # closures from which the old nodes are held still while new ones merely agree
_BACKLOG = 0.25  # share of the closures that may change meanwhile; the map is about half that worse
_AGREEMENT = 6.0  # rise in cost, over that of an average closure, up to which a new one agrees
_ROUGH, _FINE = 0.15, 0.005  # share of the cost; a step that gains less leaves a fifth of that
_GTSAM_ERRORS = RuntimeError, IndexError, ValueError


class Solver:
    """Solves for the odometry and the retained closures. Knots are the nodes inside bent chains."""

    def __init__(self, graph: PoseGraph, settings: BackendSettings) -> None:
        self._graph, self._settings, self._isam = graph, settings, Isam()
        self._knots = np.zeros(0, np.intp)
        self._turnover = 0  # closures changed since there were no knots
        self._turners = np.zeros(0, np.uint64)  # names of closures that came with a large turn
        self.estimate = no_estimate(graph.odometry)
        self.contraction: Contraction | None = None
        self.anchors = np.zeros(0, np.intp)  # for each component, a node
        self.cost, self.converged, self.solved, self.recoveries = 0.0, True, False, 0
        self.backlog = 0  # closures added or removed since all nodes last moved
        self.rough = False  # whether a large graph has been left short of its optimum
        self.worst_new = 0.0  # the largest χ² among the factors that the last solve added

    def solve(self, catch_up: bool = False) -> bool:
        """True if that took no batch solve. After a SolveError the estimate is a guess."""
        incremental, first, self.worst_new = True, True, 0.0
        if self.contraction and self._isam.slots_used > _TURNOVER * (len(self.contraction.i) + 64):
            self._isam = Isam()
        if self._turnover > _KNOT_LIFE * (len(self._knots) + len(self.estimate.nodes)):
            self._knots, self._turnover = self._knots[:0], 0  # most have lost their reason
        while True:
            try:
                incremental &= self._solve(catch_up)
            except np.linalg.LinAlgError as error:
                raise SolveError(f"the graph's noise spans too wide a range: {error}") from error
            now = self.contraction
            assert now
            if not self.backlog:  # or they were seen to agree
                self.worst_new = max(self.worst_new, now.terms.chi2[now.new].max(initial=0))
            rows, excess = now.bent(self.estimate.nodes)
            self._knots = np.concatenate([self._knots, rows])
            if excess <= (_URGENT if (first and incremental) or len(now.slots) >= _LARGE else 1):
                return incremental
            first = False

    def _solve(self, catch_up: bool) -> bool:
        graph, group, earlier, old = self._graph, self._graph.group, self.contraction, self.estimate
        slots, warm, self.solved = np.flatnonzero(graph.closures.retained), self.solved, False
        self._knots = graph.odometry.present(self._knots)
        now = Contraction(graph, slots, self._knots, earlier, self._settings)
        nodes = old.carried_to(now.skeleton, graph.ties(), graph.closures.motions(slots)).nodes
        anchors, before = now.anchors(), old.skeleton.rows[self.anchors]
        # Iterating from the old estimate is sound unless pieces met or a loop is far from closed.
        if not (steady := np.array_equal(now.skeleton.rows[anchors], before)):
            survivors = graph.odometry.present(before)
            warm = (
                warm
                and len(survivors) > 0
                and bool(np.isin(survivors, now.skeleton.rows[anchors]).all())
            )
            steady = bool(np.abs(nodes[anchors] - group.identity).max(initial=0) < 1e-6)
            nodes = (
                nodes if steady else group.inverse(nodes[anchors])[now.components.labels] @ nodes
            )
        self.contraction, self.anchors, self.estimate = now, anchors, Estimate(now.skeleton, nodes)

        new, closures = np.flatnonzero(now.new), np.flatnonzero(now.new & now.closure)
        errors = now.errors(nodes, new)
        now.terms.chi2[new] = now.chi2(errors, new)
        far = self._may_be_wound(now, earlier, group.angle(errors[now.closure[new]]))
        changes = 2 * len(closures) + (len(earlier.slots) if earlier else 0) - len(slots)
        large, solved, self._turnover = len(slots) >= _LARGE, None, self._turnover + changes
        guess = nodes
        if warm and steady and not far:
            free = old.skeleton.lacks(now.skeleton.rows)
            free[anchors] = False
            guess = _with_ends_placed(now, free, nodes, closures)
            if not large:
                few = len(closures) <= max(_FEW_CLOSURES, len(slots) / 2)
                solved = self._by_isam(now, guess) if few and not catch_up else None
            elif not catch_up and self.backlog + changes <= _BACKLOG * len(slots):
                solved = self._locally(now, free, guess, len(closures))
                self.backlog, self.rough = self.backlog + changes, True
        if not (incremental := solved is not None):
            self.rough = large and warm and not (far or catch_up)
            solved = self._in_batch(now, guess, warm, far)
            self._isam, self.backlog = Isam(), 0
        assert solved is not None
        self.estimate, self.solved = Estimate(now.skeleton, solved), True
        self.cost = kernel.cost(now.terms.chi2, now.closure, self._settings)
        return incremental

    def _may_be_wound(
        self, now: Contraction, earlier: Contraction | None, turns: FloatArray
    ) -> bool:
        """Whether a loop may be closed the wrong way round, which no descent undoes.

        That is so when a closure comes that misses by a large turn, and again when it goes, or when
        one goes that was judged false. `turns` are the new closures' errors.
        """
        closures, stay = self._graph.closures, now.find(self._turners) >= 0
        came = now.names[now.new & now.closure][turns >= _LARGE_TURN]
        self._turners = np.concatenate([self._turners[stay], came])
        condemned = earlier and (closures.refused & ~closures.retained)[earlier.slots].any()
        return bool(len(came) or not stay.all() or condemned)

    def _locally(
        self, now: Contraction, free: BoolArray, guess: FloatArray, closures: int
    ) -> FloatArray | None:
        """Move the new nodes alone, if that costs no more than closures usually do."""
        touched = np.flatnonzero(free[now.i] | free[now.j])
        involved = np.unique([now.i[touched], now.j[touched]])
        involved = involved[now.keys[involved].argsort()]
        nodes = guess.copy()
        chi2 = now.terms.chi2.copy()
        still = involved[~free[involved]]
        factors = now.terms.factor[touched].tolist()
        factors += gtsam_objects.held_still(now.keys[still], guess[still])
        parameters = gtsam.GaussNewtonParams()
        parameters.setRelativeErrorTol(_FINE)
        if len(touched):
            try:
                values = gtsam_objects.to_values(now.keys[involved], guess[involved])
                values = gtsam.GaussNewtonOptimizer(
                    gtsam_objects.factor_graph(factors), values, parameters
                ).optimize()
                nodes[involved] = gtsam_objects.from_values(values, now.graph.group.planar)
            except _GTSAM_ERRORS:
                return None
            nodes[still] = guess[still]
            chi2[touched] = now.chi2(now.errors(nodes, touched), touched)
        rise = kernel.cost(chi2, now.closure, self._settings) - self.cost
        usual = (closures + 2) * self.cost / len(now.slots)
        if rise > _AGREEMENT * usual + _ROUNDING or self._strained(now, chi2):
            return None
        now.terms.chi2[:] = chi2
        return nodes

    def _by_isam(self, now: Contraction, guess: FloatArray) -> FloatArray | None:
        try:
            solved = self._isam.update(now, guess, self.anchors)
        except _GTSAM_ERRORS:
            self.recoveries += 1
            return None
        if solved is None:
            return None
        chi2 = now.chi2(now.errors(solved))
        worse = self._is_worse(now, kernel.cost(chi2, now.closure, self._settings))
        if worse or self._strained(now, chi2):
            return None
        now.terms.chi2[:], self.converged, self.rough, self.backlog = chi2, True, False, 0
        return solved

    def _in_batch(self, now: Contraction, nodes: FloatArray, warm: bool, far: bool) -> FloatArray:
        """From the old estimate, afresh or both."""
        self.converged, group, settings = True, now.graph.group, self._settings
        if not len(now.i):
            return nodes
        problem = LeastSquares(now.edges())
        order = now.keys.argsort()
        between = now.terms.factor.tolist()
        order = order[np.isin(now.keys[order], problem.keys)]  # a lone node stays at the origin
        solution = None
        if warm:
            enough = (
                (_ROUGH if self.rough else _FINE) if len(now.slots) >= _LARGE and not far else None
            )
            with suppress(SolveError):
                solution = batch.refine(
                    problem, between, group.to_rows(nodes[order]), settings, None, enough
                )
        if solution is None:
            solution = batch.solve_afresh(problem, between, settings)
        elif (
            far
            or not solution.converged
            or self._is_worse(now, solution.cost)
            or self._strained(now, problem.chi2(solution.trajectory.poses))
        ):
            with suppress(SolveError):
                solution = batch.solve_afresh(problem, between, settings, solution)
        nodes, self.converged = nodes.copy(), solution.converged
        nodes[order] = group.from_rows(solution.trajectory.poses)
        now.terms.chi2[:] = now.chi2(now.errors(nodes))
        return nodes

    def _is_worse(self, now: Contraction, cost: float) -> bool:
        """Than leaving all where it was, which may have been to disbelieve a new closure."""
        untouched = kernel.cost(now.terms.chi2, now.closure, self._settings)
        return cost > untouched * (1 + _ROUNDING) + _ROUNDING

    def _strained(self, now: Contraction, chi2: FloatArray) -> bool:
        """Whether the kernel has all but switched off a new closure."""
        trust = kernel.trust(chi2[now.new], now.closure[now.new], self._settings)
        return bool((trust < kernel.STRAINED).any())


def _with_ends_placed(
    now: Contraction, free: BoolArray, nodes: FloatArray, closures: IndexArray
) -> FloatArray:
    """A new closure places an end that only odometry has placed, or the kernel would mute it."""
    guess, b_T_a = nodes.copy(), now.terms.b_T_a
    earlier = closures[free[now.i[closures]] & ~free[now.j[closures]]]
    guess[now.i[earlier]] = nodes[now.j[earlier]] @ b_T_a[earlier]
    later = closures[free[now.j[closures]]]
    guess[now.j[later]] = guess[now.i[later]] @ now.graph.group.inverse(b_T_a[later])
    return guess
