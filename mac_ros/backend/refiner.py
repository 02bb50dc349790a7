"""Run an Estimator's refinements on a thread of their own, so that they hold nothing up."""

import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor

from mac_ros.backend.estimator import Estimator
from mac_ros.backend.tracker import Job
from mac_ros.estimation.refinement import Refined
from mac_ros.spectral.threads import one_blas_thread

# The input rests once it has paused for so many times the length of the last final refinement. A
# small graph is then at its optimum after every cycle, for a tenth of a core at most.
_PAUSES = 10
_LONGEST_PAUSE = 5.0  # seconds; also between two attempts at a refinement that fails


class Refiner:
    """Call `run` on `thread`, `due` on any, and the rest on the thread that has the estimator."""

    def __init__(self, estimator: Estimator) -> None:
        self.thread = ThreadPoolExecutor(1, thread_name_prefix="refinement")
        self.failure = ""  # of the last refinement
        self._estimator, estimator.refines = estimator, False
        self._finished: deque[tuple[Job, Refined | None]] = deque()
        self._out = 0  # jobs that are not yet adopted
        self._changed_at = self._pause = 0.0

    @property
    def due(self) -> bool:
        """Whether there is a result to adopt, or a final refinement to start."""
        return bool(self._finished) or (not self._out and self._estimator.rough and self._rests)

    def note_input(self) -> None:
        self._changed_at = time.monotonic()

    def start(self) -> bool:
        """Start the refinement that is due. If there is one, the poses may have moved already."""
        if job := None if self._out else self.job(final=self._rests):
            self.thread.submit(self.run, job)
        return job is not None

    def job(self, final: bool) -> Job | None:
        """One that the caller has to `run`."""
        with one_blas_thread():
            job = self._estimator.refinement(final)
        self._out += job is not None
        return job

    def run(self, job: Job) -> Refined | None:
        """Gives None if it fails."""
        begun, refined = time.monotonic(), None
        try:
            with one_blas_thread():
                refined, self.failure = job.run(), ""
            if job.final:
                self._pause = min(_PAUSES * (time.monotonic() - begun), _LONGEST_PAUSE)
        except Exception as error:  # the node must outlive any one solve
            self.failure = f"the map could not be refined: {error!r}"
            self._changed_at, self._pause = time.monotonic(), _LONGEST_PAUSE
        self._finished.append((job, refined))
        return refined

    def adopt(self, wanted: bool) -> bool:
        """Hand the finished results to the estimator, or drop them. Gives whether any were used."""
        used = False
        while self._finished:
            (job, refined), self._out = self._finished.popleft(), self._out - 1
            if wanted and refined:
                with one_blas_thread():
                    self._estimator.adopt(job, refined)
                used = True
        return used

    @property
    def _rests(self) -> bool:
        return time.monotonic() - self._changed_at >= self._pause
