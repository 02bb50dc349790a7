"""Play a recording through the Sparsifier that the node runs, with a back end behind it."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby
from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np

from mac_ros.backend.settings import BackendSettings
from mac_ros.errors import InputError
from mac_ros.formats.recording import Recording
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.covariances import NoiseSettings, in_one_dimension
from mac_ros.graph.edges import Edges, arrival_order, concatenated, index_poses, is_planar
from mac_ros.online.reports import Status
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.sparsifier import Sparsifier
from mac_ros.online.spectrum import Spectrum
from mac_ros.outliers.verdicts import Rejection, Stretch
from mac_ros.sources.source import Update
from mac_ros.spectral.threads import one_blas_thread

if TYPE_CHECKING:
    from mac_ros.backend.estimator import Estimator

DEFAULT_EVERY = 100  # poses
DEFAULT_PERIOD = 1.0  # seconds, as in the node
_VERDICT = "the back end found that the rest of the graph contradicts it"


@dataclass(frozen=True)
class PlayedCycle:
    """One cycle, with the refills that the back end's verdicts caused."""

    time: float  # seconds into the bag, or poses arrived
    status: SimpleNamespace  # those fields of the Status that were read: see run_online
    select_seconds: float
    backend_seconds: float
    cpu_seconds: float  # of taking the input in, both objects, and reading the newest pose


@dataclass(frozen=True)
class OnlineRun:
    graph: Edges  # odometry and retained closures, in one dimension
    status: Status
    history: list[PlayedCycle]
    time_unit: str  # of PlayedCycle.time: "seconds" or "poses"
    rejections: list[Rejection]
    trajectory: Trajectory | None  # None without a back end
    converged: bool
    loosened: list[Stretch]


def run_online(
    recording: Recording,
    settings: SparsifierSettings,
    *,
    every: int | None = None,
    period: float | None = None,
    backend: BackendSettings | None = None,
    progress: Callable[[int], object] | None = None,
    course: bool = True,
    finish: bool = True,
) -> OnlineRun:
    """Run a cycle every `every` poses, or every `period` seconds of a bag, and one at the end.

    By default a bag follows its clock and a file has a cycle every 100 poses. `progress` is told
    how many edges each cycle took in. With `finish` the last cycle is a batch solve, as the
    node makes one when its input rests.

    The history has each cycle's counts and, with `course`, λ₂ and the other figures that take
    work to read. The heading uncertainty takes the most, so only the last status has it.
    """
    every, period = pace_of(recording, every, period)
    estimator = None
    if backend is not None:
        from mac_ros.backend.estimator import Estimator  # only a back end needs GTSAM

        estimator = Estimator(backend, settings)
        estimator.starts = recording.starts
    names = [field.name for field in dataclasses.fields(Status) if field.name != "heading_sigma"]
    names = [name for name in names if course or not hasattr(Spectrum, name)]
    history: list[PlayedCycle] = []
    loosened: list[Stretch] = []
    with closing(Sparsifier(**dataclasses.asdict(settings))) as sparsifier:
        for ends in recording.edges[recording.pins(recording.edges)][["source", "target"]].tolist():
            sparsifier.pin(*ends)
        batches = list(_batches(recording, every, period))
        for count, (moment, updates) in enumerate(batches, 1):
            started, full = time.process_time(), finish and count == len(batches)
            for update in updates:
                if len(update.withdrawn):
                    sparsifier.withdraw(update.withdrawn)
                sparsifier.add(concatenated([update.added, update.absolute]))
            if sparsifier.dirty or full:
                last = count == len(batches)
                seconds = _settle(sparsifier, estimator, loosened, full, last)
                cpu, status = time.process_time() - started, sparsifier.status()
                # The status itself would keep this cycle's graph in memory.
                figures = SimpleNamespace(**{name: getattr(status, name) for name in names})
                history.append(PlayedCycle(moment, figures, *seconds, cpu))
            if progress:
                progress(sum(len(update.added) for update in updates))
        return OnlineRun(
            in_one_dimension(sparsifier.graph(), settings),
            sparsifier.status(),
            history,
            "poses" if period is None else "seconds",
            sparsifier.rejections(),
            estimator.trajectory() if estimator else None,
            estimator.report.converged if estimator else True,
            loosened,
        )


@one_blas_thread()
def run_keep_all(
    recording: Recording, every: int | None, period: float | None
) -> tuple[list[float], Trajectory]:
    """The same cycles for iSAM2 with every closure: the CPU seconds of each, and the result."""
    from mac_ros.evaluation.keep_all import KeepAll

    spatial = recording.edges[~is_planar(recording.edges)][:1]
    rival, seconds, held = KeepAll(planar=not len(spatial)), [], set[int]()
    for _, updates in _batches(recording, *pace_of(recording, every, period)):
        new: dict[int, np.void] = {}
        gone: list[int] = []
        for update in updates:
            for id_ in held.intersection(update.withdrawn.tolist()):
                held.remove(id_)
                gone += [id_] * (new.pop(id_, None) is None)
            ids = update.added["id"].tolist()
            new.update(
                (id_, edge) for id_, edge in zip(ids, update.added, strict=True) if id_ not in held
            )
            held.update(ids)
        added = concatenated([spatial, *(np.atleast_1d(edge) for edge in new.values())])
        added = in_one_dimension(added, NoiseSettings())[len(spatial) :]
        started = time.process_time()
        rival.update(added, np.array(gone, np.uint64))
        if (key := _newest(added)) is not None:
            rival.pose(key)
        seconds.append(time.process_time() - started)
    return seconds, rival.trajectory()


def pace_of(
    recording: Recording, every: int | None, period: float | None
) -> tuple[int | None, float | None]:
    """`every` and `period`, checked, and with exactly one of them set."""
    if every is not None and period is not None:
        raise InputError("give either --every (poses) or --period (seconds), not both")
    if every is not None and every < 1:
        raise InputError(f"--every must be at least 1 pose, not {every}")
    if period is not None and not 0 < period < 1e9:
        raise InputError(f"--period must be a positive number of seconds, not {period}")
    if recording.log is None and period is not None:
        raise InputError("only a bag has a clock for --period to follow: use --every")
    if every is None and period is None:
        return (DEFAULT_EVERY, None) if recording.log is None else (None, DEFAULT_PERIOD)
    return every, period


def _settle(
    sparsifier: Sparsifier,
    estimator: "Estimator | None",
    loosened: list[Stretch],
    full: bool,
    last: bool,
) -> tuple[float, float]:
    """Cycle until the back end objects to nothing new. Gives the seconds of each of the two."""
    selecting = estimating = 0.0
    judged: set[int] = set()  # a pinned or irrevocable closure outlives its verdict
    while True:
        started = time.perf_counter()
        cycle = sparsifier.cycle(full)
        selected = time.perf_counter()
        selecting += selected - started
        loosened += cycle.loosened
        if estimator is None:
            break
        estimator.follow(cycle)
        false = set(estimator.false_closures().tolist()) - judged
        if (key := _newest(cycle.added)) is not None:
            estimator.pose(key)
        if last and not false:
            estimator.catch_up()  # the final refinement counts in the time
        estimating += time.perf_counter() - selected
        if not false:
            break
        judged |= false
        sparsifier.reject(np.array(sorted(false), np.uint64), _VERDICT)
    return selecting, estimating


def _newest(added: Edges) -> int | None:
    odometry = np.flatnonzero(~added["closure"])
    return (
        int(max(added["source"][odometry[-1]], added["target"][odometry[-1]]))
        if len(odometry)
        else None
    )


def _batches(
    recording: Recording, every: int | None, period: float | None
) -> Iterator[tuple[float, list[Update]]]:
    if period is not None:
        return _by_clock(recording.log or [], period)
    return _by_poses(recording, every or DEFAULT_EVERY)


def _by_poses(recording: Recording, every: int) -> Iterator[tuple[float, list[Update]]]:
    """An edge arrives with its later pose."""
    edges = recording.edges[arrival_order(recording.edges)]
    absolute = recording.absolute[recording.absolute["target"].argsort(kind="stable")]
    keys, i, j = index_poses(edges)
    arrived = [*range(every, len(keys), every), len(keys)]
    batches = np.split(edges, np.searchsorted(np.maximum(i, j), arrived[:-1]))
    priors = np.split(absolute, np.searchsorted(absolute["target"], keys[arrived[:-1]]))
    for count, batch, its_priors in zip(arrived, batches, priors, strict=True):
        yield count, [Update(batch, absolute=its_priors)]


def _by_clock(log: list[Update], period: float) -> Iterator[tuple[float, list[Update]]]:
    """A timer that starts with the first message; a tick with nothing new costs nothing."""
    step = max(1, round(period * 1e9))
    for tick, updates in groupby(log, lambda update: (update.time - log[0].time) // step):
        yield (tick + 1) * period, list(updates)
