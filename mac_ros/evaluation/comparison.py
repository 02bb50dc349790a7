"""Run methods and budgets on one graph, and measure what each does to the trajectory."""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, KeyArray
from mac_ros.backend.estimator import Estimator
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.solver import SolvedGraph, cost_of, solve
from mac_ros.errors import SolveError
from mac_ros.estimation.evidence import Evidence
from mac_ros.estimation.least_squares import LeastSquares
from mac_ros.estimation.noise import SensorNoise, sensor_named
from mac_ros.evaluation.batch import run_batch, screened
from mac_ros.evaluation.certificate import certify
from mac_ros.evaluation.figures import Figures
from mac_ros.evaluation.learnt import as_learnt
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.evaluation.payoff import KeepAllFigures
from mac_ros.evaluation.playback import OnlineRun, run_keep_all, run_online
from mac_ros.evaluation.revisits import revisit_gap
from mac_ros.formats.recording import Recording
from mac_ros.geometry.groups import PLANE
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.absolute import TESTED, kinds_of, locates
from mac_ros.graph.edges import (
    Edges,
    arrival_order,
    concatenated,
    editions,
    index_poses,
    is_planar,
)
from mac_ros.graph.placement import in_map
from mac_ros.online.settings import SparsifierSettings
from mac_ros.outliers.offline import Verdict
from mac_ros.selection.uncertainty import graph_heading_sigma

_WARM_UP = 500  # edges


@dataclass(frozen=True)
class Trial:
    """One run to make. In batch, only the selection's settings and `budget` count."""

    settings: SparsifierSettings
    online: bool = False
    every: int | None = None
    period: float | None = None
    label: str = ""  # in place of the method's name


@dataclass(frozen=True)
class Run:
    figures: Figures
    ids: KeyArray  # of the odometry and the retained closures
    trajectory: Trajectory  # of the sparse graph
    refined: Trajectory | None  # over the dropped closures too
    online: OnlineRun | None = None
    kept: BoolArray | None = None  # in batch, over all edges: repeated lines share an id


@dataclass
class Comparison:
    """Errors are against `truth`, or without one against the full graph's solution.

    With `judging`, the full graph is without the closures that those settings find false, and is
    solved with the noise that was learnt. So are the runs, unless the settings switch the screen
    off. Each is then also refined, as the back end does it.
    """

    recording: Recording
    backend: BackendSettings
    truth: Trajectory | None = None
    certify: bool = False
    judging: SparsifierSettings | None = None
    runs: list[Run] = field(default_factory=list)
    keep_all: KeepAllFigures | None = None

    def __post_init__(self) -> None:
        # In order of arrival, so that neither a file's line order nor its format matters.
        self.edges = self.recording.edges[arrival_order(self.recording.edges)]
        self.closures = int(self.edges["closure"].sum())
        self.verdict = Verdict(self.edges, np.zeros(len(self.edges), bool), [], [])
        self._allowed, self._noise = ~self.verdict.false, self.verdict.noise
        self._absolute = self.recording.absolute  # those that are believed
        if judging := self.judging:
            self.verdict, self._absolute = screened(
                self.edges, self.recording, judging.screen_sigmas
            )
            self.verdict = self.verdict._replace(noise=tuple(map(_briefly, self.verdict.noise)))
            if judging.screen:
                self.edges, self._allowed = self.verdict.edges, ~self.verdict.false
                self._noise = self.verdict.noise
        self._sound = self.verdict.edges[~self.verdict.false]
        self._full_graph = _rounded(as_learnt(self._sound, self.verdict.noise))
        self.problem = LeastSquares.of(self._full_graph)
        with suppress(
            SolveError
        ):  # the first solve of a process also pays for loading GTSAM's code
            solve(self._sound[:_WARM_UP], self.backend)
        self.full = self._solve(self._sound, self.verdict.noise)
        cost = cost_of(self._full_graph, self.full.trajectory, self.backend)
        self.full = replace(self.full, cost=cost)  # to the last bit as the runs' full_cost
        self.reference = self.truth or self.full.trajectory
        self.full_error = self._errors(self.full.trajectory).get("ate_rmse") if self.truth else None
        self.poses, self.components = len(self.problem.keys), len(self.problem.gauge.anchors)
        self.candidates = int(self.edges["closure"][self._allowed].sum())

    def run(self, trials: Sequence[Trial], progress: Callable[[int], object]) -> None:
        for trial in trials:
            self.runs.append(self._online(trial) if trial.online else self._batch(trial))
            progress(1)

    def run_rival(self, every: int | None, period: float | None) -> None:
        try:
            seconds, trajectory = run_keep_all(self.recording, every, period)
        except SolveError as error:
            self.keep_all = KeepAllFigures(failure=str(error))
            return
        ate = self._errors(self._in_map(trajectory, self.edges)).get("ate_rmse")
        self.keep_all = KeepAllFigures(sum(seconds), max(seconds, default=0.0), ate)

    def probe(self, settings: SparsifierSettings) -> Figures:
        """A batch run that is not certified, refined or listed among the runs."""
        plain = copy.copy(self)
        plain.certify = False
        return plain._batch(Trial(settings), refine=False).figures

    def _batch(self, trial: Trial, refine: bool = True) -> Run:
        settings, recording = trial.settings, self.recording
        allowed, kept = self.edges[self._allowed], self._allowed.copy()
        result = run_batch(
            allowed, settings, settings.budget, recording.pins(allowed), recording.stay_joined
        )
        kept[kept], selection = result.kept, result.selection
        graph = self.edges[kept]
        whole = self._noise == self.verdict.noise
        whole &= np.array_equal(editions(graph), editions(self._sound))
        solution = self.full if whole else self._solve(graph, self._noise)
        refined = None
        if refine and self.judging:
            refined = solution.trajectory if whole else self._refined(graph, allowed)
        figures = self._figures(
            trial,
            graph,
            solution,
            refined,
            budget=settings.budget,
            lambda2=selection.lambda2,
            upper_bound=selection.upper_bound,
            components=selection.components,
            solve_seconds=result.seconds,
            rejected=int((~self._allowed).sum()) or None,
        )
        return Run(figures, graph["id"].copy(), solution.trajectory, refined, kept=kept)

    def _refined(self, graph: Edges, believed: Edges) -> Trajectory:
        """What a back end makes of one cycle that brings all of this."""
        estimator = Estimator(self.backend)
        estimator.starts = self.recording.starts
        closures = concatenated([believed[believed["closure"]], self._absolute])
        closures = closures[np.sort(np.unique(closures["id"], return_index=True)[1])]
        estimator.take_whole(graph, Evidence(closures, closures["id"][:0], self._noise))
        return self._in_map(estimator.trajectory(), believed)

    def _online(self, trial: Trial) -> Run:
        result = run_online(
            self.recording,
            trial.settings,
            every=trial.every,
            period=trial.period,
            backend=self.backend,
        )
        assert result.trajectory is not None  # there was a back end
        graph, status = result.graph, result.status
        solution = self._solve(graph, status.noise if self.judging else ())
        solution = replace(
            solution,
            converged=solution.converged and result.converged,
            seconds=sum(step.backend_seconds for step in result.history),
        )
        refined = self._in_map(result.trajectory, self._sound) if self.judging else None
        figures = self._figures(
            trial,
            graph,
            solution,
            refined,
            budget=status.budget,
            lambda2=status.lambda2,
            upper_bound=status.upper_bound,
            components=status.components,
            solve_seconds=sum(step.select_seconds for step in result.history),
            evictions=status.evictions,
            rejected=status.rejected,
            cpu_seconds=sum(step.cpu_seconds for step in result.history),
            slowest_cycle_seconds=max((step.cpu_seconds for step in result.history), default=0.0),
        )
        return Run(figures, graph["id"].copy(), solution.trajectory, refined, result)

    def _solve(self, edges: Edges, noise: tuple[SensorNoise, ...]) -> SolvedGraph:
        learnt = as_learnt(edges, noise)
        priors = self._absolute[np.isin(self._absolute["target"], index_poses(edges)[0])]
        priors["information"][TESTED[kinds_of(priors)]] /= _variances_over_stated(noise)
        if self.certify and len(priors) == 1:  # it only sets the frame
            priors = priors[:0]
        solution = solve(concatenated([_rounded(learnt), priors]), self.backend)
        if self.certify and len(priors):  # which SE-Sync's proof does not cover
            solution = replace(solution, certified=False)
        elif self.certify and len(edges):
            solution = certify(learnt, solution, self.backend, stated=edges)
        return replace(solution, trajectory=self._in_map(solution.trajectory, edges))

    def _in_map(self, trajectory: Trajectory, edges: Edges) -> Trajectory:
        """In the map that the nodes would give."""
        starts = {} if locates(self._absolute).any() else self.recording.starts
        if not (starts and np.array_equal(trajectory.keys, index_poses(edges)[0])):
            return trajectory
        level = np.intersect1d(self._absolute["target"], trajectory.keys)  # all are tilts
        return in_map(
            trajectory, edges, starts, level=() if is_planar(edges).all() else level.tolist()
        )

    def _errors(self, trajectory: Trajectory) -> dict[str, Any]:
        shared = np.isin(trajectory.keys, self.reference.keys).sum()
        return asdict(trajectory_errors(trajectory, self.reference)) if shared >= 2 else {}

    def _figures(
        self,
        trial: Trial,
        graph: Edges,
        solution: SolvedGraph,
        refined: Trajectory | None,
        **selected: Any,
    ) -> Figures:
        trajectory = solution.trajectory
        measured = self._errors(trajectory)
        if refined:
            measured["refined_ate_rmse"] = self._errors(refined).get("ate_rmse")
        if self.judging:
            measured["heading_sigma"] = graph_heading_sigma(
                [graph[name] for name in ("source", "target", "weight")]
            )
            unused = self._sound[self._sound["closure"] & ~np.isin(self._sound["id"], graph["id"])]
            measured["revisit_gap"] = revisit_gap(unused, trajectory)
            measured["revisit_gap_full"] = revisit_gap(unused, self.full.trajectory)
        if np.array_equal(trajectory.keys, self.problem.keys):  # a pose may hang on dropped edges
            measured["full_cost"] = cost_of(self._full_graph, trajectory, self.backend)
        return Figures(
            method=trial.label or trial.settings.method,
            percent=100 * min(selected["budget"] / self.closures, 1) if self.closures else 100.0,
            retained=int(graph["closure"].sum()),
            backend_seconds=solution.seconds,
            converged=solution.converged,
            certified=solution.certified,
            certified_objective=solution.certified_objective,
            **selected,
            **measured,
        )


def _variances_over_stated(noise: tuple[SensorNoise, ...]) -> FloatArray:
    """6 × 6, for the absolute measurements."""
    learnt = sensor_named("absolute", noise)
    sigmas = np.repeat([learnt.translation, learnt.rotation], 3)
    return np.outer(sigmas, sigmas) * (1 + learnt.shared_with)


def _briefly(noise: SensorNoise) -> SensorNoise:
    """To four digits, which is more than the data tell, and for the same reason as _rounded."""
    figures: dict[str, Any] = {
        name: float(f"{value:.4g}")
        for name, value in asdict(noise).items()
        if isinstance(value, float)
    }
    return replace(noise, **figures)


def _rounded(edges: Edges) -> Edges:
    """The edges to nine digits, so that a file and a bag made from it give the very same poses.

    They differ in the last bit, which GTSAM's solver would magnify to micrometres.
    """

    def nine_digits(values: FloatArray) -> FloatArray:
        mantissa, exponent = np.frexp(values)
        return np.ldexp(np.round(mantissa * 2.0**30), exponent - 30)

    edges, axes = edges.copy(), PLANE if is_planar(edges).all() else np.arange(6)
    block = (slice(None), axes[:, None], axes)
    root = nine_digits(np.linalg.cholesky(edges["information"][block]))  # stays definite
    edges["information"][block] = root @ root.transpose(0, 2, 1)
    edges["pose"], edges["weight"] = nine_digits(edges["pose"]), nine_digits(edges["weight"])
    edges["pose"][:, 3:] /= np.linalg.norm(edges["pose"][:, 3:], axis=1, keepdims=True)
    return edges
